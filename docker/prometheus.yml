scrape_configs:
  - job_name: sparsetron
    scrape_interval: 15s
    static_configs:
      - targets: ["sparsetron:9102"]

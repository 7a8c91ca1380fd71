# Gadgetron in front of a Sparsetron node. From the top of the repository:
#   docker compose -f docker/compose.yaml up --wait                         both
#   docker compose -f docker/compose.yaml up --wait sparsetron              the node alone
#   docker compose -f docker/compose.yaml --profile monitoring up --wait    both, and Prometheus
# MRD has no authentication, so the ports are on loopback unless MRD_ADDRESS names another address of this machine.
name: sparsetron

x-confined: &confined
  restart: unless-stopped
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

services:
  sparsetron:
    <<: *confined
    image: sparsetron
    pull_policy: build
    build:
      context: ..
      dockerfile: docker/Dockerfile
    read_only: true
    tmpfs: [/tmp]
    volumes: ["state:/var/lib/sparsetron"]
    # Passed on if they are set.
    environment:
      - SPARSETRON_ALLOW
      - SPARSETRON_PIPELINE
      - SPARSETRON_SAVE_RAW
      - SPARSETRON_MEMORY_LIMIT
      - SPARSETRON_LOG_FORMAT
      - SPARSETRON_SCHEDULER
      - GADGETRON_STORAGE_ADDRESS
    ports:
      - "${MRD_ADDRESS:-127.0.0.1}:9020:9002"
      - "127.0.0.1:9102:9102"
    # Running scans are finished first.
    stop_grace_period: 10m

  gadgetron:
    <<: *confined
    image: gadgetron-sparsetron
    pull_policy: build
    build:
      context: ..
      dockerfile: docker/Dockerfile.gadgetron
      args:
        NODE_ADDRESS: sparsetron
        NODE_PORT: "9002"
    volumes: ["gadgetron-state:/var/lib/sparsetron"]
    ports: ["${MRD_ADDRESS:-127.0.0.1}:9002:9002"]
    depends_on:
      sparsetron:
        condition: service_healthy

  prometheus:
    <<: *confined
    profiles: [monitoring]
    image: prom/prometheus:v2.53.0
    volumes:
      - ./prometheus.yml:/etc/prometheus/prometheus.yml:ro
      - prometheus:/prometheus
    ports: ["127.0.0.1:9090:9090"]

volumes:
  state:
  gadgetron-state:
  prometheus:

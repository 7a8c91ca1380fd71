# {{name}} {{version}} for {{platform}}. To build it and make the zip: python3 build.py

# Any Debian or Ubuntu with Python 3.10 or later among its packages.
ARG BASE_IMAGE=debian:bookworm-slim

# hadolint ignore=DL3006
FROM ${BASE_IMAGE} AS application
# The scanner requires root.
# hadolint ignore=DL3002
USER 0:0
WORKDIR /
# Debian withdraws a version when it fixes it, so none is pinned.
# hadolint ignore=DL3008
RUN apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends python3-venv \
    && rm -rf /var/lib/apt/lists/*
ENV PATH=/opt/sparsetron/bin:/usr/local/bin:/usr/bin:/bin:/usr/sbin:/sbin
COPY source.tar.gz /tmp/
# The kernels are compiled here, for every x86 CPU with AVX2, so that no patient waits for that.
RUN /usr/bin/python3 -m venv /opt/sparsetron \
    && pip install --no-cache-dir --prefer-binary /tmp/source.tar.gz \
    && pip uninstall --yes pip \
    && rm /tmp/source.tar.gz \
    && NUMBA_CPU_NAME=x86-64-v3 NUMBA_CPU_FEATURES='' python -m pipelines.online.warmup
COPY preset.toml /etc/sparsetron/{{config}}.toml
COPY start-sparsetron /usr/local/bin/
RUN chmod 0755 /usr/local/bin/start-sparsetron && mkdir -p /dev /proc /sys /tmp/share

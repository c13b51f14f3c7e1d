# From the top of the checkout: docker build -f deploy/Dockerfile -t qiray:0.1.0 .
FROM python:3.12-slim

# KubeRay's health probes call wget.
RUN apt-get update \
    && apt-get install --yes --no-install-recommends wget \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --create-home --uid 1000 --user-group qiray

# The same as rayVersion in kuberay/raycluster.yaml.
ARG RAY_VERSION=2.61.0
COPY pyproject.toml README.md LICENSE /src/
COPY qiray /src/qiray
RUN pip install --no-cache-dir "/src[cluster]" "ray==${RAY_VERSION}" && rm -rf /src

COPY deploy/jobs /app/jobs
WORKDIR /app
USER 1000:1000

# numba cannot write its compiled kernels beside the installed package.
ENV NUMBA_CACHE_DIR=/home/qiray/.cache/numba \
    RAY_USAGE_STATS_ENABLED=0

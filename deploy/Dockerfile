# From the top of the checkout: docker build -f deploy/Dockerfile -t qiray:0.2.1 .
#
# KubeRay probes a RayCluster of Ray 2.53 or later over HTTP. Only a RayService's workers would need wget.
FROM python:3.12-slim

RUN useradd --create-home --uid 1000 --user-group qiray

# The same as rayVersion in kuberay/raycluster.yaml.
ARG RAY_VERSION=2.61.0
COPY pyproject.toml README.md LICENSE /src/
COPY qiray /src/qiray
RUN pip install --no-cache-dir "/src[cluster,s3]" "ray==${RAY_VERSION}" && rm -rf /src

USER 1000:1000

# numba keeps kernels for one kind of processor, so name the oldest that the nodes have, not the builder's.
# x86-64-v3 needs AVX2. For ARM, or older processors: --build-arg CPU=generic
ARG CPU=x86-64-v3
ENV NUMBA_CPU_NAME=${CPU} \
    NUMBA_CPU_FEATURES="" \
    NUMBA_CACHE_DIR=/home/qiray/.cache/numba \
    RAY_USAGE_STATS_ENABLED=0
RUN qiray compile

COPY deploy/jobs /app/jobs
WORKDIR /app

# From the top of the repository: docker build -f deploy/Dockerfile -t aerocomp-cloud .
ARG PYTHON=3.13

FROM python:${PYTHON}-slim AS build
ARG EXTRAS=s3,gcs,azure
COPY . /src
# Numba ties its cache to the sources' exact times, which image layers round to whole seconds.
RUN python -m venv /opt/aerocomp \
    && /opt/aerocomp/bin/pip install --no-cache-dir --no-compile "/src[${EXTRAS}]" \
    && find /opt/aerocomp -name '*.py' -exec touch -d @1700000000 {} + \
    && (/opt/aerocomp/bin/python -m compileall -q -j 0 /opt/aerocomp || true)

# A named level of processor, so that the cache fits every node and not only the machine that builds it.
FROM python:${PYTHON}-slim AS base-amd64
ENV BASELINE_CPU=x86-64-v3
FROM python:${PYTHON}-slim AS base-arm64
ENV BASELINE_CPU=generic

FROM base-${TARGETARCH:-amd64}
ARG CPU=${BASELINE_CPU}
ENV PATH=/opt/aerocomp/bin:$PATH \
    AEROCOMP_CACHE_DIR=/var/cache/aerocomp \
    NUMBA_CPU_NAME=${CPU} \
    NUMBA_CPU_FEATURES="" \
    MALLOC_TRIM_THRESHOLD_=134217728 \
    MALLOC_MMAP_THRESHOLD_=33554432 \
    MALLOC_ARENA_MAX=1 \
    OMP_NUM_THREADS=1 \
    OPENBLAS_NUM_THREADS=1 \
    PYTHONUNBUFFERED=1
COPY --from=build /opt/aerocomp /opt/aerocomp
COPY LICENSE NOTICE /usr/share/doc/aerocomp-cloud/
RUN useradd --uid 10001 --create-home aerocomp \
    && install -d -o aerocomp /var/cache/aerocomp
USER 10001
WORKDIR /home/aerocomp
RUN aerocomp demo --output /tmp/demo \
    && rm -rf /tmp/demo \
    && chmod -R a+rX /var/cache/aerocomp
CMD ["aerocomp", "--help"]

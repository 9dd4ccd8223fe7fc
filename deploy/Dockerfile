# From the repository's root: docker build -f deploy/Dockerfile -t spaam:0.3.0 .
FROM python:3.11-slim-bookworm AS base

# osmium's wheel links against it, and the slim image has none.
# hadolint ignore=DL3008
RUN apt-get update && apt-get install -y --no-install-recommends libexpat1 && rm -rf /var/lib/apt/lists/*

# numba reuses a kernel only on the CPU model that it was compiled for. Naming one, at build time and at
# run time, makes the kernels fit every host. x86-64-v3 may be faster, and crashes on CPUs without AVX2.
ARG CPU=generic
ENV NUMBA_CPU_NAME=$CPU NUMBA_CPU_FEATURES="" PATH=/opt/spaam/venv/bin:$PATH PYTHONUNBUFFERED=1


FROM base AS build
WORKDIR /src
COPY . .
RUN python -m venv /opt/spaam/venv && pip install --no-cache-dir -c deploy/constraints.txt '.[find,klv]'

# Away from the sources, so that it is the installed package whose kernels are compiled.
WORKDIR /opt/spaam
RUN NUMBA_CACHE_DIR=/opt/spaam/kernels python -c 'from spaam_core.tracker import warm_up; warm_up()' \
    && install -m 755 /src/deploy/entrypoint.sh entrypoint.sh \
    && chmod -R a+rX kernels


FROM base
COPY --from=build /opt/spaam /opt/spaam
ENV HOME=/tmp NUMBA_CACHE_DIR=/tmp/kernels SPAAM_METRICS_HOST=0.0.0.0
# A new volume takes its owner from here.
RUN install -d -o 10001 -g 10001 /var/lib/spaam
USER 10001:10001
WORKDIR /tmp
EXPOSE 8080 9464 9465 9466
ENTRYPOINT ["/opt/spaam/entrypoint.sh"]
CMD ["serve"]

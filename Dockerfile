# docker build --target gpu -t ozgemm:gpu .    (--build-arg CUDA=cuda12 for a driver before 580)
# docker build --target cpu -t ozgemm:cpu .
ARG PYTHON=3.12
ARG BASE=python:${PYTHON}-slim

FROM ${BASE} AS build-cpu
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install -y --no-install-recommends g++ \
    && rm -rf /var/lib/apt/lists/*
WORKDIR /source
COPY pyproject.toml CMakeLists.txt README.md ./
COPY client client
COPY server server
RUN python -m venv /opt/ozgemm \
    && /opt/ozgemm/bin/pip wheel --no-cache-dir --no-deps --wheel-dir dist . \
    && /opt/ozgemm/bin/pip install --no-cache-dir dist/*.whl

# The wheels bring cuBLAS, NVRTC and the CUDA runtime; the container runtime brings the driver.
FROM build-cpu AS build-gpu
ARG CUDA=cuda13
RUN /opt/ozgemm/bin/pip install --no-cache-dir "$(echo dist/*.whl)[${CUDA}]"

FROM ${BASE} AS runtime
RUN useradd --uid 10001 --no-create-home ozgemm && install -d -o ozgemm /run/ozgemm
ENV PATH=/opt/ozgemm/bin:$PATH \
    OZGEMM_LISTEN=0.0.0.0:50051 \
    OZGEMM_METRICS=0.0.0.0:9464
USER 10001
EXPOSE 50051 9464
# Over HTTP, so that it needs no certificate.
HEALTHCHECK --interval=15s --timeout=10s --start-period=120s \
    CMD ["python", "-c", "import http.client as h, os, sys; c = h.HTTPConnection('127.0.0.1', int(os.environ['OZGEMM_METRICS'].rpartition(':')[2])); c.request('GET', '/healthz'); sys.exit(c.getresponse().status != 200)"]
ENTRYPOINT ["ozgemm"]
CMD ["serve"]

FROM runtime AS cpu
COPY --from=build-cpu /opt/ozgemm /opt/ozgemm
ENV OZGEMM_DEVICE=cpu

# It names the device, so that a container without its GPU fails instead of running slowly.
# GKE mounts the driver at that library path, and does not tell the loader.
FROM runtime AS gpu
COPY --from=build-gpu /opt/ozgemm /opt/ozgemm
ENV OZGEMM_DEVICE=cuda \
    NVIDIA_DRIVER_CAPABILITIES=compute,utility \
    LD_LIBRARY_PATH=/usr/local/nvidia/lib64 \
    CUPY_CACHE_DIR=/tmp/cupy

# One image for the scheduler, the workers and the client. From the top of the repository:
#   docker build --file deploy/Dockerfile --tag valuation .
FROM python:3.11-slim-bookworm AS build

WORKDIR /source
COPY pyproject.toml README.md LICENSE* ./
COPY valuation valuation
RUN python -m venv /opt/valuation \
    && /opt/valuation/bin/pip install --no-cache-dir ".[postgres,s3]"


FROM python:3.11-slim-bookworm

RUN groupadd --gid 10001 valuation \
    && useradd --uid 10001 --gid 10001 --no-create-home --home-dir /tmp valuation \
    && install --directory --owner valuation /work
COPY --from=build /opt/valuation /opt/valuation
COPY --chmod=644 deploy/dask.yaml /etc/valuation-dask.yaml

# Only /tmp has to be writable. Numba compiles there, for the processor that it finds.
ENV PATH=/opt/valuation/bin:$PATH \
    HOME=/tmp \
    NUMBA_CACHE_DIR=/tmp/numba \
    OMP_NUM_THREADS=1 \
    OPENBLAS_NUM_THREADS=1 \
    PYTHONUNBUFFERED=1

# A number, so that Kubernetes can check runAsNonRoot.
USER 10001:10001
WORKDIR /work
CMD ["valuation", "--help"]

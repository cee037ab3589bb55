# From the root of the repository:  docker build -f docker/Dockerfile -t apserver .

# Debian 12 or later, or Ubuntu 24.04 or later.
ARG BASE=debian:bookworm-slim

FROM ${BASE} AS runtime
# For several ranks, give MPI=openmpi-bin or MPI=mpich, and the extra `mpi`.
ARG MPI
RUN apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends python3 tini ${MPI} \
    && rm -rf /var/lib/apt/lists/*

FROM runtime AS build
RUN apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends \
        ca-certificates python3-venv
# Extras of pyproject.toml, with commas. `demo` adds i-PI and the copper potentials.
ARG EXTRAS=metrics
# For a site with its own package index or certificate authority.
ARG PIP_INDEX_URL
ARG PIP_CERT
COPY pyproject.toml README.md /source/
COPY apserver /source/apserver
COPY clients /source/clients
RUN python3 -m venv /opt/apserver \
    && /opt/apserver/bin/pip install --no-cache-dir "/source[${EXTRAS}]"

# numba brings its own LLVM, so the kernels need no compiler.
FROM runtime
COPY --from=build /opt/apserver /opt/apserver
COPY docker/entrypoint.sh /usr/local/bin/entrypoint
# The folders are open to any user, because `--user` is how output comes to belong to you.
RUN useradd --uid 10001 --create-home apserver \
    && install -d -m 1777 /var/cache/apserver /sockets /data
ENV PATH=/opt/apserver/bin:$PATH APSERVER_CACHE=/var/cache/apserver
USER 10001
WORKDIR /data
# The first start compiles, and a large structure takes a while to set up.
HEALTHCHECK --interval=30s --timeout=15s --start-period=10m \
    CMD ["apserver", "status", "--timeout", "10"]
STOPSIGNAL SIGTERM
ENTRYPOINT ["tini", "--", "sh", "/usr/local/bin/entrypoint"]
CMD ["serve", "apserver.toml"]

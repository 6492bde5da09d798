# Any Debian-like image with Python 3.11 or newer and its venv module will do.
ARG BASE=python:3.11-slim-bookworm
# 32-bit ARM has to compile some dependencies. Give it the same Python with a compiler: python:3.11-bookworm.
ARG BUILD_BASE=${BASE}

FROM ${BUILD_BASE} AS build
ENV PIP_NO_CACHE_DIR=1 PIP_DISABLE_PIP_VERSION_CHECK=1
WORKDIR /src
COPY constraints.txt ./
RUN python3 -m venv /opt/tools \
    && /opt/tools/bin/pip install -c constraints.txt hatchling \
    && python3 -m venv --without-pip /opt/flowgw
COPY pyproject.toml README.md LICENSE ./
COPY mappings mappings
COPY gateway gateway
RUN /opt/tools/bin/hatchling build -t wheel \
    && /opt/tools/bin/pip --python /opt/flowgw/bin/python install -c constraints.txt dist/*.whl

FROM ${BASE}
# With the link, a lone site file without a state_dir keeps its state on the volume too.
RUN groupadd --gid 10001 flowgw \
    && useradd --uid 10001 --gid flowgw --no-log-init --home-dir /var/lib/flowgw --shell /usr/sbin/nologin flowgw \
    && install -d -o flowgw -g flowgw -m 0750 /var/lib/flowgw \
    && mkdir /etc/flowgw \
    && ln -s /var/lib/flowgw /etc/flowgw/state
COPY --from=build /opt/flowgw /opt/flowgw
# /dev/shm stays writable when the root is read-only and the volume is full.
ENV PATH=/opt/flowgw/bin:$PATH FLOWGW_HEALTH_SOCKET=/dev/shm/flowgw.sock
# Slim bases ship the standard library without bytecode, which a read-only root would compile at every start.
RUN python -m compileall -q -x '/(test|tests|site-packages)/' \
    "$(python -c 'import sysconfig; print(sysconfig.get_path("stdlib"))')"
USER 10001:10001
WORKDIR /etc/flowgw
VOLUME /var/lib/flowgw
EXPOSE 4840 8080
HEALTHCHECK --interval=30s --timeout=15s --start-period=60s CMD ["flowgw", "health"]
ENTRYPOINT ["flowgw"]
CMD ["run", "/etc/flowgw/site.yaml"]

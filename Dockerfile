# Any image with Python 3.11 or later and its venv module; for the app, a Debian one.
ARG BASE=docker.io/library/python:3.13-slim-trixie
# Home Assistant's Supervisor sets this, and can name no target: with it, the result is the app.
ARG BUILD_ARCH=

FROM ${BASE} AS build
WORKDIR /source
COPY pyproject.toml requirements.lock README.md ./
COPY gateway gateway
# Wheels only, so that no architecture needs a compiler.
RUN python3 -m venv /opt/packgate \
    && PIP_CONSTRAINT=/source/requirements.lock PIP_BUILD_CONSTRAINT=/source/requirements.lock \
        /opt/packgate/bin/pip install --no-cache-dir --only-binary :all: . \
    && /opt/packgate/bin/pip uninstall --yes pip

FROM ${BASE} AS installed
LABEL org.opencontainers.image.title="packgate" \
      org.opencontainers.image.description="Gateway from a rack of LiFePO4 packs to an inverter and Home Assistant"
COPY --from=build /opt/packgate /opt/packgate
RUN ln -s /opt/packgate/bin/packgate /usr/local/bin/packgate
# Without this, Docker takes any signal that it passes on for a request to stop.
STOPSIGNAL SIGTERM

# Root, to bring CAN up and read the form. No HEALTHCHECK: the Supervisor would restart it for silent packs.
FROM installed AS app-image
ARG BUILD_ARCH
ARG BUILD_VERSION
LABEL io.hass.type="app" io.hass.arch="${BUILD_ARCH}" io.hass.version="${BUILD_VERSION}"
RUN apt-get update && apt-get install --yes --no-install-recommends iproute2 && rm -r /var/lib/apt/lists/*
COPY systemd/can-up.sh /usr/local/bin/packgate-can-up
CMD ["/opt/packgate/bin/python", "-m", "gateway.app"]

FROM installed AS image
RUN install -d -o 10001 -g 10001 /var/lib/packgate
ENV PACKGATE_HEALTH_FILE=/dev/shm/packgate-health
USER 10001:10001
VOLUME /var/lib/packgate
HEALTHCHECK --interval=30s --timeout=10s --start-period=60s --retries=2 CMD ["packgate", "health"]
ENTRYPOINT ["packgate"]
CMD ["run"]

FROM ${BUILD_ARCH:+app-}image

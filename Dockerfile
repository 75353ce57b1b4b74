# Any image with Python 3.11 or later and its venv module.
ARG BASE=docker.io/library/python:3.13-slim-trixie

FROM ${BASE} AS build
WORKDIR /source
COPY pyproject.toml requirements.lock README.md ./
COPY gateway gateway
# Wheels only, so that no architecture needs a compiler.
RUN python3 -m venv /opt/packgate \
    && PIP_CONSTRAINT=/source/requirements.lock PIP_BUILD_CONSTRAINT=/source/requirements.lock \
        /opt/packgate/bin/pip install --no-cache-dir --only-binary :all: . \
    && /opt/packgate/bin/pip uninstall --yes pip

FROM ${BASE}
LABEL org.opencontainers.image.title="packgate" \
      org.opencontainers.image.description="Gateway from a rack of LiFePO4 packs to an inverter and Home Assistant"
COPY --from=build /opt/packgate /opt/packgate
RUN install -d -o 10001 -g 10001 /var/lib/packgate && ln -s /opt/packgate/bin/packgate /usr/local/bin/packgate
ENV PACKGATE_HEALTH_FILE=/dev/shm/packgate-health
USER 10001:10001
VOLUME /var/lib/packgate
HEALTHCHECK --interval=30s --timeout=10s --start-period=60s --retries=2 CMD ["packgate", "health"]
# Without this, Docker takes any signal that it passes on for a request to stop.
STOPSIGNAL SIGTERM
ENTRYPOINT ["packgate"]
CMD ["run"]

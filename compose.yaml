# Put the configuration in packgate.toml beside this file, then: docker compose up --detach --build
# The image cannot resolve names that end in .local: give the broker and any bridge by their addresses.
services:
  packgate:
    build: .
    image: packgate
    restart: always # any `docker kill`, even with HUP, would switch `unless-stopped` off
    init: true
    network_mode: host # CAN interfaces are part of the host's network
    volumes:
      - type: bind
        source: ./packgate.toml
        target: /etc/packgate/packgate.toml
        read_only: true
      - state:/var/lib/packgate
      # `devices:` would lose an adapter that is plugged in again. Write port = "/host/dev/serial/by-id/...".
      - /dev:/host/dev:ro
    device_cgroup_rules:
      - c 188:* rw # ttyUSB
      - c 166:* rw # ttyACM
      - c 204:* rw # ttyAMA
      - c 4:64 rw # ttyS0
    group_add:
      - "20" # dialout on Debian and Raspberry Pi OS
    environment:
      - PACKGATE_MQTT_PASSWORD # passed on if it is set
    read_only: true
    tmpfs:
      - /tmp
    cap_drop:
      - ALL
    security_opt:
      - no-new-privileges:true
    logging:
      driver: local # rotates, unlike the default

volumes:
  state:

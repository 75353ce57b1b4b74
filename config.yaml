# The Home Assistant app. The Supervisor builds an app from its manifest's folder and sees nothing above
# it, so this lies beside the source. It shows README.md, DOCS.md and icon.png from here, and takes any
# other config.yaml, .yml or .json in the repository for an app.
name: packgate
slug: packgate
version: "0.1.0" # the store offers an update only when this changes
description: >-
  Gateway from LiFePO4 packs to an inverter and Home Assistant. An update or reboot of the host leaves
  the inverter without a battery for that time.
arch: [aarch64, amd64]
startup: services # before Home Assistant itself, which takes minutes

uart: true
host_network: true # CAN interfaces exist only there
privileged: [NET_ADMIN] # to bring one up
services: ["mqtt:want"]
map:
  - type: app_config

ingress: true
ingress_port: 8437
panel_icon: mdi:home-battery
watchdog: http://[HOST]:[PORT:8437]/livez

options:
  pack_adapter: ""
  inverter: none
  inverter_adapter: ""
  scan_number: 1
# The adapters are text, and not of the type `device`: while a device is unplugged, the Supervisor refuses
# to start the app, and does not try again.
schema:
  pack_adapter: str
  inverter: list(none|deye|easun|eg4|goodwe|growatt|growatt-spf|luxpower|mpp-solar|pylontech|pylontech-rs485|pylontech-v2|schneider|sma|sofar|sol-ark|solis|srne|studer|sunsynk|victron|voltronic)
  inverter_adapter: str?
  scan_number: int(1,)
  profile: list(eco-worthy-100|eg4-ll|generic-lfp-15s|generic-lfp-16s|pylontech-us2000b-plus|pylontech-us2000c|pylontech-us3000|pylontech-us3000c|pylontech-us5000|seplos-polo|seplos-polo-r|superpack-100)?

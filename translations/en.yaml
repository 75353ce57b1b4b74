# The labels of the Home Assistant app's form.
configuration:
  pack_adapter:
    name: Pack adapter
    description: >-
      Start the app with this empty, and its page and its log list your adapters. Copy the name of the one
      that leads to the packs. For a bridge, write socket://host:port.
  inverter:
    name: Inverter
    description: >-
      With none, the app only monitors. Once you choose a make, an update or reboot of the host leaves the
      inverter without a battery for that time.
  inverter_adapter:
    name: Inverter adapter
    description: >-
      A CAN interface (can0 if empty), the device of an slcan adapter, or the second RS485 adapter for an
      inverter that asks over RS485.
  scan_number:
    name: Scan number
    description: The packs are scanned for once. After adding or removing one, raise this to scan again.
  profile:
    name: Pack profile
    description: It holds the packs' safe limits. Left out, the scan chooses.

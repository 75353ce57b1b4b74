#!/bin/sh
# Brings a SocketCAN interface up for an inverter.
set -eu

[ $# -eq 2 ] || { echo "Usage: $0 INTERFACE BITRATE" >&2; exit 2; }
interface=$1 bitrate=$2

details=$(ip -details link show dev "$interface")
case $details in
*link/can*) ;;
*) echo "$interface is not a CAN interface. \`ip link\` lists them as link/can." >&2; exit 2 ;;
esac

ip link set dev "$interface" down
case $details in
*restart-ms*) # a controller; vcan has neither a bit rate nor bus-off
    ip link set dev "$interface" type can bitrate "$bitrate"
    # Asked for apart, since a refusal (gs_usb, slcan) fails the whole command.
    ip link set dev "$interface" type can restart-ms 100 2>/dev/null ||
        echo "$interface refuses restart-ms, so leaving bus-off is up to the adapter's firmware"
    ;;
esac
# Frames that wait for an absent inverter reach it first when it returns: a longer queue holds older limits.
ip link set dev "$interface" txqueuelen 10 up
echo "$interface is up"

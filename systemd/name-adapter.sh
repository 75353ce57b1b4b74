#!/bin/sh
# Writes a udev rule that gives a plugged-in adapter a name that lasts.
set -eu

refuse() {
    printf '%s\n' "$@" >&2
    exit 2
}

property() {
    udevadm info --query=property --property="$1" --value "$device"
}

[ $# -eq 2 ] || refuse "Usage: packgate-name-adapter DEVICE NAME" \
    "  packgate-name-adapter /dev/ttyUSB0 rack    makes /dev/packgate/rack" \
    "  packgate-name-adapter can1 inverter        renames the CAN interface, and brings it up from now on"
given=$1 name=$2

case $name in
'' | [!a-z]* | *[!a-z0-9_]* | ????????????????*)
    refuse "A name is a small letter, then up to 14 small letters, digits or '_'." ;;
can[0-9]* | eth[0-9]* | wlan[0-9]*)
    refuse "The kernel hands out names like $name itself. Choose another, such as 'inverter'." ;;
esac

if [ -c "$given" ]; then
    device=$given
elif [ "$(cat "/sys/class/net/$given/type" 2>/dev/null)" = 280 ]; then # ARPHRD_CAN
    device=/sys/class/net/$given
    [ "$given" = "$name" ] || [ ! -e "/sys/class/net/$name" ] || refuse "There is an interface $name already."
else
    refuse "$given is neither a serial port nor a CAN interface. Plug it in, then see /dev/serial/by-id or \`ip link\`."
fi
[ "$(id -u)" = 0 ] || refuse "Run this with sudo."

# The socket, since many cheap adapters have no serial number, or all the same one.
socket=$(property ID_PATH)
[ -n "$socket" ] || refuse "$given is not on USB, SPI or PCI, so its name does not change. Use it as it is."
match="ENV{ID_PATH}==\"$socket\""

case $(property SUBSYSTEM) in
tty)
    port=$(property ID_USB_INTERFACE_NUM)
    [ -n "$port" ] || refuse "$given is not on USB, so its name does not change. Use it as it is."
    # ModemManager would send AT commands to the packs.
    rule="SUBSYSTEM==\"tty\", $match, SYMLINK+=\"packgate/$name\", GROUP=\"dialout\", ENV{ID_MM_DEVICE_IGNORE}=\"1\""
    setting="port = \"/dev/packgate/$name\""
    ;;
net)
    # dev_id tells apart the channels of one adapter.
    rule="SUBSYSTEM==\"net\", ATTR{type}==\"280\", $match, ATTR{dev_id}==\"$(cat "$device/dev_id")\", NAME=\"$name\""
    setting="channel = \"$name\""
    ;;
*) refuse "$given is not a serial port." ;;
esac

mkdir -p /etc/udev/rules.d
# An interface has one name, and of two rules udev follows the one that comes later in the alphabet.
[ -c "$given" ] || grep -lsF -- "${rule% NAME=*} NAME=" /etc/udev/rules.d/81-packgate-*.rules | xargs -r rm
# After 80-net-setup-link.rules, which finds an interface's ID_PATH.
echo "ACTION!=\"remove\", $rule" >"/etc/udev/rules.d/81-packgate-$name.rules"
udevadm control --reload
if [ -c "$given" ]; then
    udevadm trigger --settle "$device"
else
    systemctl --quiet enable "packgate-can@$name.service"
    ip link set dev "$given" down
    udevadm trigger --settle --action=add "$device"
    systemctl start "packgate-can@$name.service"
fi
echo "Keep the adapter in this socket, and write in the configuration: $setting"

#!/usr/bin/env bash
# Runs as root inside the machine that prove_systemd.sh boots. Its arguments name functions below.
set -Eeuo pipefail
exec &>/dev/console
export TERM=dumb SYSTEMD_PAGER=
export PIP_NO_INDEX=1 PIP_FIND_LINKS=/mnt/wheels

readonly CHECKOUT=/root/packgate CONFIG=/etc/packgate/packgate.toml STATE=/var/lib/packgate/state.json
readonly USB_SOCKET=/sys/bus/usb/devices/1-1 CAN_DRIVER=/sys/bus/pci/drivers/kvaser_pci CAN_CARD=0000:00:10.0
# Frame 0x351 with its charge and discharge current, in tenths of an ampere, low byte first.
# The configuration's caps, 123 A and 117 A, take more than the two packs of one bus.
readonly FULL='351#....CE049204' NO_CHARGE='351#....00009204' CAPPED='351#....C8009204'

fail() {
    echo "FAILED at line $1: $2"
    journalctl --no-pager --lines 40 --unit 'packgate*'
    exit 1
}
trap 'fail $LINENO "$BASH_COMMAND"' ERR

step() { printf '\n[%4s s] %s\n' "$(cut -d . -f 1 /proc/uptime)" "$*"; }
unit() { systemctl show --value -p "$1" packgate; }
unit_has() { [[ $(unit "$1") == "$2" ]]; }
logged() { [[ $(journalctl --boot --output cat --unit 'packgate*') == *"$1"* ]]; }
link_shows() { [[ $(ip -details link show dev "$1") == *$2* ]]; }
healthy() { packgate health >/dev/null; }
unhealthy() { [[ $(packgate health 2>&1 || true) == *"$1"* ]]; }
mqtt() { "mosquitto_$1" -h 127.0.0.1 -u gateway -P secret -t "packgate/$2" "${@:3}"; }
mqtt_status() { [[ $(mqtt sub status -C 1 -W 5) == "$1" ]]; }
next_limits() { candump -L -n 1 -T 5000 "$1,351:7FF"; }
told() { next_limits "$1" | grep "$2"; }
silent() { [[ -z $(next_limits "$1") ]]; }

eventually() {
    local give_up=$((SECONDS + 300))
    until "$@" 2>/dev/null; do
        ((SECONDS < give_up)) || fail "${BASH_LINENO[0]}" "never true: $*"
        sleep 1
    done
}

add_vcan() {
    ip link add vcan0 type vcan
    ip link set vcan0 up
}

start_surroundings() {
    systemd-run --quiet --unit packs /opt/packgate/current/bin/python "$CHECKOUT/scripts/machine/packs.py" /dev/ttyS{1,3}
    dnsmasq --no-resolv --no-hosts --listen-address 127.0.0.1 --bind-interfaces --host-record broker.test,127.0.0.1
    ip link set can1 up type can bitrate 500000 # the inverter's card
}

configure() {
    rm -f /etc/resolv.conf
    echo 'nameserver 127.0.0.1' >/etc/resolv.conf
    mosquitto_passwd -b -c /etc/mosquitto/users gateway secret
    chown mosquitto: /etc/mosquitto/users
    printf 'listener 1883 127.0.0.1\npassword_file /etc/mosquitto/users\n' >/etc/mosquitto/conf.d/proof.conf
    systemctl restart mosquitto
    echo secret >/etc/packgate/mqtt-password
    # Slow buses, or the polling alone would fill the emulated processor.
    cat >$CONFIG <<-END
		[stack]
		profile = "seplos-polo"
		max_charge_current_a = 123
		max_discharge_current_a = 117
		[charging]
		mode = "table"
		[[bus]]
		name = "usb"
		port = "/dev/packgate/rack"
		addresses = [0, 1]
		timeout_ms = 2000
		gap_ms = 500
		[[bus]]
		name = "onboard"
		port = "/dev/ttyS2"
		addresses = [0, 1]
		timeout_ms = 2000
		gap_ms = 500
		[inverter]
		channel = "vcan0"
		[mqtt]
		host = "broker.test"
		username = "gateway"
		password_file = "/etc/packgate/mqtt-password"
		[web]
		listen = "127.0.0.1:8080"
	END
}

first_install() {
    step "The installer, with no configuration yet: the service is enabled and waits; can0 comes up"
    cp -r /mnt/source $CHECKOUT
    $CHECKOUT/systemd/install.sh
    unit_has UnitFileState enabled
    unit_has ActiveState inactive
    eventually link_shows can0 'state UP*qlen 10*restart-ms 100*bitrate 500000'
}

first_start() {
    step "Limits on vcan0, from packs on a named USB adapter and on an on-board port"
    packgate-name-adapter /dev/ttyUSB0 rack
    start_surroundings
    configure
    add_vcan
    systemctl start packgate
    eventually told vcan0 "$FULL"
    eventually healthy
    [[ $(ps -o user= -p "$(unit MainPID)") == packgate ]]

    step "The sandbox allows DNS, TCP, a password file and the web server, and is rated 3.0 or lower"
    eventually mqtt_status online
    eventually python3 -c 'from urllib.request import urlopen; urlopen("http://127.0.0.1:8080/healthz")'
    systemd-analyze security --threshold 30 packgate | tail -n 1
}

link_faults() {
    local pid
    pid=$(unit MainPID)
    step "vcan0 goes down and up"
    ip link set vcan0 down
    eventually unhealthy 'link to the inverter is down'
    ip link set vcan0 up
    eventually told vcan0 "$FULL"
    eventually healthy

    step "vcan0 is deleted and made again"
    ip link delete vcan0
    eventually unhealthy 'link to the inverter is down'
    add_vcan
    eventually told vcan0 "$FULL"
    eventually healthy
    unit_has MainPID "$pid"

    step "The USB adapter is unplugged, and comes back with its driver loaded only after the service"
    echo 0 >$USB_SOCKET/authorized
    eventually test ! -e /dev/packgate/rack
    eventually modprobe --remove ftdi_sio usbserial # it is in use until the gateway has closed the port
    unit_has MainPID "$pid"
    systemctl restart packgate
    echo 1 >$USB_SOCKET/authorized
    eventually told vcan0 "$FULL"
}

control() {
    local pid
    pid=$(unit MainPID)
    step "systemctl reload clears a remote control"
    eventually mqtt_status online
    mqtt pub set/charge_enabled -m OFF
    eventually told vcan0 "$NO_CHARGE"
    systemctl reload packgate
    eventually told vcan0 "$FULL"
    unit_has MainPID "$pid"

    step "Frozen: the frames cease, and the watchdog restarts it"
    kill -STOP "$pid"
    silent vcan0
    eventually logged 'Watchdog timeout'
    eventually told vcan0 "$FULL"
    [[ $(unit MainPID) != "$pid" ]]

    step "A clean stop: the last frame stops the charge, MQTT says offline, the exit status is 0"
    eventually mqtt_status online
    candump -L -T 5000 vcan0,351:7FF >/tmp/frames &
    eventually test -s /tmp/frames
    systemctl stop packgate
    wait $!
    tail -n 1 /tmp/frames | grep "$NO_CHARGE"
    unit_has Result success
    unit_has ExecMainStatus 0
    mqtt_status offline
    unhealthy 'not running'
}

can_adapters() {
    step "A CAN controller is given a name, and another controller receives the limits"
    packgate-name-adapter can0 inverter
    sed -i 's/"vcan0"/"inverter"/' $CONFIG
    systemctl start packgate
    eventually told can1 "$FULL"

    step "It is removed and plugged in again"
    echo $CAN_CARD >$CAN_DRIVER/unbind
    eventually unhealthy 'link to the inverter is down'
    echo $CAN_CARD >$CAN_DRIVER/bind
    eventually link_shows inverter 'state UP*restart-ms 100*bitrate 500000'
    eventually told can1 "$FULL"
    unit_has NRestarts 0
}

refusing_adapter() {
    step "An adapter that refuses restart-ms (slcan) comes up as can0 all the same"
    modprobe slcan
    # The driver waits until each of its commands has been read.
    systemd-run --quiet --unit slcan python3 -c 'import os, subprocess
far, near = os.openpty()
subprocess.Popen(["slcand", "-F", os.ttyname(near)])
while os.read(far, 64): pass'
    eventually link_shows can0 'LOWER_UP*bitrate 500000'
    eventually logged 'can0 refuses restart-ms'
    systemctl stop slcan
}

upgrade_fails() {
    if $CHECKOUT/systemd/install.sh 2>&1 | tee /tmp/said; then return 1; fi
    grep --quiet "$1" /tmp/said
}

faulty_upgrade_fails() {
    FAULTY_MODULE=$1 FAULT=$2 PYTHONPATH=$CHECKOUT/scripts/machine upgrade_fails "$3"
}

runs_as_before() {
    [[ $(packgate --version) == *' 90.0' && $(find /opt/packgate/releases -mindepth 1 -maxdepth 1 | wc -l) == 1 ]]
    [[ $(tr '\0' ' ' </proc/"$(unit MainPID)"/cmdline) == "$(realpath /opt/packgate/current)"/* ]]
    sha256sum --quiet --check /root/settings.sum
    unit_has Nice -3
    eventually told can1 "$CAPPED"
}

good_upgrade() {
    step "An upgrade keeps the configuration, the adapters' names, a drop-in and the stored remote cap"
    mkdir /etc/systemd/system/packgate.service.d
    printf '[Service]\nNice=-3\n' >/etc/systemd/system/packgate.service.d/override.conf
    sha256sum /etc/packgate/* /etc/udev/rules.d/*packgate* >/root/settings.sum
    eventually mqtt_status online
    mqtt pub set/max_charge_current_a -m 20
    eventually told can1 "$CAPPED"
    sed -i 's/^__version__.*/__version__ = "90.0"/' $CHECKOUT/gateway/__init__.py
    $CHECKOUT/systemd/install.sh
    runs_as_before
}

bad_upgrades() {
    local pid
    step "An upgrade that cannot get its packages, and one that refuses the configuration, change nothing"
    pid=$(unit MainPID)
    PIP_FIND_LINKS=/tmp upgrade_fails 'pip failed'
    faulty_upgrade_fails config/loading.py 'def load(path): raise ConfigError("a key that this release does not know")' 'cannot use'
    unit_has MainPID "$pid"
    runs_as_before

    step "An upgrade that spoils the stored state and crashes is undone"
    faulty_upgrade_fails cli/run.py "Path('$STATE').write_text('spoilt'); raise SystemExit(1)" 'back in place\.'
    runs_as_before

    step "An upgrade that runs but reads no pack is undone"
    faulty_upgrade_fails bus/line.py 'Line.send = lambda *_: None' 'back in place\.'
    runs_as_before
}

after_power_cut() {
    step "After a power cut it starts by itself, with its adapters named and up, and its remote cap"
    eventually link_shows inverter 'state UP'
    start_surroundings
    eventually unit_has ActiveState active
    runs_as_before
    eventually healthy
}

udevadm settle
"$1"
touch "/mnt/$1.passed"
(($# == 1)) || exec bash "$0" "${@:2}"
echo o >/proc/sysrq-trigger # no shutdown, and no flushing of the disk
sleep 60

#!/usr/bin/env bash
# Installs or upgrades packgate from this checkout as a systemd service. See docs/installing.md.
#
# Each release is built in a folder of its own while the old one runs. A link then switches over,
# and switches back unless the new release does as well as the old one did.
set -euo pipefail
umask 022
export PATH=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin

SOURCE=$(dirname "$(dirname "$(realpath "$0")")")
readonly SOURCE PREFIX=/opt/packgate UNITS=/usr/local/lib/systemd/system
readonly CURRENT=$PREFIX/current CONFIG=/etc/packgate/packgate.toml STATE=/var/lib/packgate/state.json
readonly STAY_UP_S=15 # longer than the watchdog
readonly BECOME_HEALTHY_S=60

old='' new='' switched=false accepted=false should_run=false was_healthy=false

stop() {
    echo "Error: $2" >&2
    exit "$1"
}

as_service() {
    (cd / && runuser -u packgate -- "$@")
}

is_healthy() {
    "$CURRENT/bin/packgate" health &>/dev/null
}

check_machine() {
    ((EUID == 0)) || stop 2 "run this with sudo."
    [[ -d /run/systemd/system ]] || stop 2 "systemd is not running here. See docs/installing.md for Docker."
    python3 -c 'import sys; sys.exit(sys.version_info < (3, 11))' ||
        stop 2 "packgate needs Python 3.11 or later, as in Raspberry Pi OS 12 (bookworm)."
    exec {lock}>/run/packgate-install.lock
    flock --nonblock "$lock" || stop 2 "another installation is under way; wait for it to end."
    if ! python3 -c 'import pip' 2>/dev/null || ! command -v ip >/dev/null; then
        apt-get update -q
        DEBIAN_FRONTEND=noninteractive apt-get install -qy --no-install-recommends python3-pip iproute2
    fi
}

build() {
    echo "Building the new release. On a Raspberry Pi this takes a few minutes."
    mkdir -p "$PREFIX/releases"
    new=$(mktemp -d "$PREFIX/releases/$(date +%Y%m%d)-XXXX")
    chmod 755 "$new"
    python3 -m venv --without-pip "$new"
    # Unlike --constraint, the variables reach the build's own tools too. They cannot hold a path with a space.
    install -m 644 -t "$new" "$SOURCE/requirements.lock"
    PIP_CONSTRAINT=$new/requirements.lock PIP_BUILD_CONSTRAINT=$new/requirements.lock \
        python3 -m pip --python "$new/bin/python" install --quiet --disable-pip-version-check --no-cache-dir \
        --only-binary :all: "$SOURCE" ||
        stop 1 "pip failed. Check the network, the clock and the free space."
    install -D -m 644 -t "$new/systemd" "$SOURCE"/systemd/packgate*
    install -m 755 -t "$new/systemd" "$SOURCE"/systemd/{can-up,name-adapter}.sh
}

try_configuration() {
    systemd-sysusers - <"$new/systemd/packgate.sysusers"
    # Set-group-ID, so that the service can read whatever is put here and other users cannot.
    [[ -d ${CONFIG%/*} ]] || install -d -m 2750 -g packgate "${CONFIG%/*}"
    [[ ! -e $CONFIG ]] || as_service "$new/bin/packgate" check --config "$CONFIG" >/dev/null ||
        stop 2 "this release cannot use $CONFIG as the user packgate. Mend it, and run this again."
}

point_at() {
    install -D -m 644 -t "$UNITS" "$1"/systemd/*.service
    ln -sfn "$1" "$CURRENT.new"
    mv -T "$CURRENT.new" "$CURRENT"
    systemctl daemon-reload
}

# Only once: what the owner disables later stays disabled.
enable_units() {
    systemctl --quiet enable packgate.service
    local can0
    can0=$(ip -details link show dev can0 up 2>/dev/null) || true
    if [[ -n $can0 ]]; then
        echo "can0 is up already, so bringing it up is left to whatever does that now."
        [[ $can0 != *"restart-ms 0"* ]] ||
            echo "Add \`restart-ms 100\` there if the adapter takes it, or a fault on the cable leaves it bus-off for good."
    else
        systemctl --quiet enable packgate-can@can0.service
        systemctl start --no-block packgate-can@can0.service
    fi
}

switch_over() {
    sync --file-system "$new" # a power cut must not leave the link on half-written files
    if is_healthy; then was_healthy=true; fi
    # The new release may store its state in a form that the old one cannot read.
    as_service rm -f "$STATE.before-upgrade"
    [[ ! -e $STATE ]] || as_service cp "$STATE" "$STATE.before-upgrade" || as_service rm -f "$STATE.before-upgrade"
    switched=true
    point_at "$new"
    ln -sfn "$CURRENT/bin/packgate" /usr/local/bin/packgate
    ln -sfn "$CURRENT/systemd/name-adapter.sh" /usr/local/bin/packgate-name-adapter
    [[ -n $old ]] || enable_units
}

# Fails unless one process stays up, and becomes healthy if the old release was.
start_and_watch() {
    echo "Starting it, and watching it for $STAY_UP_S s."
    systemctl restart packgate.service || return
    local run began=$SECONDS
    run=$(systemctl show --value -p InvocationID packgate.service)
    while sleep 1; do
        systemctl --quiet is-active packgate.service || return
        [[ $(systemctl show --value -p InvocationID packgate.service) == "$run" ]] || return
        ((SECONDS - began >= STAY_UP_S)) || continue
        if ! $was_healthy || is_healthy; then return 0; fi
        ((SECONDS - began < BECOME_HEALTHY_S)) || return
    done
    return 1
}

switch_back() {
    systemctl stop packgate.service
    [[ ! -e $STATE.before-upgrade ]] || as_service mv "$STATE.before-upgrade" "$STATE"
    point_at "$old"
    if ! $should_run || systemctl start packgate.service; then
        echo "The previous release is back in place." >&2
    else
        echo "The previous release is back in place, but does not start either: see journalctl -u packgate." >&2
    fi
}

remove_unused_releases() {
    local release
    for release in "$PREFIX"/releases/*; do
        [[ $release -ef $CURRENT ]] || rm -rf "$release"
    done
}

# However this ends, a lost SSH connection included.
finish() {
    local status=$?
    trap '' HUP INT TERM PIPE
    set +e
    if $accepted; then
        as_service rm -f "$STATE.before-upgrade"
    elif [[ -n $old ]]; then
        if $switched; then switch_back; else echo "The installed release was not touched." >&2; fi
    fi
    sync --file-system "$PREFIX"
    remove_unused_releases
    exit "$status"
}

report() {
    echo "Installed $(packgate --version)."
    if $should_run; then
        echo "It is running: $(packgate health 2>&1 | sed 's/^Error: //')."
    elif [[ -e $CONFIG ]]; then
        echo "It was stopped, and still is. To start it: sudo systemctl start packgate"
    else
        echo "Next, plug the adapters in and run: sudo packgate setup"
    fi
}

main() {
    (($# == 0)) || stop 2 "this takes no arguments. It installs or upgrades packgate: sudo $0"
    check_machine
    [[ ! -d $CURRENT ]] || old=$(realpath "$CURRENT")
    trap finish EXIT
    trap 'exit 1' HUP INT TERM PIPE
    build
    try_configuration
    # A service that the owner has stopped stays stopped.
    if [[ -e $CONFIG && (-z $old || $(systemctl show --value -p ActiveState packgate.service) != inactive) ]]; then
        should_run=true
    fi
    switch_over
    if $should_run && ! start_and_watch; then
        journalctl --unit packgate.service --lines 15 --no-pager --output cat >&2
        stop 1 "the new release does not work here; its log is above."
    fi
    accepted=true
    report
}

main "$@"

#!/usr/bin/env bash
# Boots Debian in QEMU, installs this checkout with the real installer, and puts the service through
# its faults. machine/steps.sh is what happens inside. The machine has no network.
#
# Usage: sudo scripts/prove_systemd.sh [CACHE_FOLDER] [trixie|bookworm]
set -euo pipefail

# shellcheck source-path=SCRIPTDIR source=machine/proof.sh
source "$(dirname "$(realpath "$0")")/machine/proof.sh"
"$source/scripts/apt_install.sh" mmdebstrap qemu-system-x86_64:qemu-system-x86 mke2fs:e2fsprogs git pip3:python3-pip

if [[ ! -e $cache/root.img ]]; then
    packages=linux-image-amd64,systemd-sysv,dbus,udev,kmod,iproute2,procps,python3-pip
    mmdebstrap --variant=apt --include="$packages,can-utils,mosquitto,mosquitto-clients,dnsmasq-base" "$suite" "$work/root"
    cp "$work"/root/boot/vmlinuz-* "$cache/kernel"
    cp "$work"/root/boot/initrd.img-* "$cache/initrd"
    mke2fs -q -t ext4 -d "$work/root" "$work/new.img" 3G
    mv "$work/new.img" "$cache/root.img"
fi

mkdir -p "$work/share/source"
git -C "$source" ls-files -z --cached --others --exclude-standard |
    tar -C "$source" --null --files-from - --ignore-failed-read -c | tar -C "$work/share/source" -x
python3 -m pip download --quiet --dest "$work/share/wheels" --only-binary :all: --python-version "$python" \
    --platform manylinux2014_x86_64 --platform manylinux_2_28_x86_64 \
    --constraint "$source/requirements.lock" "$work/share/source" hatchling
cp --sparse=always "$cache/root.img" "$work/disk.img"

# Two null-modem cables, with packs on ttyS1 and ttyS3: one to an FTDI USB adapter, one to ttyS2.
cables=()
for cable in usb onboard; do
    mkfifo "$work/$cable".{in,out}
    ln -s "$cable.out" "$work/$cable-packs.in"
    ln -s "$cable.in" "$work/$cable-packs.out"
    cables+=(-chardev "pipe,id=$cable,path=$work/$cable" -chardev "pipe,id=$cable-packs,path=$work/$cable-packs")
done

boot() {
    local stage line="root=/dev/vda rw console=ttyS0 quiet loglevel=1 panic=-1 systemd.show_status=0"
    line+=" norandmaps mitigations=off" # or QEMU translates the libraries anew for each process
    line+=" systemd.default_timeout_start_sec=300"
    line+=" systemd.unit=multi-user.target systemd.mask=serial-getty@ttyS0.service"
    line+=" systemd.wants=kernel-command-line.service systemd.run_failure_action=poweroff-immediate"
    line+=" systemd.run=\"/bin/sh -c 'mount -t 9p share /mnt && exec bash /mnt/source/scripts/machine/steps.sh $*'\""
    # The two SJA1000 cards share a CAN bus: one is the gateway's, the other the inverter's.
    timeout --foreground 7200 qemu-system-x86_64 -accel tcg -m 1024 -nic none -display none -no-reboot \
        -kernel "$cache/kernel" -initrd "$cache/initrd" -append "$line" \
        -drive "file=$work/disk.img,format=raw,if=virtio,cache=unsafe" \
        -virtfs "local,path=$work/share,mount_tag=share,security_model=none" \
        "${cables[@]}" -serial stdio -serial chardev:usb-packs -serial chardev:onboard -serial chardev:onboard-packs \
        -device qemu-xhci -device usb-serial,chardev=usb \
        -object can-bus,id=can -device kvaser_pci,canbus=can,addr=10 -device kvaser_pci,canbus=can,addr=11 </dev/null
    # QEMU's exit status says nothing about what ran inside.
    for stage; do
        [[ -e $work/share/$stage.passed ]] || { echo "FAILED during $stage." >&2; exit 1; }
    done
}

boot first_install first_start link_faults control can_adapters refusing_adapter good_upgrade bad_upgrades
boot after_power_cut
echo "All steps passed."

#!/usr/bin/env bash
# Runs this checkout, with the locked wheels, on Debian's 32-bit and 64-bit ARM Python under qemu-user.
# tests/deploy/on_arm.py puts simulated packs, an inverter and Mosquitto around it.
#
# Usage: sudo scripts/prove_arm.sh [CACHE_FOLDER] [trixie|bookworm]
set -euo pipefail

# shellcheck source-path=SCRIPTDIR source=machine/proof.sh
source "$(dirname "$(realpath "$0")")/machine/proof.sh"
"$source/scripts/apt_install.sh" mmdebstrap qemu-arm:qemu-user mosquitto

# The Debian mirror that this machine uses, if any.
mapfile -t mirror < <(apt-get indextargets --format "\$(REPO_URI)" 'Label: Debian' | sed -n 1p)

# The variables cannot hold a path with a space, which the checkout's may have.
cp "$source/requirements.lock" "$work"
export PIP_CONSTRAINT=$work/requirements.lock PIP_BUILD_CONSTRAINT=$work/requirements.lock
python3 "$source/scripts/make_venv.py" "$work/venv"
pip() { "$work/venv/bin/pip" --quiet --disable-pip-version-check "$@"; }
pip wheel --no-deps --wheel-dir "$work" "$source"
pip install --no-compile "$work"/packgate-*.whl pytest hypothesis

# Debian's name for the architecture, the wheels' name, and the emulator as a Pi's processor.
prove() {
    local arch=$1 machine=$2 qemu=$3 root=$cache/$1 platforms minor
    echo "Python $python on $arch"
    if [[ ! -e $root ]]; then
        mmdebstrap --quiet --variant=extract --arch="$arch" --include=python3 "$suite" "$work/root" "${mirror[@]}"
        [[ -e $work/root/lib ]] || ln -s usr/lib "$work/root/lib"
        mv "$work/root" "$root"
    fi
    platforms=("--platform=manylinux2014_$machine")
    for ((minor = 17; minor <= glibc_minor; minor++)); do platforms+=("--platform=manylinux_2_${minor}_$machine"); done
    pip install --no-compile --target "$work/$arch" --only-binary :all: \
        --python-version "$python" "${platforms[@]}" "$work"/packgate-*.whl
    PACKGATE_ARM_ARCH=$arch PACKGATE_ARM_QEMU=$qemu PACKGATE_ARM_ROOT=$root PACKGATE_ARM_SITE=$work/$arch \
        "$work/venv/bin/python" -B -m pytest -p no:cacheprovider --basetemp "$work/tests" "$source/tests/deploy/on_arm.py"
}

prove armhf armv7l "qemu-arm -cpu cortex-a7"
prove arm64 aarch64 "qemu-aarch64 -cpu cortex-a53"
echo "All steps passed."

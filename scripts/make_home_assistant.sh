#!/usr/bin/env bash
# Makes a virtual environment with Home Assistant in it, for `make test-home-assistant`.
#
# Usage: scripts/make_home_assistant.sh PIP FOLDER
set -euo pipefail

(($# == 2)) || { echo "Usage: $0 PIP FOLDER" >&2; exit 2; }
pip=$1 folder=$(realpath -m "$2")
scripts=$(dirname "$(realpath "$0")")
uv=$folder/uv/bin/uv

# Debian 12 has no Python that is new enough. Debian 13's runs there, on the libraries that come with it.
unpack_python() {
    local root=$folder/debian-13 libraries
    "$scripts/apt_install.sh" mmdebstrap patchelf
    rm -rf "$root"
    mmdebstrap --quiet --variant=extract --include=python3.13,libpython3.13-dev,libstdc++6 trixie "$root"
    python=$root/usr/bin/python3.13
    libraries=$root/usr/lib/$(gcc -print-multiarch)
    patchelf --set-interpreter "$libraries/$(basename "$(patchelf --print-interpreter "$python")")" "$python"
    patchelf --force-rpath --set-rpath "$libraries" "$python"
    export CFLAGS="-idirafter $root/usr/include"
}

"$scripts/apt_install.sh" mosquitto gcc:build-essential # a few of its packages have no wheel
"$pip" install --quiet --upgrade --target "$folder/uv" "$(grep '^uv==' "$scripts/home-assistant.lock")"
if python=$("$uv" python find --system --no-project '>=3.13.2,<3.14' 2>/dev/null); then
    [[ $python != /usr/bin/* ]] || "$scripts/apt_install.sh" python3.13-config:python3.13-dev
else
    unpack_python
fi
"$uv" venv --quiet --clear --no-project --python "$python" "$folder/venv"
"$uv" pip sync --quiet --python "$folder/venv" "$scripts/home-assistant.lock"

#!/usr/bin/env bash
# Installs the Debian package of each command that is missing.
#
# Usage: scripts/apt_install.sh COMMAND[:PACKAGE]...
set -euo pipefail
export PATH="$PATH:/usr/sbin"

missing=()
for wanted; do
    command -v "${wanted%:*}" >/dev/null || missing+=("${wanted#*:}")
done
((${#missing[@]})) || exit 0
command -v apt-get >/dev/null || { echo "Install these first: ${missing[*]}" >&2; exit 2; }
as_root=()
((EUID == 0)) || as_root=(sudo)
"${as_root[@]}" apt-get update -q
"${as_root[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -qy --no-install-recommends "${missing[@]}"

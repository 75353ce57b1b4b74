# shellcheck shell=bash disable=SC2034 # the variables are for whoever sources this
# What every proof starts with: $source; $cache, which outlives the run, and $work, which does not; the
# Debian $suite, with the versions of its $python and $glibc_minor.
set -E

source=$(dirname "$(dirname "$(realpath "$0")")")
cache=$(realpath -m "${1:-/var/cache/packgate-proof}")
suite=${2:-trixie}
case $suite in
trixie) python=3.13 glibc_minor=41 ;;
bookworm) python=3.11 glibc_minor=36 ;;
*) echo "The second argument is trixie or bookworm." >&2; exit 2 ;;
esac
((EUID == 0)) || { echo "Run this with sudo." >&2; exit 2; }
export PATH="$PATH:/usr/sbin"

cache+=/$suite
mkdir -p "$cache"
work=$(mktemp -d "$cache/run-XXXX")
trap 'rm -rf --one-file-system "$work"' EXIT
trap 'echo "FAILED at line $LINENO: $BASH_COMMAND" >&2' ERR

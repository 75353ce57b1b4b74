# shellcheck shell=bash
# For the proofs of the images to source: $work, a buildah with a store of its own in there, and `build`,
# on a Debian base made here. Needs no container daemon and no registry.

source=$(dirname "$(dirname "$(realpath "$0")")")
cache=$(realpath -m "${1:-/var/cache/packgate-proof}")
((EUID == 0)) || { echo "Run this with sudo." >&2; exit 2; }
for tool in buildah mmdebstrap; do
    command -v "$tool" >/dev/null || { echo "$tool is missing: see the top of $0." >&2; exit 2; }
done

mkdir -p "$cache"
work=$(mktemp -d "$cache/run-XXXX")
trap 'rm -rf --one-file-system "$work"' EXIT
export BUILDAH_ISOLATION=chroot
store=(--root "$work/store" --runroot "$work/run" --storage-driver vfs)
buildah() { command buildah "${store[@]}" "$@"; }

if [[ ! -e $cache/base.tar ]]; then
    mmdebstrap --variant=apt --include=python3-venv,ca-certificates trixie "$work/base.tar"
    mv "$work/base.tar" "$cache"
fi
base=$(buildah from scratch)
buildah add --quiet "$base" "$cache/base.tar" /
buildah commit --quiet --rm "$base" localhost/base

# The OCI format has no health check. The certificates are for an index with a private authority.
build() {
    buildah build --format docker --pull-never --volume /etc/ssl/certs:/etc/ssl/certs:ro \
        --build-arg BASE=localhost/base --tag localhost/packgate "$@" "$source"
    buildah images localhost/packgate
}

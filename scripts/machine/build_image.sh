# shellcheck shell=bash
# For the proofs of the images to source: a buildah with a store of its own in $work, and `build`,
# on a Debian base made here. Needs no container daemon and no registry.

# shellcheck source-path=SCRIPTDIR source=proof.sh
source "$(dirname "$(realpath "$0")")/machine/proof.sh"
"$source/scripts/apt_install.sh" buildah mmdebstrap

export BUILDAH_ISOLATION=chroot
store=(--root "$work/store" --runroot "$work/run" --storage-driver vfs)
buildah() { command buildah "${store[@]}" "$@"; }

if [[ ! -e $cache/base.tar ]]; then
    mmdebstrap --variant=apt --include=python3-venv,ca-certificates "$suite" "$work/base.tar"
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

#!/usr/bin/env bash
# Builds the image with buildah on a Debian base made here, and runs it and its health check on
# simulated packs.
#
# Usage: sudo scripts/prove_image.sh [CACHE_FOLDER]
set -euo pipefail

# shellcheck source-path=SCRIPTDIR source=machine/build_image.sh
source "$(dirname "$(realpath "$0")")/machine/build_image.sh"

# shellcheck disable=SC2119 # no arguments, as compose builds it
build
buildah inspect --type image localhost/packgate >"$work/image.json"
buildah run --volume "$source/scripts/machine:/proof:ro" --volume "$work/image.json:/image.json:ro" \
    "$(buildah from --pull-never localhost/packgate)" -- /opt/packgate/bin/python /proof/in_image.py /image.json
echo "All steps passed."

#!/usr/bin/env bash
# Builds the Home Assistant app's image as the Supervisor would, but with buildah, and runs the app's
# end-to-end tests on it: a stand-in Supervisor on loopback, Mosquitto, simulated packs, real Home Assistant.
#
# Usage: sudo scripts/prove_app.sh [CACHE_FOLDER]
set -euo pipefail

# shellcheck source-path=SCRIPTDIR source=machine/build_image.sh
source "$(dirname "$(realpath "$0")")/machine/build_image.sh"
"$source/scripts/apt_install.sh" make pgrep:procps

version=$(sed -n 's/^version: "\([^"]*\)".*/\1/p' "$source/config.yaml")
build --build-arg "BUILD_ARCH=$(uname -m | sed s/x86_64/amd64/)" --build-arg "BUILD_VERSION=$version"
container=$(buildah from --pull-never localhost/packgate)
cmd=$(buildah inspect --format '{{range .Docker.Config.Cmd}}{{.}} {{end}}' "$container")
[[ $(buildah inspect --format '{{.Docker.Config.Healthcheck}}' "$container") == "<nil>" ]]

# The script that brings CAN up finds its `ip`, and leaves other interfaces alone.
refusal=$(buildah run "$container" -- packgate-can-up lo 500000 2>&1) || true
[[ $refusal == *"not a CAN interface"* ]]

# The folders are mounted where the Supervisor puts them, and one again under its own name, for a test to
# plug an adapter in there. The three addresses are the stand-in's.
cat >"$work/app" <<END
#!/bin/sh
exec buildah ${store[*]@Q} run --volume "\$PACKGATE_APP_DATA:/data" --volume "\$PACKGATE_APP_CONFIG:/config:ro" \\
    --volume "\$PACKGATE_APP_CONFIG:\$PACKGATE_APP_CONFIG:ro" \\
    --env "SUPERVISOR_TOKEN=\$SUPERVISOR_TOKEN" --env "PACKGATE_APP_SUPERVISOR=\${PACKGATE_APP_SUPERVISOR:?}" \\
    --env "PACKGATE_APP_LISTEN=\${PACKGATE_APP_LISTEN:?}" \\
    --env "PACKGATE_APP_INGRESS_CLIENT=\${PACKGATE_APP_INGRESS_CLIENT:?}" $container -- $cmd
END
chmod +x "$work/app"
PACKGATE_APP_COMMAND=$work/app make -C "$source" test-home-assistant ARGS="-v tests/e2e/test_app.py -k 'test_app or the_app'"
echo "All steps passed."

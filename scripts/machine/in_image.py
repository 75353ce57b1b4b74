"""Runs inside the image: its own entry point and health check, with no [web], on simulated packs."""

import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

from gateway.sim.can_port import CanPort, Told
from gateway.sim.healthy import healthy
from gateway.sim.port import PackPort
from gateway.sim.wire.seplos.v2 import SeplosV2Bus

CONFIG = """
stack = {{ profile = "seplos-polo" }}
charging = {{ mode = "table" }}
bus = [{{ port = "{packs}", addresses = [0, 1] }}]
inverter = {{ interface = "slcan", channel = "{can}" }}
"""


def expect(check: list[str], status: int, words: str) -> None:
    give_up_s = time.monotonic() + 120
    while time.monotonic() < give_up_s:
        result = subprocess.run(check, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
        if result.returncode == status and words in result.stdout:
            print(f"Health check, status {status}: {result.stdout.strip()}", flush=True)
            return
        time.sleep(1)
    sys.exit(f"FAILED: the health check never said {words!r}, but {result.stdout!r}")


def expect_limits(can: CanPort) -> None:
    """Those of two healthy packs. After a freeze they may have to rise again."""
    give_up_s = time.monotonic() + 120
    while can.told != Told(55.2, 100, 100, 48):
        if time.monotonic() > give_up_s:
            sys.exit(f"FAILED: the inverter is told {can.told}")
        time.sleep(1)
    print(f"As user {os.getuid()}, it tells the inverter {can.told}", flush=True)


def main(inspected: Path) -> None:
    image = json.loads(inspected.read_text())["Docker"]["config"]
    check = image["Healthcheck"]["Test"][1:]
    assert os.getuid() != 0
    expect(check, 1, "not running")
    config = Path("/tmp/packgate.toml")
    with CanPort() as can, PackPort(SeplosV2Bus({0: healthy(0), 1: healthy(1)})) as packs:
        config.write_text(CONFIG.format(packs=packs.path, can=can.path))
        daemon = subprocess.Popen([*image["Entrypoint"], *image["Cmd"], "--config", config])
        try:
            expect(check, 0, "healthy")
            daemon.send_signal(signal.SIGSTOP)
            expect(check, 1, "frozen")
            daemon.send_signal(signal.SIGCONT)
            expect(check, 0, "healthy")
            expect_limits(can)
            daemon.terminate()
            assert daemon.wait(30) == 0
        finally:
            daemon.kill()
    assert Path("/var/lib/packgate/state.json").exists()


if __name__ == "__main__":
    main(Path(sys.argv[1]))

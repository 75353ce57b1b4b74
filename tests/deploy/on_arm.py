"""The daemon on an ARM Python under qemu-user. Only scripts/prove_arm.sh runs this: it makes the roots."""

import json
import os
import struct
import subprocess
from pathlib import Path
from urllib.request import urlopen

from gateway.sim import broker
from gateway.sim.healthy import healthy
from gateway.sim.wire.seplos.v2 import SeplosV2Bus
from tests.support.rig import wait_for

ROOT, SITE = (Path(os.environ[f"PACKGATE_ARM_{name}"]) for name in ("ROOT", "SITE"))
# Without -S, qemu would let it fall back on the packages of this machine.
PYTHON = (*os.environ["PACKGATE_ARM_QEMU"].split(), "-L", ROOT, ROOT / "usr/bin/python3", "-S")
ENV = {"PYTHONPATH": str(SITE)}
ELF_BITS_AND_MACHINE = {"armhf": (32, 40), "arm64": (64, 183)}[os.environ["PACKGATE_ARM_ARCH"]]


def bits_and_machine(path):
    with path.open("rb") as file:
        elf_class, machine = struct.unpack("<4xB13xH", file.read(20))
    return 32 * elf_class, machine


def loaded(process, name):
    """The one file that the process has mapped whose name starts so."""
    maps = Path(f"/proc/{process.pid}/maps").read_text().splitlines()
    paths = {Path(line[line.index("/") :]) for line in maps if "/" in line}
    (path,) = (path for path in paths if path.name.startswith(name))
    return path


def test_from_packs_to_can_and_mqtt(rig):
    packs = {0: healthy(0, current_a=-12.5), 1: healthy(1, current_a=-12.5, soc_pct=60)}
    port, web = rig.broker(), f"{broker.LOOPBACK}:{broker.free_port()}"
    heard = rig.subscribe(port)
    config = rig.configure(
        bus=[{"port": rig.packs(SeplosV2Bus(packs)), "addresses": [0, 1]}],
        mqtt={"port": port},
        web={"listen": web},
    )
    packgate = (*PYTHON, "-m", "gateway")
    # This also compiles most modules, which under emulation can outlast the rig's patience.
    subprocess.check_output([*packgate, "check", "--config", config], cwd=rig.folder, env=os.environ | ENV)
    daemon = rig.run("--log-format=json", command=packgate, env=ENV)

    def published(topic, **expected):
        def now():
            return {key: heard.json(f"packgate/{topic}/state").get(key) for key in expected}

        try:
            wait_for(lambda: now() == expected)
        except AssertionError:
            raise AssertionError(f"expected {expected}, but MQTT has {now()}") from None

    rig.told(charge_v=55.2, charge_a=100, discharge_a=100, discharge_v=48)
    for name in ("python3", "_pydantic_core"):
        assert bits_and_machine(loaded(daemon, name)) == ELF_BITS_AND_MACHINE
    published("stack", voltage_v=52.8, current_a=-25, power_w=-1320, soc_pct=55, charge_current_limit_a=100)
    published("pack/1", current_a=-12.5, soc_pct=60, cell_voltages_mv=[3300] * 16)
    assert struct.unpack_from("<hh", wait_for(lambda: rig.can.latest.get(0x356))) == (5280, -250)
    assert struct.unpack_from("<HH", rig.can.latest[0x355]) == (55, 100)
    with urlopen(f"http://{web}/api/state", timeout=60) as reply:
        assert json.load(reply)["stack"]["current_a"] == -25

    well, packs[1] = packs[1], packs[1]._replace(cell_voltages_mv=(3300,) * 15 + (3650,))
    rig.told(charge_a=0, discharge_a=100)
    published("stack", charge_current_limit_a=0, discharge_current_limit_a=100)
    wait_for(lambda: "(pack 1, cell 16)" in heard.json("packgate/stack/state")["charge_limit_reason"])
    packs[1] = well
    rig.told(charge_a=100)

    heard.client.publish("packgate/set/max_discharge_current_a", "20")
    rig.told(charge_a=100, discharge_a=20)

    daemon.terminate()
    assert daemon.wait(60) == 0
    rig.told(charge_a=0, discharge_a=20)
    wait_for(lambda: heard.latest["packgate/status"] == "offline")
    troubles = [line for line in map(json.loads, rig.log.splitlines()) if line["level"] != "info"]
    assert [line.get("kind") for line in troubles] == ["cut_to_zero"]

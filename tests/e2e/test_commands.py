"""Every command that opens a pack's port, as a process on a pseudo-terminal."""

import csv
import json
import subprocess
import tomllib
from concurrent.futures import ThreadPoolExecutor

from gateway.packs import PROTOCOLS
from gateway.sim.healthy import healthy
from gateway.sim.port import PackPort
from gateway.sim.wire.seplos.v2 import SeplosV2Bus, SeplosV2MasterBus
from gateway.sim.wire.wirings import WIRINGS
from tests.support.patience import WITH_A_MASTER, WITH_REPLIES, patched
from tests.support.rig import PACKGATE, catch_up

PATIENT = patched(WITH_REPLIES)


def packgate(*arguments, command=PACKGATE):
    return subprocess.run([*command, *map(str, arguments)], capture_output=True, text=True, timeout=180)


def seplos(rig, kind=SeplosV2Bus):
    return rig.stack.enter_context(PackPort(kind({address: healthy(address) for address in range(2)})))


def test_scan_finds_each_protocol():
    def scan(protocol):
        wiring = WIRINGS[protocol]
        address = wiring.addresses[0]
        with wiring.plugged({address: healthy(address)}) as ports:
            result = packgate("scan", ports[0].path)
        assert result.returncode == 0, result.stderr
        assert tomllib.loads(result.stdout)["bus"] == [wiring.buses(ports)[0] | {"addresses": [address]}]
        assert not ports[0].device.writes

    with ThreadPoolExecutor(len(PROTOCOLS)) as side_by_side:
        list(side_by_side.map(scan, PROTOCOLS))


def test_doctor_and_then_history_use_the_same_port(rig):
    path = rig.configure(bus=[{"port": seplos(rig).path, "addresses": [0, 1]}], inverter=None)
    doctor = packgate("doctor", "--config", path, command=PATIENT)
    assert doctor.returncode == 0 and "these packs are read: 0, 1" in doctor.stdout
    history = packgate("history", "--config", path, command=PATIENT)
    assert [row["pack"] for row in csv.DictReader(history.stdout.splitlines())] == list("000111")


def test_a_report_holds_every_byte_and_no_secret_and_replays(rig):
    port, saved = seplos(rig), rig.folder / "report.json"
    mqtt = {"host": "localhost", "port": rig.broker(), "username": "owner", "password": "s3cret"}
    path = rig.configure(bus=[{"port": port.path, "addresses": [0, 1]}], inverter=None, mqtt=mqtt)
    result = packgate("report", "--config", path, "--seconds", 3, "-o", saved, command=PATIENT)
    assert result.returncode == 0, result.stderr
    assert not [secret for secret in ("s3cret", "owner", "localhost") if secret in saved.read_text()]
    report = json.loads(saved.read_text())
    assert (report["format"], report["version"]) == ("packgate-report", 1) and "python" in report["versions"]
    assert report["configuration"]["bus"] == [{"port": port.path, "addresses": [0, 1]}]
    traffic = report["lines"][0]["traffic"]
    catch_up(port)
    assert (
        sum(len(each["hex"]) // 2 for each in traffic if each["direction"] == "sent")
        == port.line.gateway_bytes
    )
    assert traffic[0]["at_s"] >= 1.5 and not port.device.writes
    replayed = packgate("replay", "--check", saved)
    assert replayed.returncode == 0 and "these packs are read: 0, 1" in replayed.stdout
    assert "Understood as seplos-v2" in replayed.stdout and '"voltage_v": ' in replayed.stdout


def test_a_report_needs_no_configuration_and_talks_over_no_master(rig):
    port, saved = seplos(rig, SeplosV2MasterBus), rig.folder / "report.json.gz"
    options = ("--config", rig.config_path, "--port", port.path, "--seconds", 7, "-o", saved)
    result = packgate("report", *options, command=patched(WITH_A_MASTER))
    assert result.returncode == 0 and port.line.gateway_bytes == 0
    assert "Understood as seplos-v2" in packgate("replay", saved).stdout


def test_each_says_so_when_the_service_holds_the_port(rig):
    port, saved = seplos(rig).path, rig.folder / "report.json"
    rig.run(bus=[{"port": port, "addresses": [0, 1]}])
    rig.told(charge_a=100)
    report = packgate("report", "--config", rig.config_path, "-o", saved)
    assert report.returncode == 2 and "systemctl stop packgate" in report.stderr and not saved.exists()
    for arguments in (("scan", port), ("history", "--config", rig.config_path)):
        result = packgate(*arguments)
        assert result.returncode == 2 and "in use" in result.stderr

"""`packgate run` as a process, with things going wrong on the inverter's side."""

import os
import signal
import subprocess
import termios
import threading
from contextlib import contextmanager

import pytest

from gateway.sim.can_port import CanPort
from gateway.sim.healthy import healthy
from gateway.sim.rs485_inverter import ROUNDS, Rs485Inverter
from gateway.sim.wire.seplos.v2 import SeplosV2Bus
from tests.inverter.firmware import Lawicel
from tests.support.bench import cells
from tests.support.patience import AT_EXIT, WITH_REPLIES, patched
from tests.support.rig import PACKGATE, catch_up, wait_for


def run(rig, inverter, command=PACKGATE):
    packs = {0: healthy(0)}
    bus = [{"port": rig.packs(SeplosV2Bus(packs)), "addresses": [0]}]
    stack = {"profile": "seplos-polo", "stale_after_s": 4}
    return packs, rig.run(command=command, stack=stack, bus=bus, inverter=inverter)


@contextmanager
def talking(port, data):
    done = threading.Event()

    def talk():
        while not done.wait(0.02):
            port.write(data)

    thread = threading.Thread(target=talk)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()


def point(link, path):
    link.with_suffix(".new").symlink_to(path)
    link.with_suffix(".new").replace(link)


def test_a_garbled_unplugged_and_replaced_adapter_is_survived(rig):
    channel = rig.folder / "adapter"
    _, process = run(rig, {"interface": "slcan", "channel": str(channel)})
    wait_for(lambda: "it does not exist" in rig.log)
    with CanPort() as first:
        rig.keep_name(first)
        point(channel, first.path)
        wait_for(lambda: first.told)
        first.write(b"t3\rtXYZ8\r\xff\xfe\x80\r\a\az\rt3519\r" + b"\x81" * 600)
        first.send(0x307, b"\x12\x34\x56\x78VIC\0")
        wait_for(lambda: 'set dialect = "victron"' in rig.log)
        assert rig.log.count(str(channel)) == 1
    wait_for(lambda: rig.log.count(str(channel)) == 2)
    with CanPort() as second:
        point(channel, second.path)
        wait_for(lambda: second.told)
        point(channel, rig.can.path)  # while the old one still works
        rig.told(charge_a=50)
    assert process.poll() is None and rig.log.count(str(channel)) == 2 and "Traceback" not in rig.log


def test_an_adapter_that_has_lost_its_power_is_started_again_with_a_notice(rig):
    adapter = rig.stack.enter_context(Lawicel())
    run(rig, {"interface": "slcan", "channel": adapter.path})
    wait_for(lambda: adapter.told)
    adapter.is_open = False
    wait_for(lambda: adapter.is_open and "refused frames" in rig.log)
    adapter.latest.clear()
    wait_for(lambda: adapter.told)


@pytest.mark.parametrize(
    ("far_end", "keys", "said", "found"),
    [
        (Lawicel, {"interface": "slcan", "channel": ""}, b"t305100\r", "ok    the inverter is heard"),
        (Rs485Inverter, {"dialect": "easun", "port": ""}, ROUNDS["plain"][2], "ok    the inverter asks 0x63"),
    ],
    ids=["slcan", "rs485"],
)
def test_the_doctor_hears_the_inverter_and_leaves_a_running_gateway_its_port(rig, far_end, keys, said, found):
    def doctor():
        line = [*patched(WITH_REPLIES), "doctor", "--config", rig.config_path]
        return subprocess.run(line, capture_output=True, text=True, timeout=120, check=False)

    port = rig.stack.enter_context(far_end())
    bus = [{"port": rig.packs(SeplosV2Bus({0: healthy(0)})), "addresses": [0]}]
    rig.configure(bus=bus, inverter={key: value or port.path for key, value in keys.items()})
    with talking(port, said):
        alone = doctor()
    assert alone.returncode == 0 and found in alone.stdout
    rig.run()
    wait_for(lambda: port.told() if far_end is Rs485Inverter else port.told)
    beside = doctor()
    assert beside.returncode == 1 and f"MEND  {port.path}: it is in use" in beside.stdout


def test_a_stalled_adapter_is_logged_once_and_gets_no_old_limits(rig):
    packs, process = run(rig, {"interface": "slcan", "channel": rig.can.path})
    rig.told(charge_a=50)
    tty = os.open(rig.can.path, os.O_RDWR | os.O_NOCTTY)
    rig.stack.callback(os.close, tty)
    termios.tcflow(tty, termios.TCOOFF)
    wait_for(lambda: "it takes no more bytes" in rig.log)
    packs[0] = healthy(0, cell_voltages_mv=cells(3605))
    wait_for(lambda: "charge stopped" in rig.log)
    catch_up(rig.can)
    rig.can.frames.clear()
    termios.tcflow(tty, termios.TCOON)
    rig.told(charge_a=0)
    assert {frame.data[2:4] for frame in list(rig.can.frames) if frame.id == 0x351} == {bytes(2)}
    assert rig.log.count("it takes no more bytes") == 1 and process.poll() is None


def test_an_sma_is_stopped_by_an_alarm_that_clears_itself(rig):
    sma = {"dialect": "sma", "interface": "slcan", "channel": rig.can.path, "escalate_after_s": 1}
    packs, process = run(rig, sma, patched(AT_EXIT))
    rig.told(charge_a=50)
    pack = packs.pop(0)
    wait_for(lambda: rig.can.latest.get(0x35A) == bytes.fromhex("aaaa6a02aaaa6a02"))
    assert rig.can.told == (55.2, 0, 0, 48) and wait_for(lambda: "sent a system error" in rig.log)
    packs[0] = pack
    wait_for(lambda: rig.can.latest[0x35A] == bytes.fromhex("aaaaaa02aaaaaa02") and rig.can.told.charge_a)
    process.send_signal(signal.SIGTERM)
    assert process.wait(30) == 0
    rig.told(charge_a=0)
    assert set(rig.can.latest) == {0x351, 0x355, 0x356, 0x35A, 0x35E, 0x35F}


def test_an_rs485_inverter_is_answered_under_the_same_fail_safe(rig):
    inverter, port = rig.stack.enter_context(Rs485Inverter()), rig.folder / "adapter"
    with Rs485Inverter() as unplugged:
        rig.keep_name(unplugged)
        point(port, unplugged.path)
        packs, process = run(rig, {"dialect": "voltronic", "port": str(port)})
        wait_for(lambda: unplugged.told() == (55.2, 50, 50, 48))
    point(port, inverter.path)
    pack = packs.pop(0)
    wait_for(lambda: inverter.told() == (55.2, 0, 0, 48))
    packs[0] = pack
    wait_for(lambda: (told := inverter.told()) and told.charge_a)
    process.send_signal(signal.SIGTERM)
    assert process.wait(30) == 0


# Between the parting limits and their frame. A call through PyDLL keeps the GIL, so every thread stands.
STALL_AT_EXIT = """
import ctypes, time
from gateway.inverter.over_can.sender import CanSender
carry, stalls = CanSender._carry, [{stall_s}]
def late(sender, adapter, offer):
    if offer.report and not offer.report.charge_a and stalls:
        time.sleep(0.1)  # for the others to begin waiting
        ctypes.PyDLL(None).usleep(int(stalls.pop() * 1e6))
        time.sleep(0.1)  # and they are the first to run again
    carry(sender, adapter, offer)
CanSender._carry = late
"""


@pytest.mark.parametrize(("stall_s", "stale_after_s", "discharge_a"), [(1.6, 30, 50), (4.1, 4, 0)])
def test_a_stall_at_exit_still_stops_the_charge_and_only_stale_data_the_discharge(
    rig, stall_s, stale_after_s, discharge_a
):
    process = rig.run(
        command=patched(STALL_AT_EXIT.format(stall_s=stall_s) + WITH_REPLIES),
        stack={"profile": "seplos-polo", "stale_after_s": stale_after_s},
        bus=[{"port": rig.packs(SeplosV2Bus({0: healthy(0)})), "addresses": [0]}],
    )
    rig.told(charge_a=50, discharge_a=50)
    process.terminate()
    assert process.wait(60) == 0
    catch_up(rig.can)
    assert (rig.can.told.charge_a, rig.can.told.discharge_a) == (0, discharge_a)

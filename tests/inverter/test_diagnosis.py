import errno
from contextlib import contextmanager
from itertools import count

import pytest

from gateway.inverter import diagnosis
from gateway.inverter.over_can import diagnosis as can_diagnosis
from gateway.inverter.over_rs485 import diagnosis as rs485_diagnosis
from gateway.port import Port
from gateway.sim.can_port import CanPort
from gateway.sim.rs485_inverter import MODBUS_REQUEST, ROUNDS, Rs485Inverter
from tests.inverter.conftest import unread_bytes
from tests.inverter.stacks import settings, snapshot
from tests.support.rig import wait_for


def findings(dialect="pylontech", **keys):
    """The good and the bad, each as one text."""
    found = list(diagnosis.diagnose(settings(dialect, **keys), listen_s=0.1))
    return tuple("\n".join(text for is_ok, text in found if is_ok == wanted) for wanted in (True, False))


@pytest.fixture(autouse=True)
def clock(monkeypatch):
    """It moves only when it is read, so no stall can use up the time for listening."""
    for module in (can_diagnosis, rs485_diagnosis):
        monkeypatch.setattr(module, "monotonic", count(1000, 0.04).__next__)


def say_once_opened(monkeypatch, far_end, data):
    opened = Port.opened

    @contextmanager
    def spoken_to(port, baud):
        with opened(port, baud):
            far_end.write(data)
            wait_for(lambda: unread_bytes(port.fileno()) == len(data))
            yield

    monkeypatch.setattr(Port, "opened", spoken_to)


def interface(
    flags=("UP",), bitrate=500_000, state="ERROR-ACTIVE", txqlen=10, restart_ms=100, chip="mcp251x"
):
    timing = {"bittiming": {"bitrate": bitrate}, "bittiming_const": {"name": chip}}
    details = {"info_kind": "can", "info_data": {"state": state, "restart_ms": restart_ms, **timing}}
    return {"flags": list(flags), "link_type": "can", "txqlen": txqlen, "linkinfo": details}


@pytest.mark.parametrize(
    ("shown", "words"),
    [
        (interface(), ""),
        (interface(flags=()), "ip link set can0 up type can bitrate 500000 restart-ms 100"),
        (interface(restart_ms=0), "would stay bus-off"),
        (interface(restart_ms=0, chip="gs_usb"), ""),
        (interface(bitrate=250_000), "runs at 250000 bit/s"),
        (interface(state="BUS-OFF"), "is bus-off"),
        (interface(state="ERROR-PASSIVE"), "nothing acknowledges"),
        (interface(txqlen=1000), "txqueuelen 10`"),
    ],
)
def test_a_socketcan_interface_is_examined(kernel, monkeypatch, shown, words):
    monkeypatch.setattr(can_diagnosis, "_describe", lambda _: shown)
    _, bad = findings()
    assert words in bad and len(bad.splitlines()) == bool(words) and not kernel.delivered


@pytest.mark.parametrize(("found", "words"), [(250_000, ""), (500_000, "bitrate 250000 restart-ms 100")])
def test_the_bit_rate_is_compared_with_the_setting(kernel, monkeypatch, found, words):
    monkeypatch.setattr(can_diagnosis, "_describe", lambda _: interface(bitrate=found))
    _, bad = findings(options={"bitrate": 250_000})
    assert words in bad and bool(bad) == bool(words)


def test_a_missing_interface_is_named(kernel):
    kernel.error = errno.ENODEV
    assert "nosuchcan0: there is no such interface" in findings(channel="nosuchcan0")[1]


def test_a_running_gateway_is_not_taken_for_another_battery(kernel, monkeypatch):
    monkeypatch.setattr(can_diagnosis, "sleep", lambda _: kernel.drained.wait(60))
    kernel.hear(0x351, is_rx=False)
    good, bad = findings(channel="nosuchcan0")
    assert "a running packgate" in good and not bad


def test_the_bus_is_listened_to_without_sending(monkeypatch):
    with CanPort() as port:
        say_once_opened(monkeypatch, port, b"t30781234567856494300\rt3554" + b"00" * 4 + b"\r")
        good, bad = findings(interface="slcan", channel=port.path)
    assert "the inverter is heard" in good and not port.frames
    assert 'dialect = "victron"' in bad and "another battery" in bad


def test_an_adapter_in_use_is_left_alone(link, plugged):
    port = plugged(CanPort())
    link(interface="slcan", channel=port.path).send(snapshot())
    wait_for(lambda: port.told)
    assert "a running packgate; stop" in findings(interface="slcan", channel=port.path)[1]


@pytest.mark.parametrize(
    "keys", [{"interface": "slcan", "channel": "/dev/absent"}, {"dialect": "srne", "port": "/dev/absent"}]
)
def test_a_missing_adapter_is_named(keys):
    assert "/dev/absent: it does not exist" in findings(**keys)[1]


@pytest.mark.parametrize(
    ("sent", "words"), [(ROUNDS["plain"][2], ""), (MODBUS_REQUEST, "asks in Modbus"), (b"", "asks nothing")]
)
def test_the_rs485_line_is_listened_to(monkeypatch, sent, words):
    with Rs485Inverter() as port:
        say_once_opened(monkeypatch, port, sent)
        good, bad = findings("easun", port=port.path)
    assert words in bad and bool(bad) == bool(words)
    assert ("0x63 at address 18" in good) == (not words)

import pytest

from gateway.model import Thresholds
from gateway.packs.driver import FrameError
from gateway.packs.seplos.v2 import SeplosV2
from gateway.packs.ydt1363 import Frame
from tests.support.recordings import recorded

# From bit 0 up; upper case is a protection.
EVENT_BITS = {
    0: "HARDWARE_FAULT HARDWARE_FAULT HARDWARE_FAULT hardware_fault cell_imbalance"
    " HARDWARE_FAULT HARDWARE_FAULT HARDWARE_FAULT",
    1: "cell_overvoltage CELL_OVERVOLTAGE cell_undervoltage CELL_UNDERVOLTAGE"
    " pack_overvoltage PACK_OVERVOLTAGE pack_undervoltage PACK_UNDERVOLTAGE",
    2: "charge_overtemperature CHARGE_OVERTEMPERATURE charge_undertemperature CHARGE_UNDERTEMPERATURE"
    " discharge_overtemperature DISCHARGE_OVERTEMPERATURE"
    " discharge_undertemperature DISCHARGE_UNDERTEMPERATURE",
    3: "ambient_overtemperature AMBIENT_OVERTEMPERATURE ambient_undertemperature AMBIENT_UNDERTEMPERATURE"
    " MOSFET_OVERTEMPERATURE mosfet_overtemperature - hardware_fault",
    4: "charge_overcurrent CHARGE_OVERCURRENT discharge_overcurrent DISCHARGE_OVERCURRENT"
    " DISCHARGE_OVERCURRENT SHORT_CIRCUIT DISCHARGE_OVERCURRENT SHORT_CIRCUIT",
    5: "PACK_OVERVOLTAGE - low_soc LOW_SOC CELL_UNDERVOLTAGE REVERSE_POLARITY HARDWARE_FAULT -",
    10: "HARDWARE_FAULT " * 8,
    11: "HARDWARE_FAULT " * 8,
    12: "- " * 8,
    13: "hardware_fault " * 5 + "- - -",
}


def ask(command, info, *, code=0, address=1):
    return SeplosV2().decode(Frame(0x20, 1, command).encode(), Frame(0x20, address, code, info).encode())[0]


def status(flags):
    return bytes([0, 1, 16, *[0] * 16, 6, *[0] * 8, 20, *flags])


@pytest.mark.parametrize(
    ("offset", "bit", "name"),
    [(o, bit, name) for o, names in EVENT_BITS.items() for bit, name in enumerate(names.split())],
)
def test_every_event_bit(offset, bit, name):
    flags = bytearray(20)
    flags[offset] = 1 << bit
    readings = [ask(0x44, status(flags))]
    if offset not in (10, 11):  # the summary has no broken-wire bytes
        readings.append(ask(0x5A, bytes(22) + flags[:6] + bytes([0, flags[12], flags[13], 0]), code=0x5A))
    for reading in readings:
        assert reading.warnings == ({name} if name.islower() else set())
        assert reading.only_sensor_failed == ((offset, bit) == (0, 1))
        assert reading.protections == ({name.lower()} if name.isupper() else set())


@pytest.mark.parametrize(
    "exchange",
    [
        {"command": 0x42, "info": status(bytes(20))},
        {"command": 0x44, "info": status(bytes(20)), "address": 2},
        {"command": 0x51, "info": bytes(32), "code": 0x5A},
        {"command": 0x5A, "info": bytes(32)},
    ],
)
def test_a_late_reply_to_something_else_is_not_taken(exchange):
    with pytest.raises(FrameError, match="mismatch"):
        ask(**exchange)


def test_text_from_a_pack_holds_no_control_characters():
    assert ask(0x51, b"a\nb\x1b[2J\xff  " + bytes(22)).model == "a?b?[2J?"


def test_recorded_parameters_become_thresholds():
    line, driver = recorded("seplos-v2", "v2-47-16s"), SeplosV2()
    (reading,) = driver.decode(driver.from_text(line["request"]), driver.from_text(line["response"]))
    assert reading.thresholds == Thresholds(3650, 2700, 57.6, 43.2, 150, 155, 55, -10, 55, -15)

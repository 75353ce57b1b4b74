"""Given a recording's values, the simulated pack sends the recording's bytes."""

from functools import partial

import pytest

from gateway.model import Alarm
from gateway.sim.healthy import healthy
from gateway.sim.wire import pylontech
from gateway.sim.wire.pace.over_ascii import PaceLinkBus, PaceRs232
from gateway.sim.wire.pace.over_modbus import PaceModbus
from gateway.sim.wire.pace.replies import Layout
from gateway.sim.wire.pylontech import PylontechStack
from gateway.sim.wire.seplos.v2 import SeplosV2Bus
from gateway.sim.wire.seplos.v3 import SeplosV3Linked, SeplosV3Pack
from tests.support.recordings import recorded


def modules(model, **options):
    return partial(PylontechStack, models=[model], **options)


def rs232(*layout):
    return partial(PaceRs232, layout=Layout(*layout))


def link(*layout):
    return partial(PaceLinkBus, layout=Layout(*layout))


def case(line_id, device, unknown=(), **values):
    """`unknown` are payload bytes that a Reading has no field for; `values` add to the recorded ones."""
    return line_id, device, set(unknown), values


OLD, OLD_LONG = modules(pylontech.US2000B_PLUS), modules(pylontech.US3000)
US2000C, US3000C, US5000 = map(modules, pylontech.NEW)
FLAG = [0]  # of unread changes, which means nothing
GROUP, PORT_V, COUNTERS = [1], [65, 66], range(67, 75)
PLACES = range(3, 28)  # which cell or sensor an alarm is about
OTHER_SETTINGS = [8, 9, *range(16, 20), *range(34, 38), *range(102, 116), 120, 121, 142, 144]  # than a POLO's
LIFETIME_AH = [8, 9]
SECOND_VOLTAGES = [73 * block + at for block in range(10) for at in (71, 72)]
PACE_PARAMETERS = "cell-ov cell-uv pack-ov pack-uv charge-oc discharge-oc oc2 short cell-ot cell-ut"
PACE_PARAMETERS += " mosfet-ot ambient balance sleep full limiter"


def extremes(highest_mv, lowest_mv, hottest_c, coldest_c):
    return {"cell_voltages_mv": (highest_mv, lowest_mv), "cell_temperatures_c": (hottest_c, coldest_c)}


CASES = {
    "seplos-v2": [
        case("v2-42-16s-discharging", SeplosV2Bus, [*GROUP, *PORT_V]),
        case("v2-42-15s-idle", SeplosV2Bus, [*GROUP, 63, 64]),
        case("v2-42-addr1-discharging", SeplosV2Bus, [*PORT_V, *COUNTERS]),
        case("v2-42-8s", SeplosV2Bus),
        case("v2-42-frost-addr15", SeplosV2Bus),
        case("v2-44-standby", SeplosV2Bus),
        case("v2-44-addr1-beside-master", SeplosV2Bus, current_a=-5),
        case("v2-44-15s-charging", SeplosV2Bus, GROUP, current_a=5, cells=15),
        case("v2-44-cell-ovp-balancing", SeplosV2Bus, PLACES, soc_pct=100),
        case("v2-44-frost", SeplosV2Bus, PLACES),
        case("v2-44-mosfet-short-lowsoc", SeplosV2Bus, PLACES),
        case("v2-51-zh26-blank", SeplosV2Bus),
        case("v2-4f-version", SeplosV2Bus),
        case("v2-92-rtn04", SeplosV2Bus),
        case("v2-5a-addr2-standby", SeplosV2Bus, **extremes(3296, 3293, 18.3, 17.5)),
        case("v2-5a-addr11-warnings", SeplosV2Bus, [21], **extremes(3407, 3404, 13.1, 11.2)),
        case("v2-5a-addr1-discharging", SeplosV2Bus, [21], **extremes(3272, 3267, 26.6, 25.2)),
        case("v2-47-16s", SeplosV2Bus, OTHER_SETTINGS),
    ],
    "seplos-v3": [
        case("v3-bus-pia-slave", SeplosV3Pack, [*LIFETIME_AH, *range(16, 28)]),
        case("v3-bus-pib-slave", SeplosV3Pack),
        case("v3-bus-pic-slave", SeplosV3Pack, current_a=66),
        case("v3-pia-17-registers", SeplosV3Pack, [*LIFETIME_AH, *range(16, 28)]),
        case("v3-pib-frost", SeplosV3Pack),
        case("v3-pic-standby", SeplosV3Pack),
        case("v3-pic-ovp-balancing", SeplosV3Pack, range(6)),
        case("v3-pic-many-alarms", SeplosV3Pack, range(6)),
        case("v3-pic-too-long", SeplosV3Pack),
        case("v3-via", SeplosV3Pack),
        case("v3-spa-whole", SeplosV3Pack, [*range(70, 94), *range(184, 198)]),
    ],
    "pylontech": [
        case("us2000-3-modules", OLD),
        case("us3000-4-modules", OLD_LONG),
        case("mixed-us3000-us2000", OLD_LONG),
        case("us2000bplus-analog", OLD),
        case("us2000bplus-alarms", OLD, current_a=2.1),
        case("us2000bplus-limits", OLD),
        case("us2000bplus-parameters", OLD),
        case("us2000bplus-identity", OLD),
        case("us2000bplus-firmware", OLD),
        case("us2000bplus-version", OLD),
        case("us2000c-low-soc", US2000C, FLAG),
        case("us2000c-parameters", US2000C),
        case("mixed-slave-alarms", US2000C, FLAG),
        case("mixed-slave-identity", US2000C),
        case("us3000c-analog", US3000C),
        case("us3000c-alarms", US3000C, current_a=-2),
        case("us3000c-limits", US3000C),
        case("us3000c-parameters", US3000C, FLAG),
        case("us3000c-identity", US3000C),
        case("us3000c-firmware", US3000C),
        case("us3000c-serial", US3000C),
        case("us5000-stack-analog", US5000),
        case("us5000-stack-limits", US5000),
        case("us5000-parameters", US5000),
        case("six-temperatures-analog", modules(pylontech.US5000, mosfet_sensor=True)),
        case("six-temperatures-alarms", modules(pylontech.US5000, mosfet_sensor=True)),
        case("clone-pace-analog", modules(pylontech.PACE_CLONE), remaining_ah=113.61, full_ah=314),
        case("clone-pace-limits-full", modules(pylontech.PACE_CLONE)),
        case("made-force-charge", OLD, force_charge_request=True),
        case("made-full-charge-request", OLD, full_charge_request=True),
    ],
    "pace": [
        case("pace-spec-rs232-analog", rs232()),
        case("pace-spec-rs485-analog", link()),
        case("pace-analog-tail0-discharging", rs232()),
        case("pace-status-tail0-discharging", rs232(), current_a=-2),
        case("pace-analog-tail1-p2", rs232((2,), 1)),
        case("pace-status-tail1-nonzero", rs232((2,), 1, b"\x11"), current_a=-2),
        case("pace-status-tail3", rs232((4,), 14, b"\x0f\x00\x40"), current_a=8),
        case("pace-analog-8-temps", rs232((4,), 14), [*range(66, 74), 75, 76]),
        case("pace-analog-all-3x15s-charging", rs232((2,), 1)),
        case("pace-analog-all-mixed-p", rs232((9, 3), 14), SECOND_VOLTAGES),
        case("pace-analog-all-full", rs232((2, 3), 1)),
        case("pace-analog-all-10-slots-placeholder", rs232((9,), 14), SECOND_VOLTAGES),
        case("pace-status-all-2packs-tail11", rs232((2,), 1, b"\x11"), current_a=-2),
        case("pace-status-forwarded", rs232((2,), 1, b"\x11")),
        case("pace-link-analog", link((2,), 1)),
        case("pace-link-status", link(), current_a=24),
        case("pace-link-probe", link()),
        case("pace-count-slave-rs232", rs232()),
        case("pace-version-sok", rs232()),
        case("pace-serial", rs232()),
        case("pace-capacity", rs232()),
        case("pace-history-end", rs232()),
        case("pace-unknown-command", rs232()),
        case("pace-made-status-overvoltage-balancing", rs232(), PLACES, soc_pct=100),
        *(case(f"pace-param-{name}", rs232()) for name in PACE_PARAMETERS.split()),
    ],
    "pace-modbus": [
        case("pace-modbus-summary", PaceModbus),
        case("pace-modbus-made-all-discharging", PaceModbus),
        case("pace-modbus-made-all-15s-charging", PaceModbus),
        case("pace-modbus-made-flags-full", PaceModbus, soc_pct=100),
        case("pace-modbus-made-flags-hot", PaceModbus),
        case("pace-modbus-made-identity", PaceModbus),
        case("pace-modbus-made-parameters", PaceModbus),
    ],
}


def on_the_wire(frame):
    return frame.encode() + b"\r" if frame.startswith("~") else bytes.fromhex(frame)


def head_and_payload(frame):
    if frame.startswith(b"~"):
        return frame[:13], bytes.fromhex(frame[13:-5].decode())
    return frame[:3], frame[3:-2]


def packs_of(line, values):
    reply = on_the_wire(line["response"])
    replier = int(reply[3:5], 16) if reply.startswith(b"~") else reply[0]
    values = ({"cells": 15} if line["protocol"] == "pylontech" else {}) | values
    packs = {replier: healthy(replier, **values)}
    for expected in line.get("expect", ()):
        alarms = {key: frozenset(map(Alarm, expected.get(key, ()))) for key in ("warnings", "protections")}
        packs[expected["address"]] = healthy(**(expected | alarms | values))
    return packs


@pytest.mark.parametrize(
    ("protocol", "line_id", "device", "unknown", "values"),
    [pytest.param(protocol, *one, id=one[0]) for protocol, cases in CASES.items() for one in cases],
)
def test_a_reply_is_the_recorded_one(protocol, line_id, device, unknown, values):
    line = recorded(protocol, line_id)
    [reply] = device(packs_of(line, values)).hear(on_the_wire(line["request"]))
    (head, payload), (real_head, real) = map(head_and_payload, (reply, on_the_wire(line["response"])))
    assert head == real_head
    assert {at for at, byte in enumerate(real) if payload[at] != byte} <= unknown
    assert unknown or reply == on_the_wire(line["response"])


def test_a_seplos_v3_master_sends_the_recorded_burst():
    real = []
    for sender in ("slave", "master"):
        for block in ("pia", "pib", "pic"):
            line = recorded("seplos-v3", f"v3-bus-{block}-{sender}")
            real += [bytes.fromhex(line["request"])] * (sender == "slave") + [bytes.fromhex(line["response"])]
    sent = [frame for _, frame in SeplosV3Linked({1: healthy(1), 2: healthy(2)}).round()]
    assert [(frame[:3], len(frame)) for frame in sent] == [(frame[:3], len(frame)) for frame in real]
    assert sent[:6:2] == real[:6:2]

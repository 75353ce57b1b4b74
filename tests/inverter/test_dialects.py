from struct import pack

import pytest
from hypothesis import example, given
from hypothesis import settings as hypothesis_settings
from hypothesis import strategies as st

from gateway.inverter.content.values import plain_report
from tests.inverter.stacks import DESCRIBED, USUAL, burst, database, decoded, lost, raised, settings, snapshot
from tests.support.recordings import cases

OUR_NAME = {
    "pylontech": "pylontech",
    "pylontech-extended": "pylontech-v2",
    "sma": "sma",
    "victron": "victron",
}
# What names the battery, and so is ours to choose, and what is left out on purpose.
OWN_WORDS = {
    "pylontech-v2": {0x35F, 0x377},  # that battery's 0x377 contradicts its own 0x371
    "sma": {0x35E, 0x35F},
    "victron": {0x35E, 0x35F, 0x370, 0x371, 0x374, 0x375, 0x376, 0x377, 0x35B, 0x378, 0x382},
}
# Where one battery departs from the documents: the bytes that still count.
DEPARTURES = {
    ("pylontech-us5000-sma-style", 0x355): 4,  # a fine SOC of zero, which an SMA would take for empty
    ("pylontech-us5000-sma-style", 0x35A): 0,  # "no change" in place of "clear"
    ("seplos-victron-mode", 0x356): 6,  # an undocumented last field
    ("byd-lvs-victron", 0x355): 4,
    ("byd-lvs-victron", 0x35A): 3,  # it calls the reserved pairs clear too
}


def frames_of(texts):
    return {int(text[:3], 16): bytes.fromhex(text[4:]) for text in texts}


@pytest.mark.parametrize(
    "line", cases("inverter-can", where=lambda line: line["dialect"] in OUR_NAME and line["frames"][0] > "31")
)
def test_real_bursts_are_reproduced_from_their_values(line):
    dialect, real, values = OUR_NAME[line["dialect"]], frames_of(line["frames"]), dict(line["expect"])
    values["soc_pct"] = values.get("soc_fine_pct", values.get("soc_pct", 0))
    values["capacity_ah"] = values.get("installed_capacity_ah", values.get("capacity_ah", 100))
    values["module_count"] = values.get("module_count", values.get("modules_online", 1))
    for end in ("min", "max"):
        values.setdefault(f"cell_{end}_temperature_c", values.get(f"cell_{end}_temperature_k", 273) - 273)
    sent = burst(dialect, snapshot(places=((2, 6), (2, 4), (1, 4), (2, 2)), **values))

    for can_id in real.keys() - OWN_WORDS.get(dialect, set()):
        size = DEPARTURES.get((line["id"], can_id), 8)
        ours = sent[can_id].ljust(len(real[can_id]), b"\0") if dialect == "victron" else sent[can_id]
        assert ours[:size].hex() == real[can_id][:size].hex(), hex(can_id)
    if dialect == "pylontech":
        assert [can_id for can_id in sent if can_id in real] == list(real)


@pytest.mark.parametrize("line", cases("inverter-can", where=lambda line: line["dialect"] in OUR_NAME))
def test_the_dbc_files_read_real_batteries(line):
    dialect, checked = OUR_NAME[line["dialect"]], 0
    for can_id, data in frames_of(line["frames"]).items():
        if can_id in {message.frame_id for message in database(dialect).messages}:
            for name, value in database(dialect).decode_message(can_id, data).items():
                if name in line["expect"]:
                    assert value == pytest.approx(float(line["expect"][name])), name
                    checked += 1
    assert checked >= 4 or "inverter_id" in line["expect"]


# The usual stack with a warning of cold, laid out here without the encoders' tables or the DBC files.
LIMITS, MEASURED = {0x351: pack("<4H", 552, 1500, 2000, 480)}, {0x356: pack("<3h", 5231, -425, -35)}
COLD_WARNING, LINK_WARNING, BOTH_ENABLED = 1 << 20, 1 << 27, 0b1100_0000
ALL_CLEAR = 0x02AAAAAA  # thirteen pairs of bits: 10 is clear, and 01 raised
PYLONTECH = LIMITS | MEASURED | {0x355: pack("<2H", 57, 99), 0x359: pack("<IB2s", COLD_WARNING, 3, b"PN")}
PYLONTECH |= {0x35C: pack("<H", BOTH_ENABLED), 0x35E: b"PYLON   "}
SMA = LIMITS | MEASURED | {0x355: pack("<3H", 57, 99, 5700)}
SMA |= {0x35A: pack("<2I", ALL_CLEAR, ALL_CLEAR ^ 0b11 << 8)}
LAID_OUT = {
    "pylontech": PYLONTECH,
    "deye": PYLONTECH,
    "sma": SMA,
    "victron": SMA | {0x373: pack("<4H", 3262, 3281, 273 - 5, 273 - 2), 0x379: pack("<H", 300)},
    "luxpower": {
        **LIMITS,
        0x355: pack("<4H", 57, 99, 3281, 3262),
        0x356: pack("<4h", 5231, -425, -20, -50),
        0x359: pack("<IBHx", COLD_WARNING, 3, 300),
        0x35C: pack("<2H4x", BOTH_ENABLED, 42),
    },
    "growatt": {
        0x311: pack(">4H", 552, 1500, 2000, 0x0163),  # in parallel, both enabled, discharging
        0x313: pack(">3h2B", 5231, -425, -20, 57, 99),
        0x314: pack(">4H", 17100, 30000, 3281 - 3262, 42),
    },
}


@pytest.mark.parametrize(("dialect", "expected"), LAID_OUT.items(), ids=list(LAID_OUT))
def test_a_cold_stack_is_sent_byte_for_byte(dialect, expected):
    sent = burst(dialect, snapshot(warnings=["discharge_undertemperature"]))
    assert {can_id: sent[can_id] for can_id in expected} == expected


def test_lost_packs_are_sent_byte_for_byte():
    sent = burst("pylontech", lost())
    assert (sent[0x351], sent[0x35C]) == (pack("<4H", 552, 0, 0, 480), bytes(2))
    assert sent[0x359] == pack("<IB2s", LINK_WARNING, 3, b"PN")


def amounts(lowest, highest):
    return st.floats(lowest, highest) | st.sampled_from([lowest, highest])


VALUES = st.fixed_dictionaries(
    {
        "charge_voltage_limit_v": amounts(10, 117),
        "discharge_voltage_limit_v": amounts(10, 117),
        "charge_current_limit_a": amounts(0, 200) | amounts(0, 16 * 314 * 3),
        "discharge_current_limit_a": amounts(0, 200) | amounts(0, 16 * 314 * 3),
        "soc_pct": amounts(-5, 105),
        "soh_pct": amounts(1, 130),
        "voltage_v": amounts(0, 400),
        "current_a": amounts(-200, 200) | amounts(-16 * 314, 16 * 314),
        "temperature_c": amounts(-40, 120),
        "cell_max_temperature_c": amounts(-40, 120),
        "cell_min_temperature_c": amounts(-40, 120),
        "cell_max_mv": st.integers(3300, 5000),
        "cell_min_mv": st.integers(0, 3300),
        "module_count": st.integers(1, 16),
        "capacity_ah": amounts(5, 16 * 314) | amounts(5, 100_000),
        "cycles": st.integers(0, 100_000),
        "force_charge": st.booleans(),
        "full_charge_request": st.booleans(),
    }
)
LARGEST = {"module_count": 16, "capacity_ah": 5024, "current_a": -5024, "soc_pct": 50, "cycles": 70_000}
LARGEST |= {"charge_current_limit_a": 5024, "discharge_current_limit_a": 5024}
SMA_RANGES = {"charge_voltage_limit_v": (41, 63), "discharge_voltage_limit_v": (41, 48)}
SMA_RANGES |= {"charge_current_limit_a": (0, 1200), "discharge_current_limit_a": (0, 1200)}


@pytest.mark.parametrize("dialect", DESCRIBED)
@hypothesis_settings(max_examples=60)
@given(values=VALUES)
@example(values=USUAL | LARGEST | {"force_charge": False, "full_charge_request": False})
def test_cantools_returns_the_values_that_went_in(dialect, values):
    frames = burst(dialect, snapshot(**values))
    assert set(frames) == {message.frame_id for message in database(dialect).messages}
    read = decoded(dialect, frames)
    soc_pct = min(max(values["soc_pct"], 0), 100)
    expected = values | {
        "soc_pct": soc_pct,
        "soc_fine_pct": soc_pct,
        "soh_pct": min(values["soh_pct"], 100),
    }
    expected |= {"installed_capacity_ah": values["capacity_ah"], "modules_online": values["module_count"]}
    expected |= {"cell_count": min(16 * values["module_count"], 254)}
    expected |= {"remaining_ah": min(values["capacity_ah"], 655.35) * soc_pct / 100}
    charging, discharging = (read[f"{way}_current_limit_a"] > 0 for way in ("charge", "discharge"))
    expected |= dict.fromkeys(("charge_enabled", "charge_on"), charging)
    expected |= dict.fromkeys(("discharge_enabled", "discharge_on"), discharging)
    expected |= dict.fromkeys(("force_charge_1", "force_charge_2"), charging and values["force_charge"])
    expected |= {"charge_request": 255 * expected["force_charge_1"]}
    expected |= {"full_charge_request": charging and values["full_charge_request"]}

    signals = [s for message in database(dialect).messages for s in message.signals if s.name in expected]
    assert len(signals) >= 10
    for signal in signals:
        name, step = signal.name, signal.scale
        lowest, highest = signal.minimum + step * signal.is_signed, signal.maximum
        lowest, highest = SMA_RANGES[name] if dialect == "sma" and name in SMA_RANGES else (lowest, highest)
        error = read[name] - min(max(expected[name], lowest), highest)
        below, above = (step / 2, step / 2)
        if "limit" in name:
            below, above = (0, step) if name == "discharge_voltage_limit_v" else (step, 0)
        assert -below - 1e-6 <= error <= above + 1e-6, name


@pytest.mark.parametrize("dialect", DESCRIBED)
def test_float_error_does_not_cost_a_step(dialect):
    read = decoded(
        dialect, burst(dialect, snapshot(charge_voltage_limit_v=55.199999999, charge_current_limit_a=0.7 * 3))
    )
    assert (read["charge_voltage_limit_v"], read["charge_current_limit_a"]) == pytest.approx((55.2, 2.1))


@pytest.mark.parametrize(
    ("alarm", "pylontech", "pairs", "growatt"),
    [
        ("cell_overvoltage", "overvoltage", "overvoltage", "cell_overvoltage"),
        ("pack_overvoltage", "overvoltage", "overvoltage", "pack_overvoltage"),
        ("cell_undervoltage", "undervoltage", "undervoltage", "cell_undervoltage"),
        ("pack_undervoltage", "undervoltage", "undervoltage", "pack_undervoltage"),
        ("charge_overcurrent", "charge_overcurrent", "charge_overcurrent", "charge_overcurrent"),
        ("discharge_overcurrent", "discharge_overcurrent", "discharge_overcurrent", "discharge_overcurrent"),
        ("short_circuit", "discharge_overcurrent", "discharge_overcurrent short_circuit", "short_circuit"),
        ("charge_overtemperature", "overtemperature", "charge_overtemperature", "charge_overtemperature"),
        ("charge_undertemperature", "undertemperature", "charge_undertemperature", "charge_undertemperature"),
        ("discharge_overtemperature", "overtemperature", "overtemperature", "discharge_overtemperature"),
        ("discharge_undertemperature", "undertemperature", "undertemperature", "discharge_undertemperature"),
        ("ambient_overtemperature", "overtemperature", "overtemperature", "discharge_overtemperature"),
        ("ambient_undertemperature", "undertemperature", "undertemperature", "discharge_undertemperature"),
        ("mosfet_overtemperature", "overtemperature", "overtemperature", "discharge_overtemperature"),
        ("cell_imbalance", "", "cell_imbalance", "cell_imbalance"),
        ("hardware_fault", "system_error", "internal", "system_error"),
        ("reverse_polarity", "system_error", "internal", "system_error"),
        ("low_soc", "", "", ""),
    ],
)
def test_each_alarm_has_its_bit_at_its_level(alarm, pylontech, pairs, growatt):
    for dialect, names in {
        "pylontech": pylontech,
        "luxpower": pylontech,
        "sma": pairs,
        "growatt": growatt,
    }.items():
        read = decoded(dialect, burst(dialect, snapshot(protections=[alarm])))
        assert (raised(read, "protection"), raised(read, "warning")) == (set(names.split()), set())
        read = decoded(dialect, burst(dialect, snapshot(warnings=[alarm])))
        warned = {"system_error": "", "short_circuit": "discharge_overcurrent"}.get(names, names)
        assert (raised(read, "protection"), raised(read, "warning")) == (set(), set(warned.split()))


def test_a_victron_sees_nothing_of_a_pylontech():
    frames = burst("victron", snapshot())
    assert not frames.keys() & {0x359, 0x35C, 0x382}
    assert not any(b"PYLON" in data.upper() for data in frames.values())


def test_an_sma_gets_only_its_own_frames_and_marks_for_what_is_unknown():
    frames = burst("sma", snapshot(temperature_c=None, soh_pct=None))
    assert set(frames) == {0x351, 0x355, 0x356, 0x35A, 0x35E, 0x35F}
    assert (frames[0x355][2:4], frames[0x356][4:]) == (b"\xff\xff", b"\x00\x80")


@pytest.mark.parametrize("dialect", ["pylontech-v2", "luxpower", "growatt"])
def test_unknown_temperatures_are_not_sent_as_frost(dialect):
    unknown = dict.fromkeys(("temperature_c", "cell_max_temperature_c", "cell_min_temperature_c"))
    read = decoded(dialect, burst(dialect, snapshot(**unknown)))
    assert {value for name, value in read.items() if name in unknown} == {25}


def test_extremes_are_located():
    shown = snapshot(places=((3, 16), (2, 4), (1, 2), (3, 1)), module_count=3)
    assert [burst("pylontech-v2", shown)[can_id] for can_id in (0x371, 0x374)] == [
        bytes([2, 1, 1, 3, 16, 3, 4, 2]),
        b"0204\0\0\0\0",
    ]
    assert burst("victron", shown)[0x375] == b"P3 #16\0\0"
    assert burst("growatt", shown)[0x319][5:7] == bytes([48, 20])


def test_a_sol_ark_is_not_told_of_a_critical_error_for_one_missing_pack():
    def warnings(dialect, shown):
        return raised(decoded(dialect, burst(dialect, shown)), "warning")

    one_missing = snapshot(state={"packs_missing": 1})
    assert warnings("deye", one_missing) == warnings("sol-ark", lost()) == {"communication"}
    assert (
        warnings("sol-ark", one_missing) == warnings("sol-ark", lost(discharge_current_limit_a=20)) == set()
    )


def test_a_sol_ark_can_have_its_voltage_in_tenths():
    frames = settings("sol-ark", voltage_in_tenths=True).make.frames.burst(plain_report(snapshot()))
    assert frames[0x356][:2] == (523).to_bytes(2, "little")

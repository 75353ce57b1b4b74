"""The server as pysunspec2's client sees it, with that library's own model definitions."""

import struct

import pytest
from sunspec2.device import get_model_def
from sunspec2.modbus.client import SunSpecModbusClientDeviceTCP

from gateway import __version__
from gateway.model import Alarm
from gateway.outputs import serving
from gateway.outputs.modbus import battery, sunspec
from gateway.outputs.modbus.output import ModbusOutput
from gateway.outputs.modbus.settings import ModbusSettings
from gateway.sim.broker import LOOPBACK
from tests.outputs.serving import Served, connect
from tests.support.bench import Bench, cells

REFERENCE = {model: {p["name"]: p for p in get_model_def(model)["group"]["points"]} for model in (1, 802)}


@pytest.fixture
def modbus(monkeypatch):
    monkeypatch.setattr(serving, "STALLED_AFTER_S", 600)
    with Served(Bench(16), ModbusOutput, ModbusSettings) as served:
        yield served


def scan(modbus):
    device = SunSpecModbusClientDeviceTCP(slave_id=1, ipaddr=LOOPBACK, ipport=modbus.port, timeout=60)
    device.scan()
    device.close()
    assert (device.base_addr, [model.model_id for model in device.model_list]) == (40000, [1, 802])
    return {name: point.cvalue for model in device.model_list for name, point in model.points.items()}


def symbol(point, name):
    return next(each["value"] for each in REFERENCE[802][point]["symbols"] if each["name"] == name)


def events(values):
    return {each["name"] for each in REFERENCE[802]["Evt1"]["symbols"] if values["Evt1"] >> each["value"] & 1}


def holds(values, **expected):
    assert {name: values[name] for name in expected} == pytest.approx(expected)


def exchange(modbus, unit, pdu):
    with connect(modbus.port) as client:
        client.sendall(struct.pack(">HHHB", 9, 0, len(pdu) + 1, unit) + pdu)
        reply = client.recv(300)
    assert (reply[:2], reply[6]) == (b"\0\x09", unit)
    return reply[7:]


@pytest.mark.parametrize("model", REFERENCE)
def test_the_layout_is_the_published_one(model):
    published = list(REFERENCE[model].values())[2:]
    for ours, theirs in zip(sunspec.MODELS[model], published, strict=True):
        assert (ours.name, struct.calcsize(ours.code)) == (theirs["name"], 2 * theirs["size"])
        assert (ours.code == "h") == (theirs["type"] in ("int16", "sunssf", "pad"))
        assert ours.scale == theirs.get("sf")


def test_pysunspec2_reads_the_stack(modbus):
    for address in range(16):
        modbus.bench.set(address, current_a=10.0, soc_pct=62.5)
    modbus.bench.set(3, current_a=10.0, soc_pct=62.5, cell_voltages_mv=cells(3380))
    modbus.bench.set(8, current_a=10.0, soc_pct=62.5, cell_voltages_mv=cells(3220))
    modbus.publish()
    values = scan(modbus)
    holds(values, Mn="packgate", Md="Seplos POLO 51.2 V 100 Ah", Vr=__version__, DA=1)
    holds(values, V=52.8, A=-160, W=-8450, SoC=62.5, DoD=37.5, SoH=100, NCyc=12, AHRtg=1600, WHRtg=81920)
    holds(values, VMax=55.2, VMin=48, AChaMax=800, ADisChaMax=800, WChaRteMax=40960)
    holds(values, CellVMax=3.38, CellVMaxStr=4, CellVMin=3.22, CellVMinStr=9, CellVAvg=3.3, Evt1=0)
    holds(values, ChaSt=symbol("ChaSt", "CHARGING"), State=symbol("State", "CONNECTED"))
    holds(values, Typ=symbol("Typ", "LITHIUM_ION"), LocRemCtl=symbol("LocRemCtl", "LOCAL"))


def test_every_mandatory_point_has_a_value(modbus):
    modbus.publish()
    values = scan(modbus)
    points = [point for model in REFERENCE.values() for point in model.values()]
    assert [p["name"] for p in points if p.get("mandatory") == "M" and values[p["name"]] is None] == []
    holds(values, SetOp=symbol("SetOp", "CONNECT"), SetInvState=symbol("SetInvState", "INVERTER_STARTED"))


def test_the_largest_stack_fits_and_discharge_is_positive():
    bench = Bench(0, capacity_ah=314)
    for address in range(16):
        bench.set(address, capacity_ah=314, current_a=-200.0)
    with Served(bench, ModbusOutput, ModbusSettings) as modbus:
        modbus.publish()
        values = scan(modbus)
    holds(values, AHRtg=5024, WHRtg=257230, A=3200, W=168960, ChaSt=symbol("ChaSt", "DISCHARGING"))


@pytest.mark.parametrize(
    ("name", "value", "address", "register"),
    [
        ("A", 9e3, 40114, 0x7FFF),
        ("A", -9e3, 40114, 0x8001),
        ("AChaMax", 9e3, 40115, 0xFFFE),
        ("DoD", -1, 40082, 0),
    ],
)
def test_a_value_out_of_range_saturates_short_of_not_implemented(name, value, address, register):
    assert sunspec.registers({name: value})[address - sunspec.BASE] == register


def test_a_long_name_is_cut_between_characters():
    image = struct.pack(">16H", *sunspec.registers({"Md": "x" + "ä" * 40})[20:36])
    assert image.decode() == "x" + "ä" * 15 + "\0"


@pytest.mark.parametrize("cause", ["no reading yet", "silent packs", "stalled gateway"])
def test_unknown_is_not_implemented_and_allows_no_current(modbus, monkeypatch, cause):
    if cause != "no reading yet":
        modbus.publish()
    if cause == "silent packs":
        modbus.bench.packs.clear()
        modbus.publish(15)
    if cause == "stalled gateway":
        monkeypatch.setattr(serving, "STALLED_AFTER_S", 0)
    values = scan(modbus)
    assert [values[name] for name in ("V", "A", "W", "SoC", "CellVMax", "ChaSt")] == [None] * 6
    state = symbol("State", "INITIALIZING" if cause == "no reading yet" else "FAULT")
    holds(values, AChaMax=0, ADisChaMax=0, State=state)
    assert events(values) == {"COMMUNICATION_ERROR"}


def test_one_pack_warns_and_only_the_whole_stack_alarms(modbus):
    tripped = {"cell_voltages_mv": cells(3660), "protections": frozenset({Alarm.CELL_OVERVOLTAGE})}
    modbus.bench.set(0, **tripped)
    modbus.publish()
    assert events(scan(modbus)) == {"OVER_VOLT_WARNING"}
    for address in range(16):
        modbus.bench.set(address, **tripped)
    modbus.publish()
    assert events(scan(modbus)) == {"OVER_VOLT_ALARM"}


@pytest.mark.parametrize(
    ("part", "event"),
    [
        ("overtemperature", "OVER_TEMP"),
        ("undertemperature", "UNDER_TEMP"),
        ("^charge_overcurrent", "OVER_CHARGE_CURRENT"),
        ("discharge_overcurrent", "OVER_DISCHARGE_CURRENT"),
        ("overvoltage", "OVER_VOLT"),
        ("undervoltage", "UNDER_VOLT"),
        ("low_soc", "UNDER_SOC_MIN"),
    ],
)
def test_alarms_land_on_the_published_bits(part, event):
    bits = {battery.EVENT_BITS[alarm] for alarm in Alarm if part in f"^{alarm}"}
    assert bits == {(symbol("Evt1", f"{event}_ALARM"), symbol("Evt1", f"{event}_WARNING"))}


@pytest.mark.parametrize(
    "request_hex",
    [
        "05 9cb8 ff00",  # write a coil
        "06 9cb8 0002",  # SetOp = disconnect
        "10 9cb8 0001 02 0002",
        "16 9cb8 0000 0002",  # mask write
        "17 9c40 0001 9cb8 0001 02 0002",  # read and write
        "15 09 06 0001 0000 0001 0002",  # write a file record
        "08 0004 0000",  # force listen-only mode
    ],
)
def test_every_write_is_refused(modbus, request_hex):
    pdu = bytes.fromhex(request_hex)
    assert exchange(modbus, 1, pdu) == bytes([pdu[0] | 0x80, 1])
    assert exchange(modbus, 1, bytes.fromhex("03 9cb8 0001")) == bytes.fromhex("03 02 0001")


@pytest.mark.parametrize(
    ("unit", "function", "address", "count", "reply_hex"),
    [
        (1, 4, 40000, 2, "04 04 53756e53"),
        (1, 3, 40134, 2, "03 04 ffff 0000"),
        (1, 3, 40135, 2, "83 02"),
        (1, 3, 39999, 2, "83 02"),
        (1, 3, 40000, 126, "83 03"),
        (0, 3, 40000, 2, "03 04 53756e53"),
        (255, 4, 40000, 2, "04 04 53756e53"),
        (255, 3, 40135, 2, "83 02"),
        (126, 3, 40135, 2, "83 0b"),
        (2, 3, 40000, 2, "83 0b"),
    ],
)
def test_only_our_units_and_only_the_map(modbus, unit, function, address, count, reply_hex):
    assert exchange(modbus, unit, struct.pack(">BHH", function, address, count)) == bytes.fromhex(reply_hex)

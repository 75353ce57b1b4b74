"""The answers of a Pylontech battery on RS485: the system commands, and the stack as one module."""

from functools import partial

from gateway.control.profile import Profile, Watch
from gateway.inverter.content.dialects import FAULT, OVERLOAD, VERSION
from gateway.inverter.content.layout import Field, Layout, Masks, bits, encode, number, saturated
from gateway.inverter.content.values import NEUTRAL_C, Flag, Report, Spot, Trouble, down, up
from gateway.inverter.settings import InverterSettings
from gateway.model import Alarm
from gateway.packs.ydt1363 import Frame

PROTOCOL_VERSION = 0x20
SYSTEM_COMMANDS, SYSTEM_ADDRESSES = range(0x60, 0x64), (0x02, 0x12)
LIMIT_COMMANDS = {0x63, 0x92}
WRITE_COMMANDS = {0x64, 0x94, 0x95}  # they switch packs off or override limits
_ALL_MODULES = b"\xff"
_FLAG = b"\x11"
_MASTER = 2  # locators count from its address
_NAME, _SERIAL = b"packgate\0\0", b"PACKGATE00000001"

_u16 = partial(saturated, ">H")
_HOT = {Alarm.CHARGE_OVERTEMPERATURE, Alarm.DISCHARGE_OVERTEMPERATURE}
_COLD = {Alarm.CHARGE_UNDERTEMPERATURE, Alarm.DISCHARGE_UNDERTEMPERATURE}
_ALARMS: Masks = {
    0x8000: {Alarm.PACK_OVERVOLTAGE},
    0x4000: {Alarm.PACK_UNDERVOLTAGE},
    0x2000: {Alarm.CELL_OVERVOLTAGE},
    0x1000: {Alarm.CELL_UNDERVOLTAGE},
    0x0800: _HOT,
    0x0400: _COLD,
    0x0200: {Alarm.MOSFET_OVERTEMPERATURE},
    0x0040: {Alarm.CHARGE_OVERCURRENT},
    0x0020: OVERLOAD,
}
_REQUESTS: Masks = {0x80: {Flag.CHARGE_ALLOWED}, 0x40: {Flag.DISCHARGE_ALLOWED}}
_CHARGE_V, _DISCHARGE_V = number(">H", "charge_v", 1000, down), number(">H", "discharge_v", 1000, up)
_CHARGE_A, _DISCHARGE_A = number(">h", "charge_a", 10), number(">h", "discharge_a", 10)
_NEGATIVE_DISCHARGE_A = number(">h", "discharge_a", -10)
_VOLTAGE = number(">H", "voltage_v", 1000)


def _temperature(value_c: float) -> bytes:
    return _u16(round(value_c * 10) + 2731)


def _mean_c(report: Report) -> float:
    return NEUTRAL_C if report.temperature_c is None else report.temperature_c


def _locator(spot: Spot) -> bytes:
    return _u16(_MASTER + max(spot.position - 1, 0))


def _temperatures(mean_c: float, hottest: Spot, coldest: Spot) -> bytes:
    return _temperature(mean_c) + b"".join(_temperature(s.value) + _locator(s) for s in (hottest, coldest))


def _spots(report: Report, name: str) -> list[Spot]:
    """A value of each pack that is online and has it."""
    values = ((getattr(pack.reading, name) if pack.online else None) for pack in report.packs)
    return [Spot(value, position=place) for place, value in enumerate(values, 1) if value is not None]


def _sensors(name: str) -> Field:
    """Packs without such a sensor get the cells' values: inverters are not known to take 'unknown'."""

    def field(report: Report) -> bytes:
        if not (spots := _spots(report, name)):
            return _cell_temperatures(report)
        hottest, coldest = (pick(spots, key=lambda spot: spot.value) for pick in (max, min))
        return _temperatures(sum(spot.value for spot in spots) / len(spots), hottest, coldest)

    return field


def _cell_temperatures(report: Report) -> bytes:
    return _temperatures(_mean_c(report), report.hottest_c, report.coldest_c)


def _most_cycles(report: Report) -> float:
    return max((spot.value for spot in _spots(report, "cycles")), default=report.cycles or 0)


def _worst_health_pct(report: Report) -> float:
    return min([report.soh_pct or 100, *(spot.value for spot in _spots(report, "soh_pct") if spot.value)])


def _cells(report: Report) -> bytes:
    """Those of the pack with the highest cell, with the stack's lowest in place of its own."""
    highest, lowest = round(report.highest_mv.value), round(report.lowest_mv.value)
    listed = next((p.reading.cell_voltages_mv for p in report.packs if p.id == report.highest_mv.pack), None)
    cells_mv = list(listed or [(highest + lowest) // 2] * report.cells_per_pack)
    by_voltage = sorted(range(len(cells_mv)), key=cells_mv.__getitem__)
    cells_mv[by_voltage[0]], cells_mv[by_voltage[-1]] = lowest, highest
    return bytes([len(cells_mv)]) + b"".join(map(_u16, cells_mv))


def _module_temperatures(report: Report) -> bytes:
    """The board's, then four of the cells."""
    mean_c = _mean_c(report)
    board_c = max((spot.value for spot in _spots(report, "ambient_temperature_c")), default=mean_c)
    values_c = (board_c, report.hottest_c.value, mean_c, mean_c, report.coldest_c.value)
    return bytes([len(values_c)]) + b"".join(map(_temperature, values_c))


def _capacities(report: Report) -> bytes:
    full_mah = min(round(report.capacity_ah * 1000), 0xFFFFFF)
    remaining_mah, cycles = round(full_mah * report.soc_pct / 100), _u16(report.cycles or 0)
    if full_mah <= 0xFFFF:
        return _u16(remaining_mah) + b"\x02" + _u16(full_mah) + cycles
    return b"\xff\xff\x04\xff\xff" + cycles + remaining_mah.to_bytes(3) + full_mah.to_bytes(3)


def _module_alarms(report: Report) -> bytes:
    """A code for each value: 01 below its limit, 02 above, F0 faulty. Every one counts as a protection."""

    def code(below: set[Alarm], above: set[Alarm]) -> int:
        return 2 if report.protections & above else 1 if report.protections & below else 0

    cells = bytearray(report.cells_per_pack)
    cells[0] = code(set(), {Alarm.CELL_OVERVOLTAGE})
    cells[-1] = code({Alarm.CELL_UNDERVOLTAGE}, set())
    board = 0xF0 if report.protections & FAULT else code(set(), {Alarm.MOSFET_OVERTEMPERATURE})
    temperatures = (board, code(set(), _HOT), 0, 0, code(_COLD, set()))
    voltage = code({Alarm.PACK_UNDERVOLTAGE}, {Alarm.PACK_OVERVOLTAGE})
    currents = code(set(), {Alarm.CHARGE_OVERCURRENT}), code(set(), OVERLOAD)
    return bytes([len(cells), *cells, len(temperatures), *temperatures, currents[0], voltage, currents[1]])


_MODULE_STATUS: Layout = (
    bits(
        "B",
        "protections",
        {
            0x80: {Alarm.PACK_UNDERVOLTAGE},
            0x40: {Alarm.CHARGE_OVERTEMPERATURE},
            0x20: {Alarm.DISCHARGE_OVERTEMPERATURE},
            0x10: OVERLOAD,
            0x04: {Alarm.CHARGE_OVERCURRENT},
            0x02: {Alarm.CELL_UNDERVOLTAGE},
            0x01: {Alarm.PACK_OVERVOLTAGE},
        },
    ),
    bits("B", "flags", {0x04: {Flag.DISCHARGE_ALLOWED}, 0x02: {Flag.CHARGE_ALLOWED}}, idle=0x08),
    bits("B", "flags", {0x80: {Flag.CHARGING}, 0x40: {Flag.DISCHARGING}}),
    bytes(2),
)
_SYSTEM: dict[int, Layout] = {
    0x60: (_NAME, b"Pylon".ljust(20, b"\0"), VERSION, b"\x01", _SERIAL),
    0x61: (
        _VOLTAGE,
        number(">h", "current_a", 100),
        number("B", "soc_pct"),
        number(">H", "cycles"),
        number(">H", _most_cycles),
        number("B", "soh_pct", unknown=100),
        number("B", _worst_health_pct),
        number(">H", "highest_mv.value"),
        lambda report: _locator(report.highest_mv),
        number(">H", "lowest_mv.value"),
        lambda report: _locator(report.lowest_mv),
        _cell_temperatures,
        _sensors("mosfet_temperature_c"),
        _sensors("ambient_temperature_c"),
    ),
    0x62: (
        bits(">H", "warnings", {**_ALARMS, 0x0100: {Alarm.CELL_IMBALANCE}, 0x0010: {Trouble.PACK_MISSING}}),
        bits(">H", "protections", {**_ALARMS, 0x0008: FAULT}),
    ),
    0x63: (
        *(_CHARGE_V, _DISCHARGE_V, _CHARGE_A, _DISCHARGE_A),
        bits("B", "flags", {**_REQUESTS, 0x20: {Flag.FORCE_CHARGE}, 0x10: {Flag.FULL_CHARGE}}),
    ),
}


def _thresholds(profile: Profile) -> Layout:
    """Where the gateway stops. The voltages and currents are the present limits, in case they are used so."""
    high_mv, low_mv = (
        _u16(round(profile.stop(w) or 0)) for w in (Watch.HIGHEST_CELL_MV, Watch.LOWEST_CELL_MV)
    )
    hot_c, cold_c = profile.stop(Watch.HOTTEST_CELL_C), profile.stop(Watch.COLDEST_CELL_C)
    range_c = _temperature(60 if hot_c is None else hot_c) + _temperature(-10 if cold_c is None else cold_c)
    return (
        *(_FLAG, high_mv, low_mv, low_mv, range_c, _CHARGE_A),
        *(_CHARGE_V, _DISCHARGE_V, _DISCHARGE_V, range_c, _NEGATIVE_DISCHARGE_A),
    )


def is_asked(settings: InverterSettings, request: Frame) -> bool:
    """Only one address answers as a module, or a Voltronic might count several batteries."""
    is_system = request.code in SYSTEM_COMMANDS and request.address in SYSTEM_ADDRESSES
    return is_system or request.address == settings.address


class Battery:
    """Requests in, replies out."""

    def __init__(self, settings: InverterSettings, profile: Profile) -> None:
        self._settings = settings
        address = bytes([settings.address])
        discharge_a = _DISCHARGE_A if settings.positive_discharge_limit else _NEGATIVE_DISCHARGE_A
        requests = bits("B", "flags", {**_REQUESTS, 0x30: {Flag.FORCE_CHARGE}, 0x08: {Flag.FULL_CHARGE}})
        values = (_cells, _module_temperatures, number(">h", "current_a", 10), _VOLTAGE, _capacities)
        self._layouts: dict[int, Layout] = _SYSTEM | {
            0x42: (_FLAG, address, *values),
            0x44: (_FLAG, address, _module_alarms, *_MODULE_STATUS),
            0x47: _thresholds(profile),
            0x4F: (),
            0x51: (_NAME, VERSION, b"Pylon".ljust(20, b"-")),
            0x92: (address, _CHARGE_V, _DISCHARGE_V, _CHARGE_A, discharge_a, requests),
            0x93: (address, _SERIAL),
        }

    def knows(self, request: Frame) -> bool:
        return request.code in self._layouts

    def answer(self, request: Frame, report: Report) -> bytes | None:
        """Silence for an unknown command too: one charger reads even a refusal as data."""
        if not (self.knows(request) and is_asked(self._settings, request)):
            return None
        info = encode(self._layouts[request.code], report)
        if request.code in (0x42, 0x44) and request.info == _ALL_MODULES:
            info = _FLAG + b"\x01" + info[2:]  # a count in place of the address
        address = request.address if self._settings.echo_address else self._settings.address
        return Frame(PROTOCOL_VERSION, address, 0x00, info).encode()

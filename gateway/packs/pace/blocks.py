"""The per-pack blocks of PACE's ASCII replies, whose size differs by firmware and is stated nowhere."""

from gateway.model import Alarm, Reading
from gateway.packs.driver import FrameError, Record
from gateway.packs.fields import Cursor, bit, celsius, numbered_bits
from gateway.packs.pace.alarms import pace_alarms

CELLS, SENSORS = range(1, 33), range(17)
MAX_TAIL = 64
ZERO_C = 2730
NO_SENSOR = (0x0000, 0x8000)
LOW, HIGH = 0x01, 0x02
#: The bytes for each cell or sensor, and the other fixed bytes of a block.
ANALOG_SHAPE, STATUS_SHAPE = (2, 15), (1, 14)


def split(payload: bytes, count: int, shape: tuple[int, int]) -> list[bytes]:
    """The blocks. Their tails have one size, worked out afresh for every reply."""
    size, rest = divmod(len(payload), count or 1)
    equal = [payload[index * size : (index + 1) * size] for index in range(count)]
    layouts = {_layout(block, shape) for block in equal}
    if not rest and len(layouts) == 1 and (layout := layouts.pop()) and 0 <= size - layout[0] <= MAX_TAIL:
        return equal
    # Packs with unlike cell or sensor counts. Not the first choice: a real reply can fit two sizes.
    fits = [blocks for tail in range(MAX_TAIL + 1) if (blocks := _walk(payload, count, shape, tail))]
    if len(fits) != 1:
        raise FrameError("mismatch", f"the payload does not divide into {count} pack blocks")
    return fits[0]


def _layout(block: bytes, shape: tuple[int, int]) -> tuple[int, int, int] | None:
    """The size of a block's fixed part, its cell count and its sensor count."""
    width, other = shape
    if not block or block[0] not in CELLS or len(block) <= 1 + width * block[0]:
        return None
    cells, sensors = block[0], block[1 + width * block[0]]
    return (width * (cells + sensors) + other, cells, sensors) if sensors in SENSORS else None


def _walk(payload: bytes, count: int, shape: tuple[int, int], tail: int) -> list[bytes] | None:
    blocks = []
    for _ in range(count):
        layout = _layout(payload, shape)
        if layout is None or len(payload) < layout[0] + tail:
            return None
        blocks.append(payload[: layout[0] + tail])
        payload = payload[layout[0] + tail :]
    return None if payload else blocks


def _measured(address: int, info: Cursor, current_scale: float) -> Reading:
    cells = info.counted("H", CELLS)
    sensors = [None if raw in NO_SENSOR else celsius(raw, ZERO_C) for raw in info.counted("H", SENSORS)]
    mosfet = ambient = None
    if len(sensors) >= 6:  # with fewer, their roles are not known
        *sensors, mosfet, ambient = sensors
    current, voltage, remaining = info.unpack("hHH")
    return Reading(
        address,
        cell_voltages_mv=cells,
        cell_temperatures_c=tuple(value for value in sensors if value is not None),
        mosfet_temperature_c=mosfet,
        ambient_temperature_c=ambient,
        current_a=current * current_scale / 100,
        voltage_v=voltage / 1000,
        remaining_ah=remaining / 100,
    )


def analog(address: int, block: bytes, current_scale: float) -> Reading | None:
    """None for the block of zeros that stands for a missing pack."""
    info = Cursor(block)
    reading = _measured(address, info, current_scale)
    if not reading.voltage_v and not any(reading.cell_voltages_mv or ()):
        return None
    full, cycles, design = info.unpack("xHHH")  # the skipped byte is a count, but not of what follows
    tail = info.take(info.left)
    return reading._replace(
        full_ah=full / 100,
        design_ah=design / 100,
        cycles=cycles,
        soc_pct=tail[0] if tail else None,
        soh_pct=tail[9] or None if len(tail) >= 10 else None,
    )


def _with_flags(reading: Reading, warnings: int, protections: int, faults: int, indicator: int) -> Reading:
    flags = pace_alarms(warnings, protections, faults, charger_reversed=bit(indicator, 4))
    flags["warnings"] |= reading.warnings or frozenset()
    return reading._replace(
        **flags,
        limiter_on=bit(indicator, 0),
        charge_enabled=bit(indicator, 1),
        discharge_enabled=bit(indicator, 2),
        heater_on=bit(indicator, 7),
    )


def status(address: int, block: bytes) -> Reading:
    info = Cursor(block)
    cells = info.counted("B", CELLS)
    if 2 * sum(HIGH < code < 0x80 for code in cells) >= len(cells):
        raise FrameError("mismatch", "these are cell voltages, not alarm codes")
    info.counted("B", SENSORS)
    charge, voltage, discharge, protections, indicator, faults, balancing, warnings = info.unpack(
        "3BHBxBHH", order="<"
    )
    coded = {
        Alarm.CELL_UNDERVOLTAGE: LOW in cells,
        Alarm.CELL_OVERVOLTAGE: HIGH in cells,
        Alarm.PACK_UNDERVOLTAGE: voltage == LOW,
        Alarm.PACK_OVERVOLTAGE: voltage == HIGH,
        Alarm.CHARGE_OVERCURRENT: charge == HIGH,
        Alarm.DISCHARGE_OVERCURRENT: discharge == HIGH,
    }
    warned = frozenset(alarm for alarm, is_set in coded.items() if is_set)
    reading = Reading(address, balancing_cells=numbered_bits(balancing), warnings=warned)
    return _with_flags(reading, warnings, protections, faults, indicator)


def record(address: int, payload: bytes, current_scale: float) -> Record:
    info = Cursor(payload)
    year, *rest = info.unpack("6B")
    reading = _measured(address, info, current_scale)
    (full,) = info.unpack("H")
    protections, faults, warnings, indicator = info.unpack("HBHB", order="<")
    (cycles,) = info.unpack("H")
    reading = reading._replace(full_ah=full / 100, cycles=cycles)
    return Record((2000 + year, *rest), _with_flags(reading, warnings, protections, faults, indicator))

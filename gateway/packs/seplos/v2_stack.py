"""A Seplos V2 master's totals for its whole stack. Known from its firmware; no capture has been seen."""

from gateway.model import Alarm, Reading
from gateway.packs.driver import FrameError
from gateway.packs.fields import Cursor, alarm_bits, alarms, bit, celsius, text

ADDRESS = 0x12
IDENTITY, TOTALS, ALARMS, LIMITS = 0x60, 0x61, 0x62, 0x63

FAULT = Alarm.HARDWARE_FAULT
WARNINGS = (
    alarm_bits(
        warn={
            6: Alarm.PACK_UNDERVOLTAGE,
            5: Alarm.CELL_OVERVOLTAGE,
            4: Alarm.CELL_UNDERVOLTAGE,
            3: Alarm.CHARGE_OVERTEMPERATURE,
            2: Alarm.CHARGE_UNDERTEMPERATURE,
            1: Alarm.MOSFET_OVERTEMPERATURE,
            0: Alarm.CELL_IMBALANCE,
        }
    ),
    alarm_bits(warn={7: FAULT, 6: Alarm.CHARGE_OVERCURRENT, 5: Alarm.DISCHARGE_OVERCURRENT, 4: FAULT}),
)


def _identity(address: int, info: Cursor) -> Reading:
    model = text(info.take(10))
    (count,) = info.unpack("22xB")
    if info.left % 16 or count > 16:
        raise FrameError("mismatch", "the payload does not describe a stack")
    return Reading(address, whole_stack=True, model=model, pack_count=count or None)


def _totals(address: int, info: Cursor) -> Reading:
    voltage, current, soc, cycles, soh, highest, lowest = info.unpack("HhBH2xBxH2xH2x")
    hottest, coldest, mosfet, ambient = map(celsius, info.unpack("2xH2xH2xH8xH8x"))
    info.end()
    return Reading(
        address,
        whole_stack=True,
        voltage_v=voltage / 1000,
        current_a=current / 100,
        soc_pct=soc,
        soh_pct=soh,
        cycles=cycles,
        cell_max_mv=highest,
        cell_min_mv=lowest,
        cell_max_temperature_c=hottest,
        cell_min_temperature_c=coldest,
        mosfet_temperature_c=mosfet,
        ambient_temperature_c=ambient,
    )


def _alarms(address: int, info: Cursor) -> Reading:
    flags = alarms(WARNINGS, info.unpack("BB2x"))
    info.end()
    return Reading(address, whole_stack=True, **flags)


def _limits(address: int, info: Cursor) -> Reading:
    charge_mv, discharge_mv, charge, discharge, flags = info.unpack("HHhhB")
    info.end()
    return Reading(
        address,
        whole_stack=True,
        charge_voltage_limit_v=charge_mv / 1000,
        discharge_voltage_limit_v=discharge_mv / 1000,
        charge_current_limit_a=max(charge, 0) / 10,
        discharge_current_limit_a=abs(discharge) / 10,
        charge_allowed=bit(flags, 7),
        discharge_allowed=bit(flags, 6),
        force_charge_request=bit(flags, 5),
    )


LAYOUTS = {IDENTITY: _identity, TOTALS: _totals, ALARMS: _alarms, LIMITS: _limits}

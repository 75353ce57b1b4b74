"""PACE's alarm words, which its ASCII and Modbus protocols have in common."""

from gateway.model import Alarm
from gateway.packs.fields import SENSOR_FAULT, Alarms, alarm_bits, alarms

_EITHER = {
    0: Alarm.CELL_OVERVOLTAGE,
    1: Alarm.CELL_UNDERVOLTAGE,
    2: Alarm.PACK_OVERVOLTAGE,
    3: Alarm.PACK_UNDERVOLTAGE,
    4: Alarm.CHARGE_OVERCURRENT,
    5: Alarm.DISCHARGE_OVERCURRENT,
    8: Alarm.CHARGE_OVERTEMPERATURE,
    9: Alarm.DISCHARGE_OVERTEMPERATURE,
    10: Alarm.CHARGE_UNDERTEMPERATURE,
    11: Alarm.DISCHARGE_UNDERTEMPERATURE,
}
_WARNINGS = {
    12: Alarm.AMBIENT_OVERTEMPERATURE,
    13: Alarm.AMBIENT_UNDERTEMPERATURE,
    14: Alarm.MOSFET_OVERTEMPERATURE,
    15: Alarm.LOW_SOC,
}
_PROTECTIONS = {  # bit 15 is "fully charged": a state, not an alarm
    6: Alarm.SHORT_CIRCUIT,
    7: Alarm.PACK_OVERVOLTAGE,
    12: Alarm.MOSFET_OVERTEMPERATURE,
    13: Alarm.AMBIENT_OVERTEMPERATURE,
    14: Alarm.AMBIENT_UNDERTEMPERATURE,
}
_TABLES = (
    alarm_bits(warn=_EITHER | _WARNINGS),
    alarm_bits(protect=_EITHER | _PROTECTIONS),
    alarm_bits(
        warn=dict.fromkeys((3, 6, 7), Alarm.HARDWARE_FAULT),
        protect={**dict.fromkeys((0, 1, 4, 5), Alarm.HARDWARE_FAULT), 2: SENSOR_FAULT},
    ),
    alarm_bits(protect={0: Alarm.REVERSE_POLARITY}),
)


def pace_alarms(warnings: int, protections: int, faults: int, *, charger_reversed: bool) -> Alarms:
    return alarms(_TABLES, (warnings, protections, faults, charger_reversed))

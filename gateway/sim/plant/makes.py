"""How each make of BMS is set as shipped. Voltages are per cell and currents in C, so that sizes can vary."""

from enum import IntEnum
from math import inf
from typing import NamedTuple

from gateway.control.profile import Profile
from gateway.model import Alarm


class Seen(IntEnum):
    """What a BMS measures."""

    HIGH_MV = 0
    LOW_MV = 1
    MEAN_MV = 2
    CHARGE_C = 3
    DISCHARGE_C = 4
    HOT_C = 5
    COLD_C = 6
    AMBIENT_C = 7
    SOC_PCT = 8
    SPREAD_MV = 9


class Trip(NamedTuple):
    alarm: Alarm
    watches: Seen
    at: float
    release: float
    delay_s: float = 1.0
    lasts_s: float = 0.0  # at least


class Make(NamedTuple):
    protections: tuple[Trip, ...]
    warnings: tuple[Trip, ...]
    balance_from_mv: float
    balance_a: float
    full_mean_mv: float  # here, at a small current, the gauge is set to 100 %
    sleeps_after_s: float  # in undervoltage protection
    sleeps_idle_after_s: float = inf
    unseen_a: tuple[float, float] = (0.0, 0.0)  # a current between these is reported as none
    limiter_a: float = inf  # what it holds its charge to, for some minutes, after either of:
    limits_above_c: float = inf
    limits_below_bus_v: float = inf


SEPLOS = Make(
    protections=(
        Trip(Alarm.CELL_OVERVOLTAGE, Seen.HIGH_MV, 3650, 3400),
        Trip(Alarm.CELL_UNDERVOLTAGE, Seen.LOW_MV, 2700, 2900),
        Trip(Alarm.PACK_OVERVOLTAGE, Seen.MEAN_MV, 3600, 3375),
        Trip(Alarm.PACK_UNDERVOLTAGE, Seen.MEAN_MV, 2600, 2875),
        Trip(Alarm.CHARGE_OVERTEMPERATURE, Seen.HOT_C, 55, 50),
        Trip(Alarm.CHARGE_UNDERTEMPERATURE, Seen.COLD_C, -10, 0),
        Trip(Alarm.DISCHARGE_OVERTEMPERATURE, Seen.HOT_C, 55, 50),
        Trip(Alarm.DISCHARGE_UNDERTEMPERATURE, Seen.COLD_C, -15, 0),
        Trip(Alarm.AMBIENT_OVERTEMPERATURE, Seen.AMBIENT_C, 60, 55),
        Trip(Alarm.AMBIENT_UNDERTEMPERATURE, Seen.AMBIENT_C, -10, 0),
        Trip(Alarm.CHARGE_OVERCURRENT, Seen.CHARGE_C, 1.1, 0.1, delay_s=10, lasts_s=60),
        Trip(Alarm.DISCHARGE_OVERCURRENT, Seen.DISCHARGE_C, 1.1, 0.1, delay_s=10, lasts_s=60),
        Trip(Alarm.LOW_SOC, Seen.SOC_PCT, 8, 10),
        Trip(Alarm.CELL_IMBALANCE, Seen.SPREAD_MV, 500, 300),
    ),
    warnings=(
        Trip(Alarm.CELL_OVERVOLTAGE, Seen.HIGH_MV, 3500, 3400),
        Trip(Alarm.CELL_UNDERVOLTAGE, Seen.LOW_MV, 2900, 3000),
        Trip(Alarm.PACK_OVERVOLTAGE, Seen.MEAN_MV, 3500, 3375),
        Trip(Alarm.CHARGE_OVERTEMPERATURE, Seen.HOT_C, 50, 47),
        Trip(Alarm.CHARGE_UNDERTEMPERATURE, Seen.COLD_C, 2, 5),
        Trip(Alarm.LOW_SOC, Seen.SOC_PCT, 15, 16),
    ),
    balance_from_mv=3350,
    balance_a=0.1,
    full_mean_mv=3495,
    sleeps_after_s=60,
    sleeps_idle_after_s=48 * 3600,
    unseen_a=(-0.5, 0.6),
    limiter_a=10,
    limits_above_c=1.02,
)
SUPERPACK = Make(
    protections=(
        Trip(Alarm.CELL_OVERVOLTAGE, Seen.HIGH_MV, 3650, 3340),
        Trip(Alarm.CELL_UNDERVOLTAGE, Seen.LOW_MV, 2000, 2900),
        Trip(Alarm.PACK_OVERVOLTAGE, Seen.MEAN_MV, 3650, 3337.5),
        Trip(Alarm.PACK_UNDERVOLTAGE, Seen.MEAN_MV, 2000, 2900),
        Trip(Alarm.CHARGE_OVERTEMPERATURE, Seen.HOT_C, 60, 55),
        Trip(Alarm.CHARGE_UNDERTEMPERATURE, Seen.COLD_C, 0, 5),
        Trip(Alarm.DISCHARGE_OVERTEMPERATURE, Seen.HOT_C, 65, 60),
        Trip(Alarm.DISCHARGE_UNDERTEMPERATURE, Seen.COLD_C, -10, -5),
        Trip(Alarm.CHARGE_OVERCURRENT, Seen.CHARGE_C, 0.9, 0.1, delay_s=2, lasts_s=60),
        Trip(Alarm.DISCHARGE_OVERCURRENT, Seen.DISCHARGE_C, 1.0, 0.1, delay_s=2, lasts_s=60),
    ),
    warnings=(
        Trip(Alarm.CELL_OVERVOLTAGE, Seen.HIGH_MV, 3600, 3590),
        Trip(Alarm.CELL_UNDERVOLTAGE, Seen.LOW_MV, 2800, 2810),
        Trip(Alarm.CHARGE_OVERTEMPERATURE, Seen.HOT_C, 55, 54),
        Trip(Alarm.CHARGE_UNDERTEMPERATURE, Seen.COLD_C, 5, 6),
        Trip(Alarm.LOW_SOC, Seen.SOC_PCT, 10, 11),
    ),
    balance_from_mv=3450,
    balance_a=0.1,
    full_mean_mv=3500,
    sleeps_after_s=30,
    limiter_a=20,
    limits_below_bus_v=1.0,
)
# The maker gives the overcurrent trip, the highest voltage and the working range; the rest is assumed.
PYLONTECH = Make(
    protections=(
        Trip(Alarm.CELL_OVERVOLTAGE, Seen.HIGH_MV, 3650, 3400),
        Trip(Alarm.CELL_UNDERVOLTAGE, Seen.LOW_MV, 2700, 2900),
        Trip(Alarm.PACK_OVERVOLTAGE, Seen.MEAN_MV, 3600, 3400),
        Trip(Alarm.CHARGE_OVERTEMPERATURE, Seen.HOT_C, 61, 55),
        Trip(Alarm.CHARGE_UNDERTEMPERATURE, Seen.COLD_C, -11, -8),
        Trip(Alarm.DISCHARGE_OVERTEMPERATURE, Seen.HOT_C, 61, 55),
        Trip(Alarm.DISCHARGE_UNDERTEMPERATURE, Seen.COLD_C, -11, -8),
        Trip(Alarm.CHARGE_OVERCURRENT, Seen.CHARGE_C, 2.0, 0.1, delay_s=15, lasts_s=60),
        Trip(Alarm.DISCHARGE_OVERCURRENT, Seen.DISCHARGE_C, 2.0, 0.1, delay_s=15, lasts_s=60),
    ),
    warnings=(Trip(Alarm.CELL_UNDERVOLTAGE, Seen.LOW_MV, 2900, 3000),),
    balance_from_mv=3400,
    balance_a=0.05,
    full_mean_mv=3500,
    sleeps_after_s=60,
)


def make_for(profile: Profile) -> Make:
    if profile.protocol.startswith("pylontech"):
        return PYLONTECH
    return SUPERPACK if profile.protocol.startswith("pace") else SEPLOS

"""The ways in which real inverters follow, or fail to follow, what they are told."""

from math import ceil, floor, inf
from typing import NamedTuple, Self

from gateway.model import Limits


class Kind(NamedTuple):
    delay_s: float = 1.0  # a dead time, which is harder on a controller than a ramp
    offset_v: float = 0.0  # it runs this far above the voltages that it is told, since it reads low
    obeys_charge_v: bool = True
    obeys_charge_a: bool = True
    leak_a: float = 0.0
    dumps: bool = False  # discharges, whatever the limit, while the battery is above the charge voltage
    goes_by_soc: bool = False  # stops at an SOC of 10 and of 100, and takes no small discharge limit
    cable_ohms: float = 0.0  # from where it measures to the busbar
    lag_s: float = 0.0  # when a load stops, its power goes to the battery for this long
    charger_a: float = inf


KINDS = {
    "obedient": Kind(),
    "slow": Kind(delay_s=10.0),
    "high": Kind(offset_v=0.4),
    "deaf-to-voltage": Kind(obeys_charge_v=False),
    "deaf-to-current": Kind(obeys_charge_a=False),
    "leaking": Kind(leak_a=0.5),
    "dumping": Kind(dumps=True),
    "by-soc": Kind(goes_by_soc=True),
}


class Order(NamedTuple):
    """Limits as they arrive over CAN, in steps of 0.1."""

    charge_v: float
    charge_a: float
    discharge_a: float
    discharge_v: float
    buy: bool = False  # charge from the grid
    soc_pct: int = 50

    @classmethod
    def of(cls, limits: Limits) -> Self:
        return cls(
            floor(limits.charge_v.value * 10 + 1e-6) / 10,
            floor(limits.charge_a.value * 10 + 1e-6) / 10,
            floor(limits.discharge_a.value * 10 + 1e-6) / 10,
            ceil(limits.discharge_v.value * 10 - 1e-6) / 10,
            limits.force_charge or limits.full_charge_request,
            round(limits.soc_pct),
        )

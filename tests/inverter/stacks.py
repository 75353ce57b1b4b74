"""Snapshots made from flat values, and what a dialect makes of them."""

from functools import cache
from importlib.resources import files

import cantools

from gateway.control.profile import built_in
from gateway.inverter.content.makes import MAKES
from gateway.inverter.content.values import plain_report
from gateway.inverter.settings import InverterSettings
from gateway.model import Alarm, Extreme, Limit, Limits, PackState, Reading, Reason, Snapshot, Totals

PROFILE = built_in("seplos-polo")
DESCRIBED = ("pylontech", "pylontech-v2", "victron", "sma", "sol-ark", "luxpower", "growatt")
CAN_MAKES = [name for name, make in MAKES.items() if make.frames]
USUAL = {
    "charge_voltage_limit_v": 55.2,
    "charge_current_limit_a": 150.0,
    "discharge_current_limit_a": 200.0,
    "discharge_voltage_limit_v": 48.0,
    "soc_pct": 57,
    "soh_pct": 99,
    "voltage_v": 52.31,
    "current_a": -42.5,
    "temperature_c": -3.5,
    "cell_max_temperature_c": -2.0,
    "cell_min_temperature_c": -5.0,
    "cell_max_mv": 3281,
    "cell_min_mv": 3262,
    "module_count": 3,
    "capacity_ah": 300,
    "cycles": 42,
}


def snapshot(*, places=((1, 1),) * 4, readings=None, warnings=(), protections=(), state=None, **changes):
    """`places` are the pack and number of the highest and lowest cell, then the hottest and coldest."""
    values = USUAL | changes
    count = values["module_count"]
    limits = [Limit(values[key], Reason("", "")) for key in list(USUAL)[:4]]
    extremes = ("cell_max_mv", "cell_min_mv", "cell_max_temperature_c", "cell_min_temperature_c")
    highest, lowest, hottest, coldest = (
        None if values[key] is None else Extreme(values[key], str(pack), number)
        for key, (pack, number) in zip(extremes, places, strict=True)
    )
    totals = Totals(
        *(values[key] for key in ("voltage_v", "current_a", "soc_pct", "capacity_ah")),
        *(count, 16, highest, lowest, values["soh_pct"], values["cycles"], values["temperature_c"]),
        *(hottest, coldest),
        warnings=frozenset(map(Alarm, warnings)),
        protections=frozenset(map(Alarm, protections)),
    )
    readings = readings or [Reading(address) for address in range(1, count + 1)]
    requests = (values.get(key, False) for key in ("force_charge", "full_charge_request"))
    return Snapshot(
        totals=totals,
        limits=Limits(limits[1], limits[2], limits[0], limits[3], values["soc_pct"], *requests),
        packs=tuple(PackState(str(each.address), True, each, 100, *limits[1:3]) for each in readings),
        **{"at_s": 0.0, "fresh": True, "packs_online": count} | (state or {}),
    )


def lost(for_s=0.0, phase="table", **changes):
    state = {"fresh": False, "stale_for_s": for_s, "phase": phase, "packs_online": 0, "packs_missing": 3}
    zeros = {"charge_current_limit_a": 0, "discharge_current_limit_a": 0, "current_a": 0}
    return snapshot(state=state, **zeros | changes)


def settings(dialect, **keys):
    return InverterSettings(dialect=dialect, **({} if MAKES[dialect].frames else {"port": "/dev/x"}) | keys)


def burst(dialect, shown):
    return MAKES[dialect].frames.burst(plain_report(shown))


@cache
def database(dialect):
    name = next(name for name in DESCRIBED if MAKES[name].frames is MAKES[dialect].frames)
    return cantools.database.load_string(
        (files("gateway.inverter") / "dbc" / f"{name}.dbc").read_text(), "dbc"
    )


def decoded(dialect, frames):
    """Every signal of a burst, as cantools reads it with the DBC file that is shipped."""
    values = {}
    for can_id, data in frames.items():
        message = database(dialect).get_message_by_frame_id(can_id)
        for name, value in message.decode(data, decode_choices=False, allow_excess=False).items():
            assert values.setdefault(name, value) == value, f"two frames disagree on {name}"
    return values


def raised(values, level):
    """The names of the active alarms of one level."""
    names = (name for name, value in values.items() if name.startswith(level) and value == 1)
    return {name.removeprefix(f"{level}_").removesuffix("_state") for name in names}

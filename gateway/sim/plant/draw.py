"""Scenarios drawn by a seed from the ranges of real cells, sensors, inverters and sites."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from math import exp, log
from random import Random
from typing import NamedTuple

from gateway.sim.plant.build import Build
from gateway.sim.plant.faults import Fault
from gateway.sim.plant.inverter import KINDS, Kind
from gateway.sim.plant.loop import Command, Scenario
from gateway.sim.plant.site import HOUR_S, Site

PROFILES = ("seplos-polo", "seplos-polo-r", "superpack-100", "pylontech-us2000b-plus")
SIZES = {1: 3, 2: 5, 3: 4, 4: 3, 6: 2, 8: 1, 12: 0.5, 16: 0.5}  # how often each is drawn
VICES = {"obedient": 10, "deaf-to-voltage": 2, "deaf-to-current": 2, "leaking": 2, "dumping": 2, "by-soc": 2}
SUPPLIES = {"sun": 4, "clouds": 2, "generator": 3, "charger": 1}
WINTER_DAYS, LARGE_FROM_PACKS = 14, 4  # a large stack runs for one day, to save time


class Drawn(NamedTuple):
    name: str
    scenario: Scenario
    days: int


def _pick(random: Random, weights: dict[str, int]) -> str:
    return random.choices(list(weights), list(weights.values()))[0]


def _with(scenario: Scenario, *faults: Fault) -> Scenario:
    return replace(scenario, faults=(*scenario.faults, *faults))


def _in(scenario: Scenario, **site: float | bool | tuple[float, ...]) -> Scenario:
    return replace(scenario, site=replace(scenario.site, **site))  # type: ignore[arg-type]


def _hours(random: Random, earliest: float, latest: float) -> float:
    return round(random.uniform(earliest, latest) * HOUR_S)


def _several(scenario: Scenario) -> Scenario:
    return replace(scenario, packs=max(2, scenario.packs))


def _pulled(after_s: float) -> tuple[Fault, Fault]:
    return Fault("power", 0, after_s=after_s), Fault("data", 0, after_s=after_s)


def _weak_cell(scenario: Scenario, random: Random) -> Scenario:
    """The drawn SOC is that cell's: with the others at it, it could be below empty."""
    part = random.uniform(0.85, 0.95)
    return _with(replace(scenario, soc_pct=100 - (100 - scenario.soc_pct) * part), Fault("weak_cell", part))


def _loose_wire(scenario: Scenario, random: Random) -> Scenario:
    from_s, reads_mv = _hours(random, 1, 3), random.choice((3620, 3540, 2880))
    return _with(
        scenario,
        Fault("sense_wire", reads_mv, after_s=from_s),
        Fault("sense_wire", 0, after_s=from_s + 2 * HOUR_S),
    )


def _joining(scenario: Scenario, random: Random) -> Scenario:
    at_s = _hours(random, 1, 4)
    back = Fault("power", 1, after_s=at_s), Fault("data", 1, after_s=at_s)
    return _with(_several(scenario), *_pulled(0), Fault("charge", random.uniform(15, 50)), *back)


def _removed(scenario: Scenario, random: Random) -> Scenario:
    """A pack with a cell that forbids the discharge is taken out of the rack, and the owner says so."""
    at_s = _hours(random, 2, 2.5)
    faults = Fault("sense_wire", 2890, after_s=at_s - 60), *_pulled(at_s)
    commands = (*scenario.commands, Command("pack_removed", "0", at_s + 60))
    return replace(_with(_several(scenario), *faults), commands=commands)


def _deep(scenario: Scenario, random: Random) -> Scenario:
    """Off grid: gauges that read high, a dark day, and a load that bypasses the inverter."""
    gauges = (Fault("gauge", 15, pack) for pack in range(scenario.packs))
    drain = Fault("drain", 1.3 * scenario.packs), Fault("drain", 0, after_s=23 * HOUR_S)
    return _with(_in(replace(scenario, soc_pct=20), sun_c=(0.0, 0.6), grid=False), *gauges, *drain)


def _winter(scenario: Scenario, random: Random) -> Scenario:
    """Too little sun for two weeks, so that no gauge is put right at the top."""
    sun_c = tuple(random.choice((0.0, 0.03, 0.06, 0.1, 0.15)) for _ in range(WINTER_DAYS))
    site = replace(scenario.site, sun_c=sun_c, generator=False, appliances=False, clouds=False, surge_c=0.1)
    site = replace(site, room_c=random.uniform(4, 12), evening_load_c=0.05, day_load_c=0.01)
    return replace(scenario, site=site, packs=min(2, scenario.packs))


STORIES: dict[str, Callable[[Scenario, Random], Scenario]] = {
    "runner": lambda s, r: _with(s, Fault("runner", r.uniform(1, 5))),
    "weak-cell": _weak_cell,
    "dropout": lambda s, r: _with(_several(s), *_pulled(_hours(r, 1, 4))),
    "breaker": lambda s, r: _with(_several(s), Fault("power", 0, after_s=_hours(r, 0, 3))),
    "frost": lambda s, r: _in(s, room_c=r.uniform(8.5, 11), room_swing_c=16),
    "heat": lambda s, r: _in(s, room_c=r.uniform(33, 37), room_swing_c=6),
    "cold-pack": lambda s, r: _with(_several(s), Fault("warmer", r.uniform(-3, 6) - s.site.room_c)),
    "loose-wire": _loose_wire,
    "joining": _joining,
    "removed": _removed,
    "deep": _deep,
    "winter": _winter,
    "plain": lambda s, r: s,
}
STORY_WEIGHTS = dict.fromkeys(STORIES, 1) | {"plain": 5, "runner": 2}


def _build(random: Random, *, generator: bool) -> Build:
    return Build(
        measured=random.choice((0.0, 0.5, 1.0, 1.0)),
        resistance_mv_per_c=random.uniform(60, 180),
        lowest_health=random.choice((1.0, 0.7)),
        cell_offset_mv=random.uniform(0, 3),
        cell_noise_mv=random.uniform(0, 2),
        current_gain=0.03,
        ripple=random.uniform(0, 0.1 if generator else 0.04),
        gauge_is_blind=random.random() < 0.5,
        age_s=random.uniform(1, 6),
        round_s=exp(random.uniform(log(0.3), log(13))),
    )


def _inverter(random: Random, vice: str, packs: int, supply: str) -> Kind:
    return KINDS[vice]._replace(
        delay_s=random.uniform(1, 10),
        offset_v=-random.uniform(-0.3, 0.4),  # one that reads high stops early
        cable_ohms=random.uniform(0, 0.004) * min(1, 4 / packs),  # a larger stack has thicker cables
        lag_s=random.uniform(0, 2),
        charger_a=20.0 if supply == "charger" else KINDS[vice].charger_a,
    )


def _site(random: Random, supply: str) -> Site:
    return Site(
        sun_c=(random.uniform(0.6, 1.0) if supply == "generator" else random.uniform(0.3, 1.0),),
        clouds=supply == "clouds",
        generator=supply in ("generator", "charger"),
        day_load_c=random.choice((0.0, 0.03)),
        evening_load_c=random.uniform(0.14, 0.22),
        appliances=random.random() < 0.5,
        room_c=random.uniform(15, 28),
    )


def _wear(random: Random, scenario: Scenario) -> Iterator[Fault]:
    """What any stack may have: a poor link, a long cable, and gauges that are off."""
    packs = range(scenario.packs)
    yield Fault("link", random.uniform(0, 0.8), random.choice(packs), random.randint(1, 15))
    yield Fault("cable", random.uniform(1, 2), random.choice(packs))
    if random.random() < 0.5 and not any(fault.kind == "gauge" for fault in scenario.faults):
        shared, errors = random.random() < 0.5, [random.uniform(-25, 25) for _ in packs]
        yield from (Fault("gauge", errors[0 if shared else pack], pack) for pack in packs)


def draw(seed: int, number: int) -> Drawn:
    random = Random(f"{seed} {number}")
    story, vice, supply = (_pick(random, weights) for weights in (STORY_WEIGHTS, VICES, SUPPLIES))
    packs = random.choices(list(SIZES), list(SIZES.values()))[0]
    restarts = [Command("restart", after_s=_hours(random, 0, 24)) for _ in range(random.choice((0, 0, 3)))]
    scenario = Scenario(
        random.choice(PROFILES),
        packs,
        site=_site(random, supply),
        soc_pct=random.uniform(10, 14) if supply == "generator" else random.uniform(15, 60),
        seed=random.getrandbits(32),
        build=_build(random, generator=supply == "generator"),
        commands=tuple(restarts),
    )
    scenario = STORIES[story](scenario, random)
    scenario = _with(scenario, *_wear(random, scenario))
    scenario = replace(scenario, inverter=_inverter(random, vice, scenario.packs, supply))
    days = (
        WINTER_DAYS
        if story == "winter"
        else 1
        if scenario.packs >= LARGE_FROM_PACKS and story != "deep"
        else 2
    )
    name = f"{seed}.{number} {story} {supply} {vice} {scenario.packs}x{scenario.profile.partition('-us')[0]}"
    return Drawn(name, scenario, days)

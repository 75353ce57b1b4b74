"""Sun, cloud, load and room temperature over days. Time zero is midnight."""

from collections.abc import Iterator
from dataclasses import dataclass
from math import cos, pi, sin
from random import Random
from typing import NamedTuple

HOUR_S, DAY_S = 3600.0, 86400.0
SUNRISE_H, SUNSET_H = 6.0, 18.0
KETTLE_W, KETTLE_S, PUMP_W, PUMP_S = 5000.0, 180.0, 7000.0, 2.0


class Spell(NamedTuple):
    """A stretch of unchanging cloud and load."""

    until_s: float
    sunshine: float
    load_c: float
    appliance_w: float = 0.0


@dataclass(frozen=True)
class Site:
    """Powers are in C, multiples of the stack's nominal energy an hour, so that one site fits any stack.

    As it stands, every day fills the stack and every night empties it.
    """

    sun_c: tuple[float, ...] = (0.6,)  # at noon, for each day in turn
    clouds: bool = False
    day_load_c: float = 0.03
    evening_load_c: float = 0.14  # from sunset to midnight
    night_load_c: float = 0.04
    surge_c: float = 0.5  # a cooker: now and then in the evening, for some minutes
    room_c: float = 20.0
    room_swing_c: float = 3.0  # either way; coldest at 04:00
    grid: bool = True  # whether a request to charge from the grid can be met
    generator: bool = False  # the day's supply is as strong as at noon from its start to its end
    appliances: bool = False  # a kettle and a pump, now and then by day

    def sun_at(self, at_s: float) -> float:
        day, hour = divmod(at_s / HOUR_S, 24)
        height = sin(pi * (hour - SUNRISE_H) / (SUNSET_H - SUNRISE_H))
        return self.sun_c[int(day) % len(self.sun_c)] * (height > 0 if self.generator else max(0.0, height))

    def room_at(self, at_s: float) -> float:
        return self.room_c - self.room_swing_c * cos(2 * pi * (at_s - 4 * HOUR_S) / DAY_S)

    def spells(self, at_s: float, random: Random) -> Iterator[Spell]:
        while True:
            hour = at_s / HOUR_S % 24
            sunshine, minutes = 1.0, random.uniform(15, 45)
            if hour < SUNRISE_H:
                load_c = self.night_load_c * random.uniform(0.7, 1.3)
            elif hour < SUNSET_H:
                load_c = self.day_load_c
                if self.clouds:
                    sunshine, minutes = random.choice((1.0, 1.0, 0.5, 0.1)), random.uniform(2, 20)
            elif random.random() < 0.2:
                load_c, minutes = self.evening_load_c + self.surge_c, random.uniform(2, 8)
            else:
                load_c = self.evening_load_c * random.uniform(0.7, 1.3)
            at_s += round(minutes * 60)
            yield Spell(at_s, sunshine, load_c)
            if self.appliances and SUNRISE_H <= hour < SUNSET_H and random.random() < 0.2:
                appliance_w, for_s = random.choice(((KETTLE_W, KETTLE_S), (PUMP_W, PUMP_S)))
                at_s += for_s
                yield Spell(at_s, sunshine, load_c, appliance_w)

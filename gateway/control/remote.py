"""Commands from outside, and what ends them. None goes beyond the profile and the settings."""

import re
from collections.abc import Callable
from math import inf
from typing import Any

from gateway.control.rules.facts import Aim
from gateway.control.timing import Held, Latch
from gateway.model import Controls, Direction

SWITCHES = ("charge_enabled", "discharge_enabled", "grid_charge")
CAPS = ("max_charge_current_a", "max_discharge_current_a")
SOC_BOUNDS_PCT = {"soc_ceiling_pct": (50.0, 100.0), "soc_floor_pct": (0.0, 90.0)}
OTHERS = ("max_charge_voltage_v", "full_charge", "wake", "pack_removed")
NO_CAP_A, NO_CAP_V = 2000.0, 120.0  # a slider cannot say "none", so its top end does
SOC_RELEASE_PCT = 2.0
UNREACHABLE_FOR_S = 300.0
GRID_CHARGE_FOR_S = 6 * 3600.0


class Remote:
    def __init__(
        self,
        controls: Controls | None = None,
        *,
        may_buy: bool = False,
        lowest_v: float = 1.0,
        remove_pack: Callable[[str], None] = lambda pack_id: None,
    ) -> None:
        self.controls = controls or Controls()
        #: Buttons that have been pressed since the last step.
        self.pressed: set[str] = set()
        self._may_buy, self._lowest_v, self._remove_pack = may_buy, lowest_v, remove_pack
        self._at_bound = {direction: Latch() for direction in Direction}
        self._buying = Held()
        self._is_dark = False
        self._reachable_s = inf

    def command(self, name: str, payload: str) -> None:
        """Raises ValueError, saying what was wanted, and then changes nothing."""
        word = payload.strip().upper()
        if name == "pack_removed":
            self._remove_pack(payload.strip())
        elif name == "wake":
            self.pressed.add(_one_of(word, {"PRESS": name, "ON": name}))
        else:
            controls = self.controls._replace(**{name: self._value(name, word)})
            if controls.soc_floor_pct >= controls.soc_ceiling_pct:
                raise ValueError("the SOC floor must stay below the ceiling")
            if name in SOC_BOUNDS_PCT and controls != self.controls:
                self._at_bound[Direction.CHARGE if name == "soc_ceiling_pct" else Direction.DISCHARGE] = (
                    Latch()
                )
            self.controls = controls

    def _value(self, name: str, word: str) -> Any:
        if name == "grid_charge" and word == "ON" and not self._may_buy:
            raise ValueError("the settings allow no buying; set force_charge = true under [charging]")
        if name in SWITCHES:
            return _one_of(word, {"ON": True, "OFF": False})
        if name == "full_charge":
            return _one_of(word, {"PRESS": True, "OFF": False, "ON": True})
        if name in (*CAPS, "max_charge_voltage_v"):
            lowest, none_from = (0.0, NO_CAP_A) if name in CAPS else (self._lowest_v, NO_CAP_V)
            return None if word == "NONE" or _number(word, lowest, 1e6) >= none_from else float(word)
        if name in SOC_BOUNDS_PCT:
            return _number(word, *SOC_BOUNDS_PCT[name])
        raise ValueError(f"the controls are {', '.join((*SWITCHES, *CAPS, *SOC_BOUNDS_PCT, *OTHERS))}")

    def follow(
        self, soc_pct: float, unfaded_pct: float | None, aim: Aim, elapsed_s: float, *, is_dark: bool
    ) -> set[Direction]:
        """Ends what has run its course, and returns the directions that are at their SOC bound.

        `unfaded_pct` counts lost packs in full, and is None while no pack is read.
        """
        controls, self._is_dark = self.controls, is_dark
        for direction, bound_pct, sign in (
            (Direction.CHARGE, 100.0 if aim.passes_ceiling else controls.soc_ceiling_pct, 1),
            (Direction.DISCHARGE, controls.soc_floor_pct, -1),
        ):
            is_set, room_pct = 0 < bound_pct < 100, sign * (bound_pct - soc_pct)
            sure_pct = 0.0 if unfaded_pct is None else min(room_pct, sign * (bound_pct - unfaded_pct))
            self._at_bound[direction].follow(
                is_set and room_pct <= 0, not is_set or sure_pct >= SOC_RELEASE_PCT
            )
        is_full = aim.is_complete or aim.phase == "float" or soc_pct >= controls.soc_ceiling_pct < 100
        if self._buying.follow(controls.grid_charge, elapsed_s, GRID_CHARGE_FOR_S) or is_full:
            self.controls = self.controls._replace(grid_charge=False)
        if aim.is_complete:
            self.controls = self.controls._replace(full_charge=False)
        return {direction for direction, latch in self._at_bound.items() if latch.is_on}

    def watch_link(self, *, reachable: bool, now_s: float) -> None:
        """A hold may have darkened the house, and with it the very broker that could undo it."""
        self._reachable_s = now_s if reachable else min(self._reachable_s, now_s)
        if now_s - self._reachable_s <= UNREACHABLE_FOR_S:
            return
        undone = ["discharge_enabled", "max_discharge_current_a", "grid_charge"]
        if self._at_bound[Direction.DISCHARGE].is_on:  # a floor that was not reached is not to blame
            undone += ["soc_floor_pct"]
        if self._is_dark:
            undone += ["charge_enabled", "max_charge_current_a", "max_charge_voltage_v"]
        self.controls = self.controls._replace(**{name: getattr(Controls(), name) for name in undone})


def _one_of(word: str, meanings: dict[str, Any]) -> Any:
    if word not in meanings:
        raise ValueError(f"send {' or '.join(meanings)}")
    return meanings[word]


def _number(word: str, lowest: float, highest: float) -> float:
    if not re.fullmatch(r"([0-9]+\.?[0-9]*|\.[0-9]+)(E[-+]?[0-9]+)?", word):
        raise ValueError("send a plain number without a sign, such as 42.5")
    if not lowest <= (value := float(word)) <= highest:
        raise ValueError(f"send a number from {lowest:g} to {highest:.0f}")
    return value

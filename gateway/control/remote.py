"""Commands from outside. They can only tighten what the profile and the settings allow."""

import re
from collections.abc import Iterator
from typing import Any

from gateway.model import Controls, Direction, Limit, Reason

SWITCHES = ("charge_enabled", "discharge_enabled")
CAPS = ("max_charge_current_a", "max_discharge_current_a")
SOC_BOUNDS_PCT = {"soc_ceiling_pct": (50.0, 100.0), "soc_floor_pct": (0.0, 90.0)}
BUTTONS = ("full_charge", "wake")
NO_CAP_A = 2000.0  # a slider cannot say "none", so its top end does
SOC_RELEASE_PCT = 2.0
UNDO_DISCHARGE_STOP_AFTER_S = 300.0


class Remote:
    def __init__(self, controls: Controls | None = None) -> None:
        self.controls = controls or Controls()
        #: Buttons that have been pressed. The charge control takes each out when it has acted on it.
        self.pressed: set[str] = set()
        self._at_soc_bound: set[Direction] = set()
        self._reachable_s: float | None = None

    def command(self, name: str, payload: str) -> None:
        """Raises ValueError, saying what was wanted, and then changes nothing."""
        word = payload.strip().upper()
        value: Any
        if name in BUTTONS:
            if word not in ("PRESS", "ON"):
                raise ValueError("send PRESS")
            self.pressed.add(name)
            return
        if name in SWITCHES:
            if word not in ("ON", "OFF"):
                raise ValueError("send ON or OFF")
            value = word == "ON"
        elif name in CAPS:
            value = None if word == "NONE" or _number(word, 0, 1e6) >= NO_CAP_A else float(word)
        elif name in SOC_BOUNDS_PCT:
            value = _number(word, *SOC_BOUNDS_PCT[name])
        else:
            raise ValueError(f"the controls are {', '.join((*SWITCHES, *CAPS, *SOC_BOUNDS_PCT, *BUTTONS))}")
        controls = Controls(**(self.controls._asdict() | {name: value}))
        if controls.soc_floor_pct >= controls.soc_ceiling_pct:
            raise ValueError("the SOC floor must stay below the ceiling")
        if name in SOC_BOUNDS_PCT and controls != self.controls:
            self._at_soc_bound.discard(Direction.CHARGE if name == "soc_ceiling_pct" else Direction.DISCHARGE)
        self.controls = controls

    def watch_link(self, *, reachable: bool, now_s: float) -> None:
        """Holding back the discharge may have switched off the very broker that could undo it."""
        if reachable or self._reachable_s is None:
            self._reachable_s = now_s
        elif now_s - self._reachable_s > UNDO_DISCHARGE_STOP_AFTER_S:
            self.controls = self.controls._replace(discharge_enabled=True, max_discharge_current_a=None)
            if Direction.DISCHARGE in self._at_soc_bound:  # a floor that was not reached is not to blame
                self.controls = self.controls._replace(soc_floor_pct=0.0)

    def caps(self, direction: Direction, soc_pct: float) -> Iterator[Limit]:
        controls = self.controls
        if direction is Direction.CHARGE:
            enabled, cap_a = controls.charge_enabled, controls.max_charge_current_a
            bound, bound_pct, room_pct = (
                "ceiling",
                controls.soc_ceiling_pct,
                controls.soc_ceiling_pct - soc_pct,
            )
        else:
            enabled, cap_a = controls.discharge_enabled, controls.max_discharge_current_a
            bound, bound_pct, room_pct = "floor", controls.soc_floor_pct, soc_pct - controls.soc_floor_pct
        if not 0 < bound_pct < 100 or room_pct >= SOC_RELEASE_PCT:
            self._at_soc_bound.discard(direction)
        elif room_pct <= 0:
            self._at_soc_bound.add(direction)
        if not enabled:
            yield Limit(0.0, Reason("remote", f"{direction}_enabled is OFF"))
        if direction in self._at_soc_bound:
            yield Limit(0.0, Reason("remote", f"the SOC {bound} of {bound_pct:g} % was reached"))
        if cap_a is not None:
            yield Limit(cap_a, Reason("remote", f"max_{direction}_current_a is {cap_a:g} A"))


def _number(word: str, lowest: float, highest: float) -> float:
    if not re.fullmatch(r"([0-9]+\.?[0-9]*|\.[0-9]+)(E[-+]?[0-9]+)?", word):
        raise ValueError("send a plain number without a sign, such as 42.5")
    if not lowest <= (value := float(word)) <= highest:
        raise ValueError(f"send a number from {lowest:g} to {highest:.0f}")
    return value

"""Whether the inverter does as it is told, judged by the current that the packs measure."""

from collections.abc import Iterator
from math import inf

from gateway.inverter.content.values import Report, down
from gateway.model import Direction, Notice

SETTLING_S = 15.0  # an SMA takes 10 s to follow a step
EXCESS_MARGIN, EXCESS_MARGIN_A = 0.05, 1.0
LEAK_A = 0.3
DEEPEST_HOLD_V = 0.5


class _Lasting:
    """A condition that changes only once the change has lasted."""

    def __init__(self) -> None:
        self.holds = False
        self._differs_since_s = inf

    def observe(self, now_s: float, *, holds: bool) -> None:
        self._differs_since_s = inf if holds == self.holds else min(self._differs_since_s, now_s)
        if now_s - self._differs_since_s >= SETTLING_S:
            self.holds, self._differs_since_s = holds, inf


def _exceeds(current_a: float, limit_a: float) -> bool:
    return current_a > limit_a * (1 + EXCESS_MARGIN) + EXCESS_MARGIN_A


class ExcessWatch:
    def __init__(self) -> None:
        self._excess = {direction: _Lasting() for direction in Direction}
        self._met_a = dict.fromkeys(Direction, inf)  # the limit when the current last came within it

    def observe(self, report: Report, now_s: float) -> None:
        for direction, current_a, limit_a in (
            (Direction.CHARGE, report.current_a, report.charge_a),
            (Direction.DISCHARGE, -report.current_a, report.discharge_a),
        ):
            # A current that trails a falling limit is late, but obedient.
            if not _exceeds(current_a, max(limit_a, self._met_a[direction])):
                self._met_a[direction] = limit_a
                self._excess[direction].observe(now_s, holds=False)
            self._excess[direction].observe(now_s, holds=_exceeds(current_a, limit_a))

    @property
    def notices(self) -> Iterator[Notice]:
        for direction, excess in self._excess.items():
            if excess.holds:
                yield Notice(
                    f"inverter_exceeds_{direction}_limit",
                    f"the {direction} current stays above the limit that the inverter is sent; check that "
                    "it is set to obey the BMS, that it shows the same limit, and that nothing else is on "
                    "the battery",
                )


class LeakStop:
    """Brings the charge voltage down to the battery's when a limit of zero has not stopped the current.

    The voltage is taken only while current flows in, so it is never far enough under the battery's
    resting voltage to make the inverter discharge it.
    """

    def __init__(self) -> None:
        self._since_s = self._held_v = inf
        self._floor_v = 0.0

    def ceiling_v(self, report: Report, now_s: float) -> float:
        is_leaking = not report.charge_a and report.current_a > LEAK_A
        self._since_s = min(self._since_s, now_s) if is_leaking else inf
        if report.charge_a or report.voltage_v < self._floor_v:
            self._held_v, self._floor_v = inf, 0.0
        if now_s - self._since_s >= SETTLING_S:
            level_v = down(report.voltage_v * 10) / 10
            self._floor_v = self._floor_v or level_v - DEEPEST_HOLD_V
            self._held_v, self._since_s = max(self._floor_v, min(self._held_v, level_v)), now_s
        return self._held_v

"""When a full charge is due, by the calendar, a BMS's request or gauges that need resetting."""

from math import inf

from gateway.control import lfp
from gateway.control.estimate.soc import GAUGE_WITHIN_PCT
from gateway.control.memory import StoredCharge
from gateway.control.observe.observed import Observed
from gateway.control.rules.facts import Facts
from gateway.control.rules.managed import reachable_v
from gateway.control.timing import Held

DAY_S = 86400.0
RESET_GAUGES_EVERY_S = 3 * DAY_S  # at most: it may not work
ASK_GRID_AFTER_S = 30 * DAY_S  # Pylontech's rule, for a stack that the sun does not fill


class FullCharge:
    def __init__(self, stored: StoredCharge) -> None:
        self.is_due = stored.full_due
        self.since_full_s, self.since_nearly_full_s = stored.since_full_s, stored.since_nearly_full_s
        self._since_gauge_reset_s = inf
        self._bms_asks = Held()

    @property
    def is_overdue(self) -> bool:
        return self.since_nearly_full_s >= ASK_GRID_AFTER_S

    def follow(self, facts: Facts, elapsed_s: float) -> None:
        phase, seen = facts.aim.phase, facts.seen
        self.since_full_s += elapsed_s
        self._since_gauge_reset_s += elapsed_s
        is_nearly_full = facts.known.stack.soc_pct >= lfp.NEARLY_FULL_PCT or phase == "float"
        self.since_nearly_full_s = 0.0 if is_nearly_full else self.since_nearly_full_s + elapsed_s
        self.is_due |= 0 < facts.policy.charging.full_charge_every_days * DAY_S <= self.since_full_s
        self.is_due |= self._bms_asks.follow(phase == "bulk" and bms_wants_full(seen), seen.shown_s)

    def complete(self, facts: Facts, *, was_full: bool, checks_gauges: bool) -> None:
        """Absorption has ended."""
        policy = facts.policy
        if was_full:
            self.since_full_s = self._since_gauge_reset_s = 0.0
        # A higher voltage makes a BMS reset its gauge. But a voltage that the owner chose stands.
        is_higher = reachable_v(facts, policy.full_charge_v) > policy.charge_v.value
        may_reset = (
            policy.stack.charge_voltage_v is None and self._since_gauge_reset_s >= RESET_GAUGES_EVERY_S
        )
        full = [p for p in facts.seen.online if checks_gauges and facts.known.cells[p.id].could_be_full(p)]
        self.is_due = (
            is_higher and may_reset and any(pack.gauge_pct < 101 - GAUGE_WITHIN_PCT for pack in full)
        )


def bms_wants_full(seen: Observed) -> bool:
    return any(pack.reading.full_charge_request for pack in seen.read)

"""One pack's replies, merged into a `Pack`, and how old each part of it is."""

from collections import deque
from math import inf
from typing import Any

from gateway.control.observe.pack import CHARGE, DISCHARGE, FLOWING_A, Pack
from gateway.control.observe.plausibility import (
    believable_trips,
    believable_window_v,
    implied_cells,
    impossibility,
    is_live,
)
from gateway.control.observe.table import Table, threshold_rows
from gateway.control.observe.temperatures import Temperatures
from gateway.control.profile import Watch
from gateway.control.settings import Policy
from gateway.control.timing import LAPSES_AFTER_S, SUSTAINED_S
from gateway.model import Direction, Reading, Source

HEALTHY_ROUNDS = 3
REFRESH_S = 1.0  # a BMS measures once a second, each in its own time
_REJECTION_SHOWN_FOR_S = 60.0
#: Fields that may have a reply of their own, asked for less often, and what they are once that has stopped.
_LAPSES_TO: dict[str, Any] = {
    "cell_temperatures_c": (),
    "force_charge_request": False,
    "full_charge_request": False,
}


class Track:
    def __init__(self, pack_id: str, address: int, policy: Policy, now_s: float) -> None:
        self._policy = policy
        table, values = Table().with_rows(policy.pack_rows), dict[Watch, None].fromkeys(Watch)
        self.pack = Pack(pack_id, Reading(address), table, values, cell_count=policy.profile.cells)
        self.temperatures = Temperatures()
        self._currents_a: deque[tuple[float, float]] = deque(maxlen=64)  # each with its time
        self._leaks_s: deque[float] = deque(maxlen=2)  # when such currents were read
        self.heard_s = self._cells_s = self._alarms_s = -inf  # of any reply that was taken, and of these
        self._given_s: dict[str, float] = {}  # by field of _LAPSES_TO
        self._heard_since_s = self._switched_s = now_s
        self._rejection = ("", -inf)

    @property
    def stale_after_s(self) -> float:
        return max(self._policy.stack.stale_after_s, HEALTHY_ROUNDS * self.pack.source.round_s)

    def is_fresh(self, now_s: float) -> bool:
        """Recently and fully measured. A newcomer waits a while for its alarms to be read."""
        pack, stale_after_s = self.pack, self.stale_after_s
        is_whole = pack.reading.soc_pct is not None and pack.voltage_v > 0
        if now_s - min(pack.read_s, self._cells_s) > stale_after_s or not is_whole:
            return False
        return self._alarms_s >= self._heard_since_s - 1 or pack.read_s - self._heard_since_s > stale_after_s

    def is_recent(self, now_s: float) -> bool:
        """An older reading may still be fresh, but its standing longer is no further evidence."""
        age_s = now_s - min(self.pack.read_s, self._cells_s)
        return age_s <= max(SUSTAINED_S / 2, 1.5 * self.pack.source.round_s)

    def answers(self, now_s: float) -> bool:
        """Whether anything at all has come of late, of use or not."""
        return now_s - max(self.heard_s, self._rejection[1]) <= self._policy.stack.stale_after_s

    def rejection(self, now_s: float) -> str | None:
        """Why a reading was rejected, if one was of late."""
        why, at_s = self._rejection
        return why if now_s - at_s < _REJECTION_SHOWN_FOR_S else None

    def span_a(self, since_s: float) -> tuple[float, float]:
        """The lowest and highest current from then on. Before it was first read, it may have been none."""
        low_a, high_a = inf, -inf
        for at_s, current_a in reversed(self._currents_a):
            low_a, high_a = min(low_a, current_a), max(high_a, current_a)
            if at_s <= since_s:
                return low_a, high_a
        return min(low_a, 0.0), max(high_a, 0.0)

    def take(self, reply: Reading, source: Source, now_s: float) -> bool:
        """Merge one reply, unless it is impossible. Returns whether it was taken."""
        if source != self.pack.source:
            self.pack = self.pack._replace(source=source)
        before, reply = self.pack, _completed(reply)
        if why := self._impossibility(reply, now_s):
            self._rejection = (why, now_s)
            return False
        self.heard_s = now_s
        if now_s - before.read_s > self.stale_after_s:
            self._heard_since_s = now_s
        if reply.current_a is not None:
            self._currents_a.append((now_s, reply.current_a))
        if reply.cell_min_mv is not None and reply.cell_max_mv is not None:
            self._cells_s = now_s
        reply = self._with_lapses(reply, now_s)
        self.temperatures.take(reply, now_s)
        pack = self._measured(self._with_bounds(before, reply), reply, now_s)
        self.pack = self._with_switches(pack, reply, now_s)
        return True

    def _impossibility(self, reply: Reading, now_s: float) -> str | None:
        """A summary shows the cell count only by its voltage, so a wrong one may yet be put right."""
        pack, known = self.pack, self.pack.reading
        is_counted = known.cell_voltages_mv or (pack.fits_profile and known.voltage_v and known.cell_min_mv)
        is_fresh = now_s - self._cells_s <= self.stale_after_s
        return impossibility(reply, known if is_fresh else None, pack.cell_count if is_counted else 0)

    def _with_lapses(self, reply: Reading, now_s: float) -> Reading:
        """Takes back what the pack has stopped giving, while it goes on giving its current."""
        given_s, listed = self._given_s, "cell_temperatures_c"
        if is_live(reply.cell_min_temperature_c) or is_live(reply.cell_max_temperature_c):
            given_s[listed] = now_s  # a summary stands for the list
        elif listed in given_s:  # a pack that returns needs time to give them again
            given_s[listed] = max(given_s[listed], self._heard_since_s)
        read_s = self.pack.read_s if reply.current_a is None else now_s
        too_old_s = read_s - HEALTHY_ROUNDS * self.stale_after_s
        for field, lapsed in _LAPSES_TO.items():
            if getattr(reply, field) is not None:
                given_s[field] = now_s
            elif given_s.get(field, inf) < too_old_s:
                reply = reply._replace(**{field: lapsed})
        return reply

    def _with_bounds(self, pack: Pack, reply: Reading) -> Pack:
        cell_count = self._policy.profile.cells
        window_v = believable_window_v(reply, pack.floor_v, pack.top_v, cell_count)
        if window_v != (pack.floor_v, pack.top_v):
            pack = pack._replace(floor_v=window_v[0], top_v=window_v[1])
        trips = believable_trips(reply.thresholds, pack.trips, cell_count) if reply.thresholds else pack.trips
        if trips != pack.trips:
            rows = (*self._policy.pack_rows, *threshold_rows(trips))
            pack = pack._replace(trips=trips, table=pack.table.with_rows(rows))
        return pack

    def size_like(self, capacity_ah: float) -> None:
        """For a master's totals, which name no capacity."""
        self.pack = self.pack._replace(**self._sizes(self.pack.reading._replace(design_ah=capacity_ah)))

    def recount(self) -> None:
        """The packs that a master no longer counts are out of the rack."""
        self.pack = self.pack._replace(most_units=self.pack.units)

    def _sizes(self, reading: Reading) -> dict[str, Any]:
        policy, units = self._policy, reading.pack_count or 1
        capacity_ah = policy.capacity_ah(reading.design_ah or reading.full_ah) or 0.0
        full_ah = (policy.stack.capacity_ah or reading.full_ah or capacity_ah or 1.0) * units
        rate_c = (reading.current_a or 0.0) / full_ah
        return {
            "reading": reading,
            "rate_c": rate_c,
            "capacity_ah": capacity_ah,
            "units": units,
            "most_units": max(units, self.pack.most_units),
            "full_ah": full_ah,
        }

    def _measured(self, pack: Pack, reply: Reading, now_s: float) -> Pack:
        reading, profile, count = pack.reading.updated(reply), self._policy.profile, pack.cell_count
        volts, high_mv, low_mv = reading.voltage_v or 0.0, reading.cell_max_mv or 0, reading.cell_min_mv or 0
        if reading.cell_voltages_mv:
            count = len(reading.cell_voltages_mv)
        elif reply.voltage_v is not None and reply.cell_min_mv and reply.cell_max_mv:
            count = implied_cells(reply.voltage_v, reply.cell_min_mv, reply.cell_max_mv, profile.cells)
        cells_mv = sorted(reading.cell_voltages_mv or [1000 * volts / max(1, count)])
        values = {
            Watch.HIGHEST_CELL_MV: reading.cell_max_mv,
            Watch.LOWEST_CELL_MV: reading.cell_min_mv,
            Watch.PACK_V: reading.voltage_v,
            Watch.SOC_PCT: reading.soc_pct,
            **self.temperatures.values_c,
        }
        return pack._replace(
            **self._sizes(reading),
            current_a=reading.current_a or 0.0,
            voltage_v=volts,
            highest_mv=high_mv,
            lowest_mv=low_mv,
            values=values,
            table=pack.table.after(values),
            read_s=pack.read_s if reply.current_a is None else now_s,
            cell_count=count,
            typical_mv=min(high_mv, max(low_mv, cells_mv[len(cells_mv) // 2])),
            fits_profile=count == profile.cells,
            sensors_c=self.temperatures.sensors_c,
        )

    def _with_switches(self, pack: Pack, reply: Reading, now_s: float) -> Pack:
        """A switch is believed to be off only while its word is fresh, and no current contradicts it."""
        # Requests stand in for alarms only on a pack that has never given any.
        has_alarms = reply.protections is not None or (
            reply.charge_allowed is not None and pack.reading.protections is None
        )
        if has_alarms:
            self._alarms_s = now_s
        # A pack that returns has not been blind for as long as it was silent.
        unread_s = pack.read_s - max(self._alarms_s, self._heard_since_s)
        is_blind = not has_alarms and (pack.is_blind or unread_s > self.stale_after_s)
        switches = ((CHARGE, pack.reading.charge_enabled), (DISCHARGE, pack.reading.discharge_enabled))
        off = frozenset([direction for direction, is_on in switches if is_on is False])
        throttled = frozenset([CHARGE] if pack.reading.limiter_on else ())
        leaking = self._leaking(pack, reply, off, throttled, now_s) if off else off
        blocked = off - throttled - leaking if pack.fits_profile and not is_blind else frozenset()
        return pack._replace(
            is_blind=is_blind, switched_off=off, throttled=throttled, leaking=leaking, blocked=blocked
        )

    def _leaking(
        self,
        pack: Pack,
        reply: Reading,
        off: frozenset[Direction],
        throttled: frozenset[Direction],
        now_s: float,
    ) -> frozenset[Direction]:
        """The cut that follows takes the current away, so this must outlast it."""
        was_off = self.pack.switched_off
        if off - throttled - (was_off - self.pack.throttled):
            self._switched_s = now_s
        if not off & was_off:
            self._leaks_s.clear()
        way = CHARGE if pack.current_a > 0 else DISCHARGE
        flows = pack.read_s > self._switched_s + 3 * REFRESH_S and abs(pack.current_a) > 3 * FLOWING_A
        # A current may be read before the switch that has just closed, so that must be said to be off again.
        is_said_again = (reply.charge_enabled if way is CHARGE else reply.discharge_enabled) is False
        kept = off & pack.leaking if self.has_leaked(now_s) else frozenset()
        if not (way in off - throttled and flows and is_said_again):
            return kept
        if pack.read_s not in self._leaks_s:
            self._leaks_s.append(pack.read_s)
        return kept | {way}

    def has_leaked(self, now_s: float) -> bool:
        """By two readings of late. They need not be in a row, since the first one cuts the current."""
        return sum(now_s - at_s < LAPSES_AFTER_S for at_s in self._leaks_s) == 2


def _completed(reply: Reading) -> Reading:
    """With what follows from it, so that the newest word counts whichever kind of reply gave it."""
    if cells := reply.cell_voltages_mv:
        reply = reply._replace(cell_min_mv=min(cells), cell_max_mv=max(cells))
    if (
        reply.soc_pct is None
        and reply.current_a is not None
        and reply.remaining_ah is not None
        and reply.full_ah
    ):
        reply = reply._replace(soc_pct=min(100.0, 100 * reply.remaining_ah / reply.full_ah))
    return reply

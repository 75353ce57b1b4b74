"""One pack as the controller knows it: its merged readings, their age, and its own limits."""

from collections.abc import Iterable, Iterator
from math import inf
from operator import attrgetter

from gateway.control import ceilings
from gateway.control.plausibility import implied_cells, impossibility
from gateway.control.profile import Watch
from gateway.control.settings import Policy
from gateway.control.table import Latch, Table, Values
from gateway.control.temperatures import Temperatures
from gateway.model import Alarm, Direction, Limit, Reading, Reason, Source

CHARGE, DISCHARGE = Direction.CHARGE, Direction.DISCHARGE
HEALTHY_ROUNDS = 3
BLIND_RATE_C = 0.2  # while a pack measures but its alarms cannot be read
SAME_CELL_WITHIN_MV = 15
FLOWING_A, STOPS_WITHIN_S = 3.0, 3.0  # through a MOSFET that is said to be off
URGENT_BELOW = 0.98  # of the limit before; a taper's small steps can wait for the next second
_VALUE = attrgetter("value")


def lowest(limits: Iterable[Limit]) -> Limit:
    """The first of the lowest, so that the order decides which reason is shown."""
    return min(limits, key=_VALUE)


class Pack:
    def __init__(self, pack_id: str, address: int, policy: Policy, now_s: float) -> None:
        self.id = pack_id
        self.reading = Reading(address)
        self.source = Source()
        self.stale_after_s = policy.stack.stale_after_s
        self.table = Table(policy.profile.rows)
        self.values: dict[Watch, float | None] = dict.fromkeys(Watch)
        #: What the table goes by: the values, with the stack's SOC in managed mode.
        self.judged: Values = self.values
        self.limits_a = self._standing_a = dict.fromkeys(
            Direction, Limit(0.0, Reason("no data", "not yet read", pack_id))
        )
        self.window_v = ceilings.voltage_window(self.reading, policy, pack_id)
        #: Directions in which a lost pack's last word no longer counts.
        self.outlived: set[Direction] = set()
        self.cell_count = policy.profile.cells
        self.capacity_ah = 0.0
        #: How many packs this stands for: more than one for a master's totals.
        self.units = 1
        self.full_ah = 1.0  # of all of them
        self.current_at_s = -inf
        self.policy = policy
        self._causes: tuple[object, ...] = ()
        self.temperatures = Temperatures()
        self._open_since_s = dict.fromkeys(Direction, inf)
        self._switches: tuple[bool | None, ...] = (None, None, None)
        self._cells_at_s = self._status_at_s = -inf
        self._heard_since_s = now_s
        self._was_blind = False
        #: Why a reading was last rejected, and when.
        self.rejection = ("", -inf)

    def take(self, reading: Reading, source: Source, now_s: float) -> bool:
        """Merge one reply, unless it is impossible. Returns whether it was taken."""
        if source != self.source:
            self.source = source
            self.stale_after_s = max(self.policy.stack.stale_after_s, HEALTHY_ROUNDS * source.round_s)
        if why := impossibility(reading, len(self.reading.cell_voltages_mv or ())):
            self.rejection = (why, now_s)
            return False
        if now_s - self.current_at_s > self.stale_after_s:
            self._was_blind, self._heard_since_s = self.is_blind, now_s
        before = self.reading
        self.reading = before.updated(reading)
        self.outlived.clear()
        if reading.current_a is not None:
            self.current_at_s = now_s
        # Requests stand in for alarms only on a pack that has never given any.
        if reading.protections is not None or (
            reading.charge_allowed is not None and before.protections is None
        ):
            self._status_at_s, self._was_blind = now_s, False
            self._open_since_s = {
                d: min(at_s, now_s) if self.is_open(d) else inf for d, at_s in self._open_since_s.items()
            }
        if reading.thresholds and reading.thresholds != before.thresholds:
            self.table.use((*self.policy.profile.rows, *ceilings.threshold_rows(reading.thresholds)))
        if reading.thresholds or reading.charge_voltage_limit_v is not None:
            self.window_v = ceilings.voltage_window(self.reading, self.policy, self.id)
        self._measure_cells(reading, now_s)
        self.temperatures.take(reading, now_s)
        self.values.update(self.temperatures.values_c)
        self._measure_charge(reading)
        return True

    def _measure_cells(self, reading: Reading, now_s: float) -> None:
        cells, volts = reading.cell_voltages_mv, reading.voltage_v
        low, high = (min(cells), max(cells)) if cells else (reading.cell_min_mv, reading.cell_max_mv)
        if volts is not None:
            self.values[Watch.PACK_V] = volts
        if low is None or high is None:
            return
        self._cells_at_s = now_s
        self.values[Watch.LOWEST_CELL_MV], self.values[Watch.HIGHEST_CELL_MV] = low, high
        if cells:
            self.cell_count = len(cells)
        elif volts is not None and not self.reading.cell_voltages_mv:
            self.cell_count = implied_cells(volts, low, high, self.policy.profile.cells)

    def _measure_charge(self, reading: Reading) -> None:
        if reading.soc_pct is not None:
            self.values[Watch.SOC_PCT] = reading.soc_pct
        elif reading.current_a is not None and reading.remaining_ah is not None and reading.full_ah:
            self.values[Watch.SOC_PCT] = min(100.0, 100 * reading.remaining_ah / reading.full_ah)
        reported_ah = self.reading.design_ah or self.reading.full_ah
        self.capacity_ah = self.policy.capacity_ah(reported_ah) or 0.0
        self.units = self.reading.pack_count or 1
        self.full_ah = (
            self.policy.stack.capacity_ah or self.reading.full_ah or self.capacity_ah or 1.0
        ) * self.units

    def size_like(self, capacity_ah: float) -> None:
        """For a master's totals, which name no capacity."""
        if capacity_ah != self.reading.design_ah:
            self.reading = self.reading._replace(design_ah=capacity_ah)
            self._measure_charge(Reading(self.reading.address))
            self.refresh_limits()

    def is_fresh(self, now_s: float) -> bool:
        """Recently and fully measured. A newcomer waits a while for its alarms to be read."""
        if now_s - min(self.current_at_s, self._cells_at_s) > self.stale_after_s or self.soc_pct is None:
            return False
        has_status = self._status_at_s >= self._heard_since_s - 1
        return has_status or self.current_at_s - self._heard_since_s > self.stale_after_s

    @property
    def is_blind(self) -> bool:
        """A pack that returns has not been blind for as long as it was silent."""
        unread_s = self.current_at_s - max(self._status_at_s, self._heard_since_s)
        return self._was_blind or unread_s > self.stale_after_s

    @property
    def soc_pct(self) -> float | None:
        return self.values[Watch.SOC_PCT]

    def is_open(self, direction: Direction) -> bool:
        """Whether the MOSFET for this direction is known to be off."""
        return (
            self.reading.charge_enabled if direction is CHARGE else self.reading.discharge_enabled
        ) is False

    def is_throttled(self, direction: Direction) -> bool:
        return direction is CHARGE and bool(self.reading.limiter_on)

    def blocks(self, direction: Direction) -> bool:
        """Whether the pack has shut this direction off by itself, so that it concerns nobody else."""
        if not self.is_open(direction) or self.is_throttled(direction):
            return False
        flowing_a = (self.reading.current_a or 0.0) * (1 if direction is CHARGE else -1)
        if flowing_a > FLOWING_A and self.current_at_s > self._open_since_s[direction] + STOPS_WITHIN_S:
            return False  # whatever it says, it conducts
        return not self.is_blind and self.cell_count == self.policy.profile.cells

    def assess(self, stack_soc_pct: float | None = None) -> bool:
        """Work out the limits, and return whether anything has become markedly tighter.

        In managed mode the table's SOC rows go by `stack_soc_pct`, and wait while that is unknown.
        """
        self.judged = self.values | {Watch.SOC_PCT: stack_soc_pct} if self.policy.managed else self.values
        self.table.update(self.judged)
        before_a, switches, reading = self.limits_a, self._switches, self.reading
        self.refresh_limits()
        self._switches = (reading.charge_enabled, reading.discharge_enabled, reading.limiter_on)
        return (
            switches != self._switches
            or self.limits_a[CHARGE].value < before_a[CHARGE].value * URGENT_BELOW
            or self.limits_a[DISCHARGE].value < before_a[DISCHARGE].value * URGENT_BELOW
        )

    def refresh_limits(self) -> None:
        reading = self.reading
        causes = (
            *(self.cell_count, self.capacity_ah, self.units, self.is_blind, self.protections, *self.outlived),
            *(reading.charge_allowed, reading.charge_current_limit_a, reading.thresholds),
            *(reading.discharge_allowed, reading.discharge_current_limit_a),
            self.values[Watch.COLDEST_CELL_C] is None,
        )
        if causes != self._causes:  # they seldom change, and this runs for every reply
            self._causes = causes
            self._standing_a = {direction: lowest(self._standing(direction)) for direction in Direction}
        self.limits_a = self._standing_a
        if self.table.active or self.table.near:
            self.limits_a = {direction: self._tabled(direction) for direction in (CHARGE, DISCHARGE)}

    def _tabled(self, direction: Direction) -> Limit:
        """The standing limit, or a lower one from the table. A row's reason is the more telling of equals."""
        standing, size_ah = self._standing_a[direction], self.capacity_ah * self.units
        rates = [
            (row.rate_c[direction], row, row.text) for row in self.table.active if direction in row.rate_c
        ]
        for row in self.table.near if self.policy.managed and size_ah else ():
            if row.near_text and direction in row.rate_c and (value := self.judged[row.watches]) is not None:
                full_c = self.policy.pack_a(direction, self.capacity_ah).value / self.capacity_ah
                if (rate_c := self.table.faded_c(row, direction, value, full_c)) < full_c:
                    rates.append((rate_c, row, row.near_text))
        if not rates:
            return standing
        rate_c, row, text = min(rates, key=lambda rate: rate[0])
        if (rate_c * size_ah, not standing.reason.rule.startswith("BMS")) > (standing.value, False):
            return standing
        of_stack = self.policy.managed and row.watches is Watch.SOC_PCT
        return Limit(
            rate_c * size_ah, Reason(row.name, text, None if of_stack else self.id, self.place(row.watches))
        )

    def _standing(self, direction: Direction) -> Iterator[Limit]:
        """Every limit but the table's."""
        reading, units = self.reading, self.units
        yield from (Limit(0.0, reason) for reason in self.faults(direction))
        base = self.policy.pack_a(direction, self.capacity_ah)
        yield Limit(base.value * units, base.reason)
        if reading.thresholds:
            yield from ceilings.threshold_a(reading.thresholds, direction, self.id)
        if direction not in self.outlived:
            yield from ceilings.requested_a(reading, direction, self.id)
            if self.is_blind:
                reason = Reason("no alarms", "its alarms cannot be read", self.id)
                yield Limit(BLIND_RATE_C * self.capacity_ah * units, reason)

    def faults(self, direction: Direction) -> Iterator[Reason]:
        expected = self.policy.profile.cells
        if self.cell_count != expected:
            yield Reason("cell count", f"{self.cell_count} cells, but the profile is for {expected}", self.id)
        if not self.capacity_ah:
            yield Reason("capacity", "the pack reports none; set capacity_ah", self.id)
        if direction is CHARGE and self.values[Watch.COLDEST_CELL_C] is None:
            yield Reason("no temperature", "no cell temperature sensor works", self.id)
        for alarm in sorted(self.protections & ceilings.STOPPED_BY[direction]):
            if direction not in self.outlived or alarm is Alarm.HARDWARE_FAULT:
                yield Reason("BMS protection", alarm, self.id)

    def stopping_rows(self, direction: Direction) -> list[Latch]:
        return [row for row in self.table.active if row.rate_c.get(direction) == 0]

    @property
    def protections(self) -> frozenset[Alarm]:
        """A BMS calls a dead sensor a hardware fault, which alone is no reason to stop."""
        reported = self.reading.protections or frozenset()
        return reported - {Alarm.HARDWARE_FAULT} if self.reading.only_sensor_failed else reported

    def number(self, watch: Watch) -> int | None:
        """Which cell or sensor holds this extreme, where that is known."""
        if watch in self.temperatures.values_c:
            return self.temperatures.sensor(watch)
        value, cells = self.values[watch], self.reading.cell_voltages_mv
        if value is None or not cells or watch not in (Watch.HIGHEST_CELL_MV, Watch.LOWEST_CELL_MV):
            return None
        cell_mv = max(cells) if watch is Watch.HIGHEST_CELL_MV else min(cells)
        return cells.index(cell_mv) + 1 if abs(cell_mv - value) <= SAME_CELL_WITHIN_MV else None

    def place(self, watch: Watch) -> str | None:
        number = self.number(watch)
        return f"{'cell' if watch.endswith('mv') else 'sensor'} {number}" if number else None

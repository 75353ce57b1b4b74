"""One pack as the controller knows it: its merged readings, their age, and its own limits."""

from collections.abc import Iterator
from math import inf

from gateway.control import ceilings
from gateway.control.plausibility import Sensors, implied_cells, impossibility, is_live
from gateway.control.profile import Watch
from gateway.control.settings import Policy
from gateway.control.table import Table
from gateway.model import Alarm, Direction, Limit, Notice, PackState, Reading, Reason, Source

CHARGE, DISCHARGE = Direction.CHARGE, Direction.DISCHARGE
HEALTHY_ROUNDS = 3
BLIND_RATE_C = 0.2  # while a pack measures but its alarms cannot be read
SAME_CELL_WITHIN_MV = 15
REJECTION_SHOWN_FOR_S = 60.0


def lowest(limits: Iterator[Limit] | list[Limit]) -> Limit:
    """The first of the lowest, so that the order decides which reason is shown."""
    return min(limits, key=lambda limit: limit.value)


class Pack:
    def __init__(self, pack_id: str, address: int, policy: Policy, now_s: float) -> None:
        self.id = pack_id
        self.reading = Reading(address)
        self.source = Source()
        self.table = Table(policy.profile.rows)
        self.values: dict[Watch, float | None] = dict.fromkeys(Watch)
        self.limits_a = dict.fromkeys(Direction, Limit(0.0, Reason("no data", "not yet read", pack_id)))
        self.window_v = ceilings.voltage_window(self.reading, policy, pack_id)
        #: Directions in which a lost pack's last word no longer counts.
        self.outlived: set[Direction] = set()
        self.cell_count = policy.profile.cells
        self.capacity_ah = 0.0
        self.current_at_s = -inf
        self._policy = policy
        self._sensors = Sensors()
        self._summary_sensors = Sensors()
        self._dead_sensor = False
        self._switches: tuple[bool | None, ...] = (None, None, None)
        self._cells_at_s = self._status_at_s = -inf
        self._heard_since_s = now_s
        self._rejection = ("", -inf)

    def take(self, reading: Reading, source: Source, now_s: float) -> bool:
        """Merge one reply, unless it is impossible. Returns whether it was taken."""
        self.source = source
        if why := impossibility(reading):
            self._rejection = (why, now_s)
            return False
        if now_s - self.current_at_s > self.stale_after_s:
            self._heard_since_s = now_s
        before = self.reading
        self.reading = before.updated(reading)
        self.outlived.clear()
        if reading.current_a is not None:
            self.current_at_s = now_s
        if reading.protections is not None or reading.charge_allowed is not None:
            self._status_at_s = now_s
        if reading.thresholds and reading.thresholds != before.thresholds:
            self.table.use((*self._policy.profile.rows, *ceilings.threshold_rows(reading.thresholds)))
        if reading.thresholds or reading.charge_voltage_limit_v is not None:
            self.window_v = ceilings.voltage_window(self.reading, self._policy, self.id)
        self._measure_cells(reading, now_s)
        self._measure_temperatures(reading)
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
            self.cell_count = implied_cells(volts, low, high, self._policy.profile.cells)

    def _measure_temperatures(self, reading: Reading) -> None:
        coldest_c, hottest_c = reading.cell_min_temperature_c, reading.cell_max_temperature_c
        sensors = None
        if reading.cell_temperatures_c is not None:
            sensors = self._sensors
            sensors.update(reading.cell_temperatures_c)
        elif coldest_c is not None and hottest_c is not None:
            sensors = self._summary_sensors
            sensors.update((coldest_c, hottest_c))
        if sensors:
            known_c = list(sensors.values_c.values())
            if sensors.any_dead or self._sensors.any_dead:  # it hides a summary's real extreme
                known_c += self._sensors.values_c.values()
            self.values[Watch.COLDEST_CELL_C] = min(known_c, default=None)
            self.values[Watch.HOTTEST_CELL_C] = max(known_c, default=None)
            self._dead_sensor = sensors.any_dead or self._sensors.any_dead
        for watch, value in (
            (Watch.AMBIENT_C, self.reading.ambient_temperature_c),
            (Watch.MOSFET_C, self.reading.mosfet_temperature_c),
        ):
            self.values[watch] = value if is_live(value) else None
            self._dead_sensor |= value is not None and self.values[watch] is None

    def _measure_charge(self, reading: Reading) -> None:
        if reading.soc_pct is not None:
            self.values[Watch.SOC_PCT] = reading.soc_pct
        elif reading.current_a is not None and reading.remaining_ah is not None and reading.full_ah:
            self.values[Watch.SOC_PCT] = min(100.0, 100 * reading.remaining_ah / reading.full_ah)
        reported_ah = self.reading.design_ah or self.reading.full_ah
        self.capacity_ah = self._policy.capacity_ah(reported_ah) or 0.0

    @property
    def stale_after_s(self) -> float:
        return max(self._policy.stack.stale_after_s, HEALTHY_ROUNDS * self.source.round_s)

    def is_fresh(self, now_s: float) -> bool:
        """Recently and fully measured. A newcomer waits a while for its alarms to be read."""
        if now_s - min(self.current_at_s, self._cells_at_s) > self.stale_after_s or self.soc_pct is None:
            return False
        has_status = self._status_at_s >= self._heard_since_s - 1
        return has_status or now_s - self._heard_since_s > self.stale_after_s

    @property
    def is_blind(self) -> bool:
        return self.current_at_s - self._status_at_s > self.stale_after_s

    @property
    def soc_pct(self) -> float | None:
        return self.values[Watch.SOC_PCT]

    @property
    def units(self) -> int:
        """How many packs this stands for: more than one for a master's totals."""
        return self.reading.pack_count or 1

    @property
    def full_ah(self) -> float:
        return (
            self._policy.stack.capacity_ah or self.reading.full_ah or self.capacity_ah or 1.0
        ) * self.units

    def is_open(self, direction: Direction) -> bool:
        """Whether the MOSFET for this direction is known to be off."""
        return (
            self.reading.charge_enabled if direction is CHARGE else self.reading.discharge_enabled
        ) is False

    def is_throttled(self, direction: Direction) -> bool:
        return direction is CHARGE and bool(self.reading.limiter_on)

    def blocks(self, direction: Direction) -> bool:
        """Whether the pack has shut this direction off by itself, so that it concerns nobody else."""
        mismatch = self.cell_count != self._policy.profile.cells
        return (
            self.is_open(direction) and not self.is_throttled(direction) and not (self.is_blind or mismatch)
        )

    def assess(self, stack_soc_pct: float | None = None) -> bool:
        """Work out the limits, and return whether anything has become tighter.

        The table's SOC rows go by `stack_soc_pct` where that is given.
        """
        values = self.values if stack_soc_pct is None else {**self.values, Watch.SOC_PCT: stack_soc_pct}
        self.table.update(values)
        before_a, switches = self.limits_a, self._switches
        self.refresh_limits()
        self._switches = (
            self.reading.charge_enabled,
            self.reading.discharge_enabled,
            self.reading.limiter_on,
        )
        return switches != self._switches or any(self.limits_a[d].value < before_a[d].value for d in before_a)

    def refresh_limits(self) -> None:
        self.limits_a = {direction: lowest(self._limits(direction)) for direction in (CHARGE, DISCHARGE)}

    def _limits(self, direction: Direction) -> Iterator[Limit]:
        reading, units = self.reading, self.units
        yield from (Limit(0.0, reason) for reason in self._faults(direction))
        base = self._policy.pack_a(direction, self.capacity_ah)
        yield Limit(base.value * units, base.reason)
        for rate_c, row in self.table.rates(direction):
            reason = Reason(row.name, row.text, self.id, self.place(row.watches))
            yield Limit(rate_c * self.capacity_ah * units, reason)
        if reading.thresholds:
            yield from ceilings.threshold_a(reading.thresholds, direction, self.id)
        if direction not in self.outlived:
            yield from ceilings.requested_a(reading, direction, self.id)
            if self.is_blind:
                reason = Reason("no alarms", "its alarms cannot be read", self.id)
                yield Limit(BLIND_RATE_C * self.capacity_ah * units, reason)

    def _faults(self, direction: Direction) -> Iterator[Reason]:
        expected = self._policy.profile.cells
        if self.cell_count != expected:
            yield Reason("cell count", f"{self.cell_count} cells, but the profile is for {expected}", self.id)
        if not self.capacity_ah:
            yield Reason("capacity", "the pack reports none; set capacity_ah", self.id)
        if direction is CHARGE and self.values[Watch.COLDEST_CELL_C] is None:
            yield Reason("no temperature", "no cell temperature sensor works", self.id)
        for alarm in sorted(self.protections & ceilings.STOPPED_BY[direction]):
            if direction not in self.outlived or alarm is Alarm.HARDWARE_FAULT:
                yield Reason("BMS protection", alarm, self.id)

    @property
    def protections(self) -> frozenset[Alarm]:
        """A BMS calls a dead sensor a hardware fault, which alone is no reason to stop."""
        reported = self.reading.protections or frozenset()
        return reported - {Alarm.HARDWARE_FAULT} if self._dead_sensor else reported

    def number(self, watch: Watch) -> int | None:
        """Which cell or sensor holds this extreme, where that is known."""
        value, cells, sensors = self.values[watch], self.reading.cell_voltages_mv, self._sensors.values_c
        pick = max if watch in (Watch.HIGHEST_CELL_MV, Watch.HOTTEST_CELL_C) else min
        if value is not None and cells and watch in (Watch.HIGHEST_CELL_MV, Watch.LOWEST_CELL_MV):
            return cells.index(pick(cells)) + 1 if abs(pick(cells) - value) <= SAME_CELL_WITHIN_MV else None
        if value is not None and sensors and watch in (Watch.HOTTEST_CELL_C, Watch.COLDEST_CELL_C):
            number = pick(sensors, key=sensors.__getitem__)
            return number if abs(sensors[number] - value) <= 1 else None
        return None

    def place(self, watch: Watch) -> str | None:
        number = self.number(watch)
        return f"{'cell' if watch.endswith('mv') else 'sensor'} {number}" if number else None

    def state(self, *, online: bool) -> PackState:
        """For display: the newest extremes and SOC filled in, and stale alarms shown as unknown."""
        values = self.values
        high_mv, low_mv = values[Watch.HIGHEST_CELL_MV], values[Watch.LOWEST_CELL_MV]
        reading = self.reading._replace(
            soc_pct=self.soc_pct,
            cell_max_mv=None if high_mv is None else int(high_mv),
            cell_min_mv=None if low_mv is None else int(low_mv),
            cell_max_temperature_c=values[Watch.HOTTEST_CELL_C],
            cell_min_temperature_c=values[Watch.COLDEST_CELL_C],
            ambient_temperature_c=values[Watch.AMBIENT_C],
            mosfet_temperature_c=values[Watch.MOSFET_C],
        )
        if self.is_blind:
            reading = reading._replace(warnings=None, protections=None)
        charge, discharge = (
            Limit(0.0, Reason("BMS", f"it has switched {direction} off", self.id))
            if self.blocks(direction) and self.limits_a[direction].value
            else self.limits_a[direction]
            for direction in (CHARGE, DISCHARGE)
        )
        return PackState(self.id, online, reading, self.full_ah, charge, discharge)

    def notices(self, now_s: float) -> Iterator[Notice]:
        why, at_s = self._rejection
        if now_s - at_s < REJECTION_SHOWN_FOR_S:
            yield Notice("impossible_reading", f"it reports {why}; such readings are ignored", self.id)
        if self._dead_sensor:
            yield Notice("dead_sensor", "a temperature sensor is dead; check its plug", self.id)
        if self.is_blind and self.is_fresh(now_s):
            yield Notice(
                "alarms_unreadable", "its alarms cannot be read, so its current is held low", self.id
            )
        if self.cell_count != self._policy.profile.cells:
            text = f"it has {self.cell_count} cells and the profile {self._policy.profile.cells}"
            yield Notice(
                "cell_count", f"{text}; choose the right profile, and never mix cell counts", self.id
            )
        if self.reading.thresholds:
            yield from self._threshold_notices()

    def _threshold_notices(self) -> Iterator[Notice]:
        policy, (floor, ceiling) = self._policy, self.window_v
        tripping = [
            f"{direction} current"
            for direction in Direction
            if self.reading.thresholds
            for limit in ceilings.threshold_a(self.reading.thresholds, direction, self.id)
            if limit.value < policy.pack_a(direction, self.capacity_ah).value
        ]
        if ceiling.value < policy.charge_v.value and ceiling.reason.rule == "BMS threshold":
            tripping.append("charge voltage")
        if floor.value > policy.discharge_v.value and floor.reason.rule == "BMS threshold":
            tripping.append("discharge voltage")
        if tripping:
            text = f"the {' and '.join(tripping)} setting would trip its BMS, so the BMS's threshold caps it"
            yield Notice("setting_would_trip", text, self.id)

"""One simulated pack: cells, the BMS that guards them, and what it reports."""

from collections.abc import Sequence
from math import exp, inf
from random import Random

from gateway.control.profile import Profile
from gateway.model import Alarm, Reading
from gateway.sim.plant.build import Build
from gateway.sim.plant.cells import Cells
from gateway.sim.plant.makes import Trip, make_for

SWITCH_OHMS, CABLE_OHMS, CABLE_SCATTER = 0.003, 0.004, 0.15
BMS_DRAW_A = 0.02  # which its own gauge does not see
GAUGE_DRIFT_PCT_PER_DAY = 0.2  # a standard deviation
GAUGE_FULL_BELOW_C = 0.02
BALANCE_START_MV, BALANCE_STOP_MV = 30, 20
JOULES_PER_KELVIN_AH, COOLING_S = 450.0, 4 * 3600.0
HEATER_FROM_C, HEATER_TO_C = 0.0, 10.0
FLOWING_A = 1.0
WAKING_V = 48.0
LIMITS_FOR_S = 300.0
_EMPTY = {Alarm.CELL_UNDERVOLTAGE, Alarm.PACK_UNDERVOLTAGE}
_STOPS_BOTH = {Alarm.AMBIENT_OVERTEMPERATURE, Alarm.AMBIENT_UNDERTEMPERATURE, Alarm.CELL_IMBALANCE}
_STOPS_CHARGE = _STOPS_BOTH | {a for a in Alarm if a.startswith("charge") or a.endswith("overvoltage")}
_STOPS_DISCHARGE = _STOPS_BOTH | _EMPTY | {Alarm.LOW_SOC} | {a for a in Alarm if a.startswith("discharge")}


class Alarms:
    """Thresholds with their delays and releases."""

    def __init__(self, trips: Sequence[Trip]) -> None:
        self._trips = [(trip, int(trip.watches), 1 if trip.at > trip.release else -1) for trip in trips]
        self._active_s: dict[Alarm, float] = {}
        self.pending_s: dict[Alarm, float] = {}
        self.active: frozenset[Alarm] = frozenset()

    def watch(self, seen: Sequence[float], duration_s: float) -> list[Alarm]:
        """Returns those that have just tripped."""
        active_s, pending_s, tripped = self._active_s, {}, []
        for trip, index, sign in self._trips:
            if active_s and trip.alarm in active_s:
                active_s[trip.alarm] += duration_s
                if sign * (seen[index] - trip.release) <= 0 and active_s[trip.alarm] >= trip.lasts_s:
                    del active_s[trip.alarm]
            elif sign * (seen[index] - trip.at) >= 0:
                pending_s[trip.alarm] = self.pending_s.get(trip.alarm, 0.0) + duration_s
                if pending_s[trip.alarm] >= trip.delay_s:
                    active_s[trip.alarm] = 0.0
                    tripped.append(trip.alarm)
        self.pending_s, self.active = pending_s, frozenset(active_s)
        return tripped


class SimPack:
    def __init__(self, address: int, profile: Profile, soc_pct: float, random: Random, build: Build) -> None:
        self._build = build
        self.address = address
        self.make = make_for(profile)
        self.capacity_ah = profile.capacity_ah or 100.0
        health = random.uniform(build.lowest_health, 1) if build.lowest_health < 1 else 1
        self.cells = Cells(profile.cells, self.capacity_ah * health, soc_pct, random, build)
        #: By cell, from 0: a link's milliohms inside its reading, and what a loose sense wire reads.
        self.links_milliohms: dict[int, float] = {}
        self.loose_mv: dict[int, float] = {}
        self.warmer_c = 0.0  # its place, than the room
        self.cable_ohms = CABLE_OHMS * random.uniform(1 - CABLE_SCATTER, 1 + CABLE_SCATTER)
        self.heater_a = 0.0  # none is fitted
        self.gauge_pct = soc_pct
        self.connected = self.answering = self.awake = True
        self.current_a = 0.0
        #: The true voltages, and those at the BMS's sense wires.
        self.cells_mv = self._sensed_mv = self.cells.carry(0.0, 1.0)
        self.protections, self.warnings = Alarms(self.make.protections), Alarms(self.make.warnings)
        #: The protections that tripped in the last step.
        self.tripped: list[Alarm] = []
        self.heating = False
        self.sensor_offsets_c = sorted(random.uniform(-0.6, 0.6) for _ in range(4))
        self._errors_mv = [random.gauss(0, build.cell_offset_mv) for _ in range(profile.cells)]
        self._drift_pct_per_s = random.gauss(0, GAUGE_DRIFT_PCT_PER_DAY) / 86400
        self._balancing: list[int] = []
        self._ambient_c = 25.0
        self._empty_s = self._idle_s = self._limiting_s = 0.0
        self._noise = Random(random.random()).random
        self.current_gain = 1 + build.current_gain * (2 * self._noise() - 1)

    @property
    def ohms_to_bus(self) -> float:
        return SWITCH_OHMS + self.cable_ohms + sum(self.links_milliohms.values()) / 1000

    @property
    def bounds_a(self) -> tuple[float, float]:
        """The currents that its switches let through."""
        if not (self.connected and self.awake):
            return 0.0, 0.0
        tripped = self.protections.active
        charge_a = self.make.limiter_a if self._limiting_s > 0 else inf
        return 0.0 if tripped & _STOPS_DISCHARGE else -inf, 0.0 if tripped & _STOPS_CHARGE else charge_a

    @property
    def wants_heat(self) -> bool:
        threshold_c = HEATER_TO_C if self.heating else HEATER_FROM_C
        return bool(self.heater_a) and self.awake and self.cells.temperature_c <= threshold_c

    def offer(self, volts: float) -> None:
        """A charger puts this voltage on the terminals."""
        if self.connected and not self.awake and volts >= WAKING_V:
            self.awake, self._empty_s, self._idle_s = True, 0.0, 0.0
            self.compare(volts)

    def compare(self, bus_v: float) -> None:
        """Some makes limit their charge while their voltage is far below their neighbours'."""
        if self.bounds_a[1] and bus_v - sum(self.cells_mv) / 1000 > self.make.limits_below_bus_v:
            self._limiting_s = LIMITS_FOR_S

    def carry(self, current_a: float, heater_w: float, ambient_c: float, duration_s: float) -> None:
        cells, ambient_c = self.cells, ambient_c + self.warmer_c
        self.current_a, self._ambient_c, self.heating = current_a, ambient_c, heater_w > 0
        self.cells_mv = cells.carry(current_a - BMS_DRAW_A * self.awake, duration_s)
        self._sensed_mv = self.cells_mv.copy()
        for index, milliohms in self.links_milliohms.items():
            self._sensed_mv[index] += current_a * milliohms
        for index, loose_mv in self.loose_mv.items():
            self._sensed_mv[index] = loose_mv
        rise_c = (cells.heat_w(current_a) + heater_w) * COOLING_S / (JOULES_PER_KELVIN_AH * self.capacity_ah)
        cells.temperature_c += (ambient_c + rise_c - cells.temperature_c) * (1 - exp(-duration_s / COOLING_S))
        self.tripped = []
        if self.awake:
            self._guard(duration_s)

    def _guard(self, duration_s: float) -> None:
        make, cells_mv, rate_c = self.make, self._sensed_mv, self.current_a / self.capacity_ah
        high_mv, low_mv, mean_mv = max(cells_mv), min(cells_mv), sum(cells_mv) / len(cells_mv)
        counted_a = 0.0 if self._build.gauge_is_blind and self.reads_none else self.current_a
        counted_c = counted_a * self.current_gain / self.cells.nominal_ah
        counted_pct = self.gauge_pct + (counted_c / 36 + self._drift_pct_per_s) * duration_s
        is_full = mean_mv >= make.full_mean_mv and rate_c <= GAUGE_FULL_BELOW_C
        self.gauge_pct = 100.0 if is_full else max(0.0, min(100.0, counted_pct))
        cold_c, *_, hot_c = self.temperatures_c
        seen = (high_mv, low_mv, mean_mv, rate_c, -rate_c, hot_c, cold_c)
        everything = (*seen, self._ambient_c, self.gauge_pct, high_mv - low_mv)
        self.warnings.watch(everything, duration_s)
        self.tripped = self.protections.watch(everything, duration_s)
        for alarm in self.tripped:
            if alarm.endswith("voltage"):
                self.gauge_pct = 0.0 if alarm in _EMPTY else 100.0
        self._limiting_s = LIMITS_FOR_S if rate_c >= make.limits_above_c else self._limiting_s - duration_s
        flowing = abs(self.current_a) >= FLOWING_A
        self._idle_s = 0.0 if flowing else self._idle_s + duration_s
        self._empty_s = (
            self._empty_s + duration_s if self.protections.active & _EMPTY and not flowing else 0.0
        )
        self.awake = self._empty_s <= make.sleeps_after_s and self._idle_s <= make.sleeps_idle_after_s
        if self._balancing or high_mv >= make.balance_from_mv:
            self._balance(low_mv, duration_s)

    def _balance(self, low_mv: float, duration_s: float) -> None:
        cells, before = self.cells, self._balancing
        may = self.current_a > -FLOWING_A and 0 <= cells.temperature_c <= 50
        self._balancing = [
            index
            for index, mv in enumerate(self._sensed_mv if may else ())
            if mv >= self.make.balance_from_mv
            and mv - low_mv >= (BALANCE_STOP_MV if index in before else BALANCE_START_MV)
        ]
        for index in self._balancing:
            cells.ahead_ah[index] -= self.make.balance_a * duration_s / 3600
        if self._balancing:
            cells.changed()

    @property
    def temperatures_c(self) -> list[float]:
        """At its sensors, the coldest first."""
        return [self.cells.temperature_c + offset_c for offset_c in self.sensor_offsets_c]

    @property
    def reads_empty(self) -> bool:
        """Because of a loose sense wire."""
        return any(mv < self.cells_mv[index] for index, mv in self.loose_mv.items())

    @property
    def reads_none(self) -> bool:
        return self.make.unseen_a[0] < self.current_a < self.make.unseen_a[1]

    def reading(self) -> Reading | None:
        """What it would answer now; nothing while it sleeps or its data cable is out."""
        if not (self.awake and self.answering):
            return None
        noise, tripped, full_ah = self._noise, self.protections.active, self.cells.nominal_ah
        noise_mv = self._build.cell_noise_mv
        cells_mv = [
            round(mv + error + noise_mv * (2 * noise() - 1))
            for mv, error in zip(self._sensed_mv, self._errors_mv, strict=True)
        ]
        read_a = self.current_a * self.current_gain * (1 + self._build.ripple * (2 * noise() - 1))
        return Reading(
            self.address,
            voltage_v=round(sum(self.cells_mv) / 1000, 2),
            current_a=0.0 if self.reads_none else round(read_a + (noise() - 0.5) / 10, 2),
            soc_pct=round(self.gauge_pct, 1),
            soh_pct=round(100 * full_ah / self.capacity_ah, 1),
            remaining_ah=round(full_ah * self.gauge_pct / 100, 2),
            full_ah=round(full_ah, 2),
            design_ah=self.capacity_ah,
            cycles=12,
            cell_voltages_mv=tuple(cells_mv),
            cell_temperatures_c=tuple([round(celsius, 1) for celsius in self.temperatures_c]),
            ambient_temperature_c=round(self._ambient_c, 1),
            mosfet_temperature_c=round(
                self.cells.temperature_c + 30 * (self.current_a / self.capacity_ah) ** 2, 1
            ),
            charge_enabled=not tripped & _STOPS_CHARGE,
            discharge_enabled=not tripped & _STOPS_DISCHARGE,
            limiter_on=self._limiting_s > 0,
            heater_on=self.heating,
            balancing_cells=tuple([index + 1 for index in self._balancing]),
            warnings=self.warnings.active,
            protections=tripped,
        )

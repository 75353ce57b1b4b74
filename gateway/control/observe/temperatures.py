"""A pack's temperatures. A dead sensor is estimated: dropping it would lift the limit that it had caused."""

from collections import defaultdict, deque
from collections.abc import Mapping, Sequence
from statistics import fmean

from gateway.control.observe.plausibility import is_live
from gateway.control.profile import Watch
from gateway.model import Reading

FADES_IN_S = 4 * 3600.0  # by then the live sensors say more than a dead one's last word
_EXTREMES = COLDEST, HOTTEST = Watch.COLDEST_CELL_C, Watch.HOTTEST_CELL_C
#: A listed cell sensor goes by its number; any other, and a summary's extremes, by what it watches.
Name = int | Watch
Celsius = Mapping[Name, float]


class _Sensor:
    """Only measured values go in, so no estimate builds on another."""

    def __init__(self) -> None:
        self._recent: deque[tuple[float, Celsius, float]] = deque(maxlen=2)

    def note(self, value_c: float, cells_c: Celsius, now_s: float) -> None:
        self._recent.append((value_c, cells_c, now_s))

    def estimate_c(self, cells_c: Celsius, now_s: float) -> float:
        """It has moved as the live cell sensors have, and its distance from them fades."""
        mean_c = fmean(cells_c.values())
        if not self._recent:
            return mean_c
        # A failing sensor often gives one wild value first, so the milder of the last two counts.
        value_c, then_c, at_s = min(self._recent, key=lambda each: abs(each[0] - fmean(each[1].values())))
        moves_c = [cells_c[name] - then_c[name] for name in cells_c.keys() & then_c.keys()]
        moved_c = fmean(moves_c) if moves_c else mean_c - fmean(then_c.values())
        return mean_c + (value_c + moved_c - mean_c) * max(0.0, 1 - (now_s - at_s) / FADES_IN_S)


class Temperatures:
    def __init__(self) -> None:
        self.values_c: dict[Watch, float | None] = dict.fromkeys(
            (*_EXTREMES, Watch.AMBIENT_C, Watch.MOSFET_C)
        )
        self.sensors_c: Celsius = {}  # the listed ones that are live
        self.dead: set[Name] = set()
        self._sensors: defaultdict[Name, _Sensor] = defaultdict(_Sensor)
        self._cells_c: Celsius = {}  # what estimates go by: those, or else a summary's extremes
        self._fitted = self._listed = 0

    def take(self, reading: Reading, now_s: float) -> None:
        if (listed_c := reading.cell_temperatures_c) is not None:
            self._cells_c = self.sensors_c = self._take(self._numbered(listed_c, now_s), now_s)
            self.dead = {name for name in self.dead if isinstance(name, Watch) and name not in _EXTREMES}
            self.dead |= {*range(1, max(self._fitted, self._listed) + 1)} - self.sensors_c.keys()
            self.dead.update(() if self.sensors_c else _EXTREMES)
            self._set_extremes([*self.sensors_c.values()], now_s)
        elif (reading.cell_min_temperature_c, reading.cell_max_temperature_c) != (None, None):
            said_c = {COLDEST: reading.cell_min_temperature_c, HOTTEST: reading.cell_max_temperature_c}
            live_c = self._take(said_c, now_s)
            self._cells_c = self.sensors_c or live_c
            self.dead = self.dead - said_c.keys() | said_c.keys() - live_c.keys()
            # A dead sensor hides the real extreme, which only the list has.
            self._set_extremes(
                [*live_c.values(), *(self.sensors_c.values() if len(live_c) < 2 else ())], now_s
            )
        for watch, value_c in (
            (Watch.AMBIENT_C, reading.ambient_temperature_c),
            (Watch.MOSFET_C, reading.mosfet_temperature_c),
        ):
            if value_c is not None or listed_c is not None:  # a summary may not have them
                self._take_other(watch, value_c, now_s)

    def measured_c(self, watch: Watch) -> float | None:
        """For display: never an estimate."""
        if watch not in _EXTREMES:
            return None if watch in self.dead else self.values_c[watch]
        if self.dead - {Watch.AMBIENT_C, Watch.MOSFET_C}:
            return (min if watch is COLDEST else max)(self.sensors_c.values(), default=None)
        return self.values_c[watch]

    def _numbered(self, listed_c: Sequence[float], now_s: float) -> dict[int, float]:
        """Some drivers leave a dead sensor out. Then the values go, in order, to those that they fit best."""
        count = len(listed_c)
        # One odd reply must not add a sensor for good.
        self._fitted, self._listed = max(self._fitted, min(count, self._listed or count)), count
        if count >= self._fitted or not self._cells_c:
            return dict(enumerate(listed_c, 1))
        # For each count of values placed so far: the least misfit, and the sensors that give it.
        best: dict[int, tuple[float, tuple[int, ...]]] = {0: (0.0, ())}
        for number in range(1, self._fitted + 1):
            expected_c = self._sensors[number].estimate_c(self._cells_c, now_s)
            for placed, (misfit_c, numbers) in [each for each in best.items() if each[0] < count]:
                option = misfit_c + abs(expected_c - listed_c[placed]), (*numbers, number)
                best[placed + 1] = min(option, best.get(placed + 1, option))
        return dict(zip(best[count][1], listed_c, strict=True))

    def _take(self, said_c: Mapping[int, float] | Mapping[Watch, float | None], now_s: float) -> Celsius:
        """Returns those that are live."""
        live_c: Celsius = {name: c for name, c in said_c.items() if c is not None and is_live(c)}
        for name, value_c in live_c.items():
            self._sensors[name].note(value_c, live_c, now_s)
        return live_c

    def _set_extremes(self, values_c: list[float], now_s: float) -> None:
        for name in self.dead if values_c else ():
            if isinstance(name, int) or (name in _EXTREMES and not self.sensors_c):
                values_c.append(self._sensors[name].estimate_c(self._cells_c, now_s))
        self.values_c[COLDEST], self.values_c[HOTTEST] = (
            min(values_c, default=None),
            max(values_c, default=None),
        )

    def _take_other(self, watch: Watch, value_c: float | None, now_s: float) -> None:
        sensor, was_known = self._sensors[watch], self.values_c[watch] is not None
        if value_c is not None and is_live(value_c):
            self.dead.discard(watch)
            self.values_c[watch] = value_c
            if self._cells_c:
                sensor.note(value_c, self._cells_c, now_s)
        elif was_known or value_c is not None:
            self.dead.add(watch)
            if was_known and self._cells_c:
                self.values_c[watch] = sensor.estimate_c(self._cells_c, now_s)

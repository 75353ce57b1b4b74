"""A pack's temperatures. A dead sensor is estimated: dropping it would lift the limit that it had caused."""

from collections import deque
from collections.abc import Callable
from math import inf

from gateway.control.observe.plausibility import is_live
from gateway.control.profile import Watch
from gateway.model import Reading

FADES_IN_S = 4 * 3600.0  # by then the live sensors say more than a dead one's last word
_EXTREMES: dict[Watch, Callable[[list[float]], float]] = {
    Watch.COLDEST_CELL_C: min,
    Watch.HOTTEST_CELL_C: max,
}


class _StandIn:
    """For a value that can no longer be measured: it keeps its distance from one that can."""

    def __init__(self) -> None:
        self._recent_c: deque[float] = deque(maxlen=2)
        self._offset_c, self._since_s = 0.0, -inf

    def note(self, value_c: float) -> None:
        self._recent_c.append(value_c)

    def start(self, reference_c: float, now_s: float) -> None:
        # A failing sensor often gives one wild value first, so the milder of the last two counts.
        self._offset_c = min((value_c - reference_c for value_c in self._recent_c), key=abs, default=0.0)
        self._since_s = now_s

    def value_c(self, reference_c: float, now_s: float) -> float:
        return reference_c + self._offset_c * max(0.0, 1 - (now_s - self._since_s) / FADES_IN_S)


class Temperatures:
    def __init__(self) -> None:
        watches = (*_EXTREMES, Watch.AMBIENT_C, Watch.MOSFET_C)
        self.values_c: dict[Watch, float | None] = dict.fromkeys(watches)
        self._stand_ins = {watch: _StandIn() for watch in watches}
        self.sensors_c: dict[int, float] = {}  # the live ones, by number from 1
        self._fitted = self._listed = self._dead_in_list = self._dead_in_summary = self._stood_in_for = 0
        self._dead_others: set[Watch] = set()

    @property
    def any_dead(self) -> bool:
        return bool(self._dead_in_list or self._dead_in_summary or self._dead_others)

    def take(self, reading: Reading, now_s: float) -> None:
        if (live_c := self._live_c(reading)) is not None:
            self._take_cells(live_c, now_s)
        for watch, value_c in (
            (Watch.AMBIENT_C, reading.ambient_temperature_c),
            (Watch.MOSFET_C, reading.mosfet_temperature_c),
        ):
            if value_c is not None or reading.cell_temperatures_c is not None:  # a summary may not have them
                self._take_other(watch, value_c, self.values_c[Watch.HOTTEST_CELL_C], now_s)

    def _live_c(self, reading: Reading) -> list[float] | None:
        """What the cell sensors that work say. None if the reading does not speak of them."""
        if (listed_c := reading.cell_temperatures_c) is not None:
            self.sensors_c = {number: value for number, value in enumerate(listed_c, 1) if is_live(value)}
            # Some drivers leave a dead one out. One odd reply must not add a sensor for good.
            count, before = len(listed_c), self._listed or len(listed_c)
            self._fitted, self._listed = max(self._fitted, min(count, before)), count
            self._dead_in_list, self._dead_in_summary = max(self._fitted, count) - len(self.sensors_c), 0
            return list(self.sensors_c.values())
        extremes_c = (reading.cell_min_temperature_c, reading.cell_max_temperature_c)
        if extremes_c == (None, None):
            return None
        live_c = [value for value in extremes_c if value is not None and is_live(value)]
        self._dead_in_summary = int(len(live_c) < 2)  # it hides the real extreme
        return [*live_c, *self.sensors_c.values()] if self._dead_in_summary else live_c

    def _take_cells(self, live_c: list[float], now_s: float) -> None:
        """An extreme keeps its distance from the live one, which is none if another sensor has died."""
        if not live_c:
            self.values_c |= dict.fromkeys(_EXTREMES)
            return
        dead = max(self._dead_in_list, self._dead_in_summary)
        for watch, extreme in _EXTREMES.items():
            stand_in, value_c = self._stand_ins[watch], extreme(live_c)
            if dead > self._stood_in_for:
                stand_in.start(value_c, now_s)
            self.values_c[watch] = value_c = (
                extreme([value_c, stand_in.value_c(value_c, now_s)]) if dead else value_c
            )
            stand_in.note(value_c)
        self._stood_in_for = dead

    def _take_other(self, watch: Watch, value_c: float | None, cells_c: float | None, now_s: float) -> None:
        stand_in, was_known = self._stand_ins[watch], self.values_c[watch] is not None
        if value_c is not None and is_live(value_c):
            self._dead_others.discard(watch)
            stand_in.note(value_c)
            self.values_c[watch] = value_c
        elif was_known or value_c is not None:
            if was_known and cells_c is not None:
                if watch not in self._dead_others:
                    stand_in.start(cells_c, now_s)
                self.values_c[watch] = stand_in.value_c(cells_c, now_s)
            self._dead_others.add(watch)

    def measured_c(self, watch: Watch) -> float | None:
        """For display: never an estimate."""
        if watch in (Watch.AMBIENT_C, Watch.MOSFET_C):
            return None if watch in self._dead_others else self.values_c[watch]
        if self._dead_in_list or self._dead_in_summary:
            return (min if watch is Watch.COLDEST_CELL_C else max)(self.sensors_c.values(), default=None)
        return self.values_c[watch]

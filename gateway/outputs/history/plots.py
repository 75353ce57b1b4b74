"""The plots of this boot and of earlier ones, in bounded memory."""

from collections.abc import Callable, Sequence
from datetime import date

from gateway.model import Snapshot
from gateway.outputs.documents import Document
from gateway.outputs.history.boots import Boot, likely_epochs_s, wall_epoch_s
from gateway.outputs.history.points import ENERGIES, LINES, Point, column, merged, sample

POINTS = 720
STEPS_S = {"hour": 5, "day": 120, "month": 3600}
MAX_BOOTS = 200


class Plots:
    """The control loop adds to it, and other threads read copies."""

    def __init__(self, boot_id: str, epoch_s: Callable[[], float] = wall_epoch_s) -> None:
        self._id, self._epoch_s = boot_id, epoch_s
        self._boots: tuple[Boot, ...] = ()  # oldest first; once anything is added, the last is this one
        self._before: Snapshot | None = None

    def add(self, snapshot: Snapshot) -> None:
        at_s, point = snapshot.at_s, sample(snapshot, self._before or snapshot)
        self._before = snapshot
        *earlier, boot = self._boots or [Boot(self._id, 0.0, at_s, at_s, {span: {} for span in STEPS_S})]
        for span, points in boot.points.items():
            _put(points, int(at_s // STEPS_S[span]), point)
        self._boots = (*earlier, boot._replace(until_s=at_s))

    def recall(self, stored: Sequence[Boot]) -> None:
        """Once, after the first `add`. An earlier run in this boot had our clock, so its points go on."""
        (boot,) = self._boots
        for same in (each for each in stored if each.id == boot.id):
            for span, points in boot.points.items():
                for step, point in points.items():
                    _put(same.points[span], step, point)
            boot = same._replace(until_s=boot.until_s)
        self._boots = (*(each for each in stored if each.id != boot.id), boot)

    def boots(self) -> list[Boot]:
        if not self._boots:
            return []
        *earlier, boot = self._boots
        points = {span: each.copy() for span, each in boot.points.items()}
        return [*earlier, boot._replace(epoch_s=self._epoch_s(), points=points)]

    def document(self, span: str, now_s: float) -> Document:
        """Oldest first, one point a step with null for a gap; `age_s` is that of the last point's start."""
        step_s = STEPS_S[span]
        last = int(now_s // step_s)
        points, gaps = _on_one_axis(self.boots(), span, last)
        steps = range(max(min(points, default=last + 1), last - POINTS + 1), last + 1)
        drawn = [None if step in gaps else points.get(step) for step in steps]
        series = {each.key: column(drawn, each) for each in LINES}
        document = {"step_s": step_s, "age_s": round(now_s % step_s, 1), "series": series}
        if span == "month":
            counted = [points.get(step) for step in steps]
            series |= {each.key: column(counted, each) for each in ENERGIES}
            epoch_s = self._epoch_s()
            document["days"] = _days(
                [date.fromtimestamp(epoch_s + (s + 0.5) * step_s) for s in steps], counted
            )
        return document


def newest(boots: Sequence[Boot]) -> list[Boot]:
    """As much as the plots can show. By count and not by age, so that a wrong clock deletes nothing."""
    room, kept = dict.fromkeys(STEPS_S, POINTS + MAX_BOOTS), []  # two boots may share a step
    for boot in reversed(boots[-MAX_BOOTS:]):
        points = {}
        for span in STEPS_S:
            steps = sorted(boot.points[span], reverse=True)[: min(room[span], POINTS)]
            points[span] = {step: boot.points[span][step] for step in reversed(steps)}
            room[span] -= len(steps)
        if any(points.values()):
            kept.append(boot._replace(points=points))
    return kept[::-1]


def _put(points: dict[int, Point], step: int, point: Point) -> None:
    points[step] = merged(points.get(step), point)
    if len(points) > POINTS:
        del points[next(iter(points))]


def _on_one_axis(boots: Sequence[Boot], span: str, last: int) -> tuple[dict[int, Point], set[int]]:
    """The points by this boot's steps, and the step after each earlier boot.

    That step is left empty: a Pi that carries on from the time it last saved claims to have missed nothing.
    """
    step_s, epochs_s = STEPS_S[span], likely_epochs_s(boots) if boots else []
    points: dict[int, Point] = {}
    ends = []
    for boot, epoch_s in zip(boots, epochs_s, strict=True):
        shift = round((epoch_s - epochs_s[-1]) / step_s)
        for own_step, point in boot.points[span].items():
            step = min(own_step + shift, last)
            points[step] = merged(points.get(step), point)
        ends.append(int(boot.until_s // step_s) + shift)
    return points, {end + 1 for end in ends[:-1]}


def _days(dates: Sequence[date], points: Sequence["Point | None"]) -> list[Document]:
    totals: dict[date, Point | None] = dict.fromkeys(dates)
    for day, point in zip(dates, points, strict=True):
        if point is not None:
            totals[day] = merged(totals[day], point)
    days = [
        {"date": day.isoformat(), **{each.key: column([total], each)[0] for each in ENERGIES}}
        for day, total in totals.items()
    ]
    return days[1:] if len(dates) == POINTS else days  # a full month begins in the middle of a day

"""Whether one reply has cut a limit. This decides only how soon the next step is taken, never its result."""

from math import inf

from gateway.control import lfp
from gateway.control.estimate.cells import Cells, hold_mv
from gateway.control.estimate.estimator import takes_charge_when_cold
from gateway.control.observe.pack import DIRECTIONS, Pack
from gateway.control.profile import Watch
from gateway.control.rules.facts import Judged, Volts
from gateway.control.rules.managed import NARROWEST_TAPER_MV, cell_part, cell_room_mv
from gateway.model import Reading

URGENT_BELOW = 0.98  # of the limit before; a taper's small steps can wait for the next second
_AFTER_THE_MEASUREMENTS = Reading._fields.index("charge_enabled")


def is_routine(before: Pack, after: Pack) -> bool:
    """Most replies bring only new measurements, far from every limit."""
    is_near_a_limit = after.table.engaged or after.highest_mv > min(
        lfp.KNEE_MV, hold_mv(after) - NARROWEST_TAPER_MV
    )
    return not is_near_a_limit and _standing(after) == _standing(before)


def has_cut(before: Judged, after: Judged, cells: Cells | None) -> bool:
    margins = zip(_margins(after, cells), _margins(before, cells), strict=True)
    (top_v, floor_v), (was_top_v, was_floor_v) = _window_v(after), _window_v(before)
    is_narrower = top_v < was_top_v or floor_v > was_floor_v
    has_switched = _switches(before.pack) != _switches(after.pack)
    return is_narrower or has_switched or any(now < then * URGENT_BELOW for now, then in margins)


def _window_v(judged: Judged) -> tuple[float, float]:
    top, floor = judged.own.get(Volts.TOP), judged.own.get(Volts.FLOOR)
    return top.value if top else inf, floor.value if floor else 0.0


def _standing(pack: Pack) -> object:
    """All that the rules for one pack go by, while it is near no row of its table."""
    said, has_sensor = pack.reading[_AFTER_THE_MEASUREMENTS:], pack.values[Watch.COLDEST_CELL_C] is not None
    return said, has_sensor, pack.cell_count, pack.capacity_ah, pack.is_blind, pack.blocked, pack.outlived


def _switches(pack: Pack) -> object:
    return pack.blocked, [pack.carries(direction) for direction in DIRECTIONS]


def _margins(judged: Judged, cells: Cells | None) -> list[float]:
    """Everything about one pack whose fall cuts a limit."""
    pack, own = judged.pack, judged.own
    margins = [own[direction].value for direction in DIRECTIONS]
    if cells:
        margins += cell_part(pack, cell_room_mv(pack, cells)), not takes_charge_when_cold(pack)
    return margins

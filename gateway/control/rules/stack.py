"""The rules that make one stack of the packs, in either mode."""

from collections.abc import Iterator, Sequence
from statistics import fmean

from gateway.control import lfp
from gateway.control.estimate.loads import Load
from gateway.control.estimate.shares import HIDDEN_BY_RIPPLE, Factors, weight
from gateway.control.observe.pack import CHARGE, DIRECTIONS, FLOWING_A, SENSOR_ERROR, Pack
from gateway.control.rules.facts import Caps, Facts, Volts
from gateway.control.settings import RATED
from gateway.model import Direction, Limit, Reason

UNDERSHOOT = 0.05  # for a pack that is over its limit: its share may be growing still
RESERVE = 0.06  # how much more unevenly a sudden current divides than a settled one
UNEVEN_BELOW = 0.9  # of the sum of the packs' limits: from here the shares are named as the reason


def voltages(facts: Facts) -> Caps:
    """The phase's own, within every pack's window: they all have the busbar's voltage."""
    yield Volts.TOP, facts.aim.charge_v
    yield Volts.FLOOR, facts.policy.discharge_v
    # Shrunk below the proper packs beside it, either voltage would have those discharged.
    proper_v = max((pack.voltage_v for pack in facts.seen.bounding if pack.fits_profile), default=0.0)
    for pack in facts.seen.bounding:
        for quantity, limit in facts.own[pack.id].items():
            if quantity is Volts.TOP and not pack.fits_profile:
                yield quantity, limit._replace(value=max(limit.value, proper_v))
            elif quantity not in DIRECTIONS and not (quantity is Volts.LOWERED_FLOOR and proper_v):
                yield quantity, limit


def share(facts: Facts, *, by_room: bool = False) -> Caps:
    """The lowest of (pack limit ÷ its share). A pack that has blocked a direction stops nobody else."""
    online = facts.seen.online
    for direction in DIRECTIONS:
        conducting = [pack for pack in (*online, *facts.seen.lost) if direction not in pack.blocked]
        if all(pack.is_lost for pack in conducting):
            own = min((facts.own[pack.id][direction] for pack in online), key=lambda limit: limit.value)
            off = Reason("BMS", f"{direction} is switched off", online[0].id if len(online) == 1 else None)
            yield direction, Limit(0.0, off if own.value else own.reason)
            continue
        limits = [_by_shares(facts, direction, conducting, each) for each in facts.known.factors[direction]]
        limits += _behind_totals(facts, direction)
        if by_room:
            is_uneven = _is_uneven(facts, direction)
            limits = [_with_reserve(limit, facts, direction, is_uneven=is_uneven) for limit in limits]
            limits += _by_room(facts, direction, is_uneven=is_uneven)
        yield from ((direction, limit) for limit in limits)


def _by_shares(facts: Facts, direction: Direction, conducting: Sequence[Pack], factors: Factors) -> Limit:
    """Only packs that conduct freely are counted on. One that is lost or on its limiter still bounds them.

    It does so as if it were the only such pack, so that losing one more never raises the limit.
    """
    unthrottled = [pack for pack in conducting if direction not in pack.throttled]
    free = [pack for pack in unthrottled if pack.carries(direction)]
    carriers = [pack for pack in free or unthrottled if not pack.is_lost]
    carried, counted_on = sum(weight(pack, factors) for pack in carriers), {pack.id for pack in carriers}
    among = [(p, carried + (0 if p.id in counted_on else weight(p, factors))) for p in conducting]
    value_a, pack = min(
        ((facts.own[p.id][direction].value * total / weight(p, factors), p) for p, total in among),
        key=lambda bound: round(bound[0], 6),
    )
    summed_a = sum(facts.own[each.id][direction].value for each in carriers)
    return Limit(value_a, _reason(facts, direction, pack, is_uneven=value_a < UNEVEN_BELOW * summed_a))


def _reason(facts: Facts, direction: Direction, pack: Pack, *, is_uneven: bool) -> Reason:
    reason = facts.own[pack.id][direction].reason
    if is_uneven and reason.rule in RATED:
        reason = Reason("share", "one pack carries more than its part of the current", pack.id)
    return reason._replace(text=f"{reason.text}, when last heard", pack=pack.id) if pack.is_lost else reason


def _with_reserve(limit: Limit, facts: Facts, direction: Direction, *, is_uneven: bool) -> Limit:
    """Learnt shares hold for a current that has settled, and only until the first pack reaches its knee."""
    known = facts.known
    settled_a = max(0.0, known.mean_current_a * (1 if direction is CHARGE else -1))
    reserve_a = RESERVE * min(limit.value, abs(limit.value - settled_a)) * is_uneven
    if direction is CHARGE and known.stack.soc_pct >= lfp.UPPER_PLATEAU_PCT and len(facts.seen.bounding) > 1:
        reserve_a = max(reserve_a, HIDDEN_BY_RIPPLE * known.ripple[CHARGE] * limit.value)
    return limit._replace(value=limit.value - reserve_a)


def _is_uneven(facts: Facts, direction: Direction) -> bool:
    learnt = facts.known.factors[direction][0]
    each = [learnt.get(pack.id, 1.0) for pack in facts.seen.bounding if direction not in pack.blocked]
    return max(each) - min(each) > min(each) * 2 * SENSOR_ERROR / 3


def _behind_totals(facts: Facts, direction: Direction) -> Iterator[Limit]:
    """No shares are learnt there. A pack carries the mean, or more by its capacity or its old share."""
    seen = facts.seen
    if not (totals := [pack for pack in seen.bounding if pack.reading.whole_stack]):
        return
    count = seen.carriers_behind_totals(direction)
    singles = [pack for pack in seen.bounding if not (pack.reading.whole_stack or direction in pack.blocked)]
    for pack in (*singles, *totals):
        among = max(bool(singles), count + (not pack.carries(direction)))
        peers = [each for each in singles if each.carries(direction) or each is pack]
        excess = 1.0 if pack.reading.whole_stack else _excess(pack, peers, facts.known.factors[direction][0])
        value_a = facts.own[pack.id][direction].value / pack.units * among / excess
        yield Limit(value_a, _reason(facts, direction, pack, is_uneven=1 / excess < UNEVEN_BELOW))


def _excess(pack: Pack, peers: Sequence[Pack], learnt: Factors) -> float:
    """How many times their mean it may carry."""
    return max(1.0, *(weight(pack, each) / fmean(weight(p, each) for p in peers) for each in (learnt, {})))


def _by_room(facts: Facts, direction: Direction, *, is_uneven: bool) -> Iterator[Limit]:
    """The present current, plus the least of (a pack's room ÷ its share).

    This covers what shares cannot: a pack that has joined emptier, or one whose neighbour has dropped out.
    """
    rooms, own = rooms_a(facts, direction, is_uneven=is_uneven), facts.own
    summed_a = sum(own[pack.id][direction].value for pack in facts.seen.online if pack.carries(direction))
    if rooms:
        value_a, pack = min(rooms, key=lambda room: room[0])
        if not summed_a or value_a <= summed_a * (1 - SENSOR_ERROR / 3):  # any nearer, and it is noise
            reason = _reason(
                facts, direction, pack, is_uneven=value_a < UNEVEN_BELOW * facts.full_a(direction)
            )
            if reason.rule == "share":
                reason = next(_by_silence(facts, direction), reason)
            yield Limit(max(0.0, value_a), reason)


def _by_silence(facts: Facts, direction: Direction) -> Iterator[Reason]:
    """Where a silent pack takes the others' room, they are not to blame."""
    for pack in facts.seen.online:
        if pack.carries(direction) and pack.id not in facts.seen.spans_a:
            yield Reason("share", "a pack has missed two turns, so it is not counted on", pack.id)
    for key, load in facts.known.loads[direction].items():
        if key not in facts.seen.spans_a and load.fed_a >= FLOWING_A:
            yield Reason("share", "current flowed between one pack and the others, when last heard", key)


def rooms_a(facts: Facts, direction: Direction, *, is_uneven: bool) -> list[tuple[float, Pack]]:
    loads, own = facts.known.loads[direction], facts.own
    return [
        (_room_a(load, own[pack.id][direction].value, direction, is_uneven=is_uneven), pack)
        for pack in facts.seen.bounding
        if (load := loads.get(pack.id)) and load.part and direction not in pack.blocked
    ]


def _room_a(load: Load, limit_a: float, direction: Direction, *, is_uneven: bool) -> float:
    """The stack's current at which this pack reaches its limit."""
    pack_a, part = load.pack_a, load.part
    if pack_a > limit_a:  # under heavy ripple, a few readings in a row are high by chance
        pack_a = max(limit_a, pack_a * (1 - load.ripple**2))
        # An emptier pack takes more by a fixed amount, so all must give up as much as it does.
        # For the discharge that caution could black out the house, so its measured share counts if larger.
        measured = pack_a / max(pack_a, load.stack_a) if pack_a else 1.0
        part = min(part, load.even_part) if direction is CHARGE else max(part, measured)
    # Where all carry alike, a small excess is the inverter's sensor against theirs.
    if (over_a := pack_a - limit_a * (1 + SENSOR_ERROR * (1 if is_uneven else 2))) > 0:
        limit_a -= min(2 * over_a, UNDERSHOOT * limit_a)
    return load.stack_a + (limit_a - pack_a) / part

"""The rules that managed mode adds.

The top of the charge is steered by current and voltage together, since some inverters heed only one.
"""

from math import inf

from gateway.control import lfp
from gateway.control.estimate.cells import Cells, hold_mv
from gateway.control.observe.pack import CHARGE, COLD_ALARMS, Pack
from gateway.control.profile import Watch
from gateway.control.rules.facts import Caps, Facts, Volts
from gateway.control.rules.pack import charge_faults
from gateway.control.rules.stack import rooms_a
from gateway.control.settings import Policy
from gateway.control.volts import CLEAR_V, tenths_down, tenths_up
from gateway.model import Limit, Reason

NARROWEST_TAPER_MV = 50  # per cell


def cell_hold(facts: Facts) -> Caps:
    stack, full_a = facts.known.stack, facts.full_a(CHARGE)
    rooms = [(cell_room_mv(pack, facts.known.cells.get(pack.id)), pack) for pack in facts.seen.bounding]
    for room_mv, pack in sorted(rooms, key=lambda room: room[0]):  # of equal limits, the first is the reason
        if (part := cell_part(pack, room_mv)) < 1:
            text = f"the highest cell is kept below {hold_mv(pack):g} mV"
            reason = Reason("cell hold", text, pack.id, pack.place(Watch.HIGHEST_CELL_MV))
            yield CHARGE, Limit(part * full_a, reason)
            room_v = max(CLEAR_V, room_mv * stack.cells_per_pack / 1000)  # as if all cells rose alike
            yield Volts.TOP, Limit(tenths_up(stack.voltage_v + room_v), reason)


def taper(facts: Facts) -> Caps:
    """This holds an inverter that runs high, or ignores the voltage limit."""
    if facts.aim.phase != "float":
        reason = Reason("taper", "the stack is near its charge voltage")
        yield from toward(facts, reachable_v(facts, facts.aim.charge_v) + CLEAR_V, reason)


def float_(facts: Facts) -> Caps:
    if facts.aim.phase == "float":
        float_v = facts.policy.float_v
        yield from toward(
            facts, reachable_v(facts, float_v) + CLEAR_V, Reason("float", "the charge is complete")
        )
        descent = Limit(
            tenths_up(facts.aim.descent_v), Reason("float", "following the battery down to the float voltage")
        )
        yield Volts.TOP, descent if descent.value > float_v.value else float_v


def overcurrent(facts: Facts) -> Caps:
    if (volts := facts.known.holding_v) < inf:
        yield (
            Volts.TOP,
            Limit(tenths_down(volts), Reason("overcurrent", "the inverter exceeds its current limit")),
        )


def heater(facts: Facts) -> Caps:
    """The one rule that lifts a stop: only if nothing but cold stops the charge, and no pack is lost."""
    pack_a, seen, own = facts.policy.charging.heater_current_a, facts.seen, facts.own
    if not pack_a or facts.known.heater_is_misused or seen.lost:
        return
    stopped = [pack for pack in seen.bounding if not own[pack.id][CHARGE].value]
    is_too_full = facts.known.soc_rows and facts.known.soc_rows.stopping(CHARGE)
    if stopped and not is_too_full and all(_is_only_cold(pack, facts.policy) for pack in stopped):
        units = min(facts.known.stack.pack_count, sum(pack.units for pack in stopped))
        asked_a = [a for p in stopped if (a := p.reading.charge_current_limit_a) is not None]
        # If the heaters do not take it, any one warm pack may.
        warm_a = [a for p in seen.bounding if CHARGE not in p.blocked and (a := own[p.id][CHARGE].value)]
        warm_a += [a for a, pack in rooms_a(facts, CHARGE, is_uneven=True) if own[pack.id][CHARGE].value]
        reason = Reason("heater", "too cold to charge; this current is for the heaters", stopped[0].id)
        if (offer_a := min([pack_a * units, *asked_a, *warm_a])) > 0:
            yield CHARGE, Limit(offer_a, reason)


def cell_room_mv(pack: Pack, cells: Cells | None) -> float:
    """From its highest cell, without the current's part, up to the hold. A lost pack's can only grow."""
    estimate_mv = pack.values[Watch.HIGHEST_CELL_MV]
    if estimate_mv is None or CHARGE in pack.blocked:
        return inf
    return hold_mv(pack) - min(estimate_mv, pack.highest_mv - (cells.part_mv(pack) if cells else 0))


def cell_part(pack: Pack, room_mv: float) -> float:
    return _part(room_mv, hold_mv(pack))


def toward(facts: Facts, end_v: float, reason: Reason) -> Caps:
    """The current that is left on the way to none at this voltage."""
    stack, known = facts.known.stack, facts.known.cells
    parts_mv = [known[p.id].part_mv(p) for p in facts.seen.online if p.id in known and p.carries(CHARGE)]
    end_mv, cell_mv = (1000 * volts / max(1, stack.cells_per_pack) for volts in (end_v, stack.voltage_v))
    if (part := _part(end_mv - cell_mv + sum(parts_mv) / max(1, len(parts_mv)), end_mv)) < 1:
        yield CHARGE, Limit(part * facts.full_a(CHARGE), reason)


def reachable_v(facts: Facts, aim_v: Limit) -> float:
    """A BMS may allow less."""
    owns = (facts.own[pack.id] for pack in facts.seen.bounding if pack.fits_profile)
    return min([aim_v.value, *(own[Volts.TOP].value for own in owns if Volts.TOP in own)])


def _part(room_mv: float, end_mv: float) -> float:
    """A square, so that the gain falls as the curve steepens: a straight line hunts with a slow inverter."""
    return min(1.0, max(0.0, room_mv / max(NARROWEST_TAPER_MV, end_mv - lfp.KNEE_MV))) ** 2


def _is_only_cold(pack: Pack, policy: Policy) -> bool:
    causes = [row.is_for_cold for row in pack.table.stopping(CHARGE)]
    causes += [reason.text in COLD_ALARMS for reason in charge_faults(pack, policy)]
    return bool(causes) and all(causes) and pack.reading.charge_allowed is not False

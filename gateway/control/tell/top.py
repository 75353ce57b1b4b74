"""What the packs that can be charged show of the top of the charge, at one step."""

from typing import NamedTuple

from gateway.control import lfp
from gateway.control.estimate.cells import BULK_C, STILL_C
from gateway.control.estimate.obedience import READS_OFF_V
from gateway.control.estimate.soc import mean_pct
from gateway.control.observe.pack import CHARGE, FLOWING_A
from gateway.control.rules.facts import Facts
from gateway.control.rules.managed import reachable_v
from gateway.control.volts import STEP_V

BALANCED_WITHIN_MV = 60


class Top(NamedTuple):
    soc_pct: float
    is_reached: bool
    can_go_no_higher: bool  # at the voltage, or with a full cell
    is_at_tail: bool  # a small current counts only there: below it, it is a cloud
    is_balanced: bool
    is_stalled: bool  # on the knee and short of the voltage, and nothing flows though it may
    is_filling: bool  # a pack still takes a bulk current, whatever its gauge says
    could_be_full: bool


def top_of(facts: Facts) -> Top:
    known, stack, packs = facts.known, facts.known.stack, facts.seen.conducting(CHARGE)
    rate_c = max(pack.rate_c for pack in packs)
    short_v = reachable_v(facts, facts.aim.charge_v) - stack.voltage_v
    # One bad sensor must not supply the voltage, so the cells have to be able to add up to it.
    by_cells_v = max(pack.typical_mv for pack in packs) * stack.cells_per_pack / 1000
    is_at_voltage = short_v <= STEP_V + 1e-6 and stack.voltage_v <= by_cells_v + READS_OFF_V
    has_full_cell = any(known.cells[pack.id].has_full_cell(pack, known.soc_pct[pack.id]) for pack in packs)
    can_go_no_higher = (is_at_voltage and rate_c >= -STILL_C) or has_full_cell
    # An inverter that reads high stops short, but the cells show the knee all the same.
    knee_mv = lfp.PLATEAU_TOP_MV if short_v <= READS_OFF_V and rate_c <= STILL_C else lfp.KNEE_MV
    on_knee = any(pack.typical_mv - known.cells[pack.id].most_part_mv >= knee_mv for pack in packs)
    spread_mv = max(pack.highest_mv - pack.lowest_mv for pack in packs)
    is_held_up = abs(stack.current_a) < FLOWING_A * stack.pack_count < known.told_a
    return Top(
        soc_pct=mean_pct(pack.at_soc(known.soc_pct[pack.id]) for pack in packs),
        is_reached=rate_c <= BULK_C and (can_go_no_higher or on_knee),
        can_go_no_higher=can_go_no_higher,
        is_at_tail=can_go_no_higher and rate_c <= facts.policy.profile.current.tail_c,
        is_balanced=can_go_no_higher and spread_mv <= BALANCED_WITHIN_MV,
        is_stalled=on_knee and not can_go_no_higher and is_held_up,
        is_filling=rate_c > BULK_C,
        could_be_full=any(known.cells[pack.id].could_be_full(pack) for pack in packs),
    )

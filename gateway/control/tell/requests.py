"""The request for grid power that keeps an empty stack from going flat."""

from gateway.control.observe.pack import CHARGE
from gateway.control.rules.facts import Facts
from gateway.control.timing import Latch


class ForceCharge:
    def __init__(self) -> None:
        self._needy: dict[str, Latch] = {}

    def is_wanted(self, facts: Facts) -> bool:
        """Like the table's SOC rows, it goes by each pack's gauge or by the stack's SOC.

        It waits while cells dispute that SOC: the charge would hide what they show.
        """
        rule, known, is_wanted = facts.policy.profile.force_charge, facts.known, facts.known.is_flat
        self._needy = {pack.id: self._needy.get(pack.id) or Latch() for pack in facts.seen.read}
        for pack in facts.seen.read:
            soc_pct = known.stack.soc_pct if known.soc_rows else pack.gauge_pct
            is_low = soc_pct < rule.start_soc_pct and not known.is_disputed
            is_sagging = -pack.current_a > rule.sag_above_c * pack.capacity_ah * pack.units
            is_needy = self._needy[pack.id].follow(
                on=is_low or (pack.voltage_v < rule.start_v and not is_sagging),
                off=soc_pct >= rule.stop_soc_pct and pack.voltage_v >= rule.stop_v,
            )
            is_wanted |= CHARGE not in pack.blocked and (is_needy or bool(pack.reading.force_charge_request))
        return is_wanted

"""The request for grid power that keeps an empty stack from going flat."""

from collections.abc import Sequence

from gateway.control.pack import Pack
from gateway.control.profile import ForceCharge


class ForceChargeLatch:
    def __init__(self, rule: ForceCharge) -> None:
        self._rule = rule
        self._needy: set[str] = set()

    def wanted(self, packs: Sequence[Pack], stack_soc_pct: float | None) -> bool:
        """Goes by each pack's own gauge, unless the stack's SOC is given."""
        rule = self._rule
        for pack in packs:
            soc_pct = (pack.soc_pct or 0.0) if stack_soc_pct is None else stack_soc_pct
            volts = pack.reading.voltage_v or 0.0
            sagging = -(pack.reading.current_a or 0.0) > rule.sag_above_c * pack.capacity_ah * pack.units
            if soc_pct < rule.start_soc_pct or (volts < rule.start_v and not sagging):
                self._needy.add(pack.id)
            elif soc_pct >= rule.stop_soc_pct and volts >= rule.stop_v:
                self._needy.discard(pack.id)
        return any(pack.id in self._needy or pack.reading.force_charge_request for pack in packs)

"""A small current for the heaters of packs that are too cold to be charged."""

from math import inf

from gateway.control.pack import CHARGE, Pack
from gateway.control.profile import Watch
from gateway.control.roster import Roster
from gateway.model import Alarm, Limit, Reason

CELLS_TAKE_IT_A = 0.3
WITHDRAWN_FOR_S = 1800.0
_COLD_WATCHES = (Watch.COLDEST_CELL_C, Watch.AMBIENT_C)
_COLD_ALARMS = (Alarm.CHARGE_UNDERTEMPERATURE, Alarm.AMBIENT_UNDERTEMPERATURE)


class HeaterOffer:
    def __init__(self, pack_a: float) -> None:
        self._pack_a = pack_a
        self._cold: set[str] = set()  # the packs that it is on offer to
        self._withdrawn_until_s = -inf

    def is_misused(self, pack: Pack) -> bool:
        return pack.id in self._cold and (pack.reading.current_a or 0.0) > CELLS_TAKE_IT_A

    def withdraw(self) -> None:
        self._cold = set()

    def offer(self, roster: Roster, now_s: float) -> Limit | None:
        """Only if nothing but cold stops the charge, and every pack that it stops can be watched."""
        if any(map(self.is_misused, roster.online)):
            self._withdrawn_until_s = now_s + WITHDRAWN_FOR_S
        self.withdraw()
        if not self._pack_a or now_s < self._withdrawn_until_s:
            return None
        stopped = [pack for pack in roster.online if not pack.limits_a[CHARGE].value]
        unwatched = any(not lost.pack.limits_a[CHARGE].value for lost in roster.lost.values())
        if unwatched or not stopped or not all(map(_is_only_cold, stopped)):
            return None
        self._cold = {pack.id for pack in stopped}
        reason = Reason("heater", "too cold to charge; this current is for the heaters", stopped[0].id)
        return Limit(self._pack_a * sum(pack.units for pack in stopped), reason)


def _is_only_cold(pack: Pack) -> bool:
    causes = [row.watches in _COLD_WATCHES and row.sign < 0 for row in pack.stopping_rows(CHARGE)]
    causes += [fault.text in _COLD_ALARMS for fault in pack.faults(CHARGE)]
    refuses = pack.reading.charge_allowed is False or pack.reading.charge_current_limit_a == 0
    return bool(causes) and all(causes) and not refuses

"""A mode is a list of rules, and the tightest wins."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

from gateway.control.observe.pack import CHARGE, Pack
from gateway.control.rules import managed, pack, stack
from gateway.control.rules.facts import Allowed, Caps, Facts, Volts, tightest
from gateway.control.settings import Policy


class Rules(NamedTuple):
    for_a_pack: Sequence[Callable[[Pack, Policy], Caps]]
    for_the_stack: Sequence[Callable[[Facts], Caps]]
    #: The one way in which a rule can raise a limit: its cap replaces a charge limit of zero from `share`.
    after_a_stop: Sequence[Callable[[Facts], Caps]] = ()

    def allow_pack(self, one: Pack, policy: Policy) -> Allowed:
        return tightest([cap for rule in self.for_a_pack for cap in rule(one, policy)])

    def allow(self, facts: Facts) -> Allowed:
        share, *others = self.for_the_stack
        allowed = tightest(share(facts))
        if not allowed[CHARGE].value:
            allowed |= tightest(cap for rule in self.after_a_stop for cap in rule(facts))
        allowed = tightest([*allowed.items(), *(cap for rule in others for cap in rule(facts))])
        if lowered := allowed.pop(Volts.LOWERED_FLOOR, None):
            allowed[Volts.FLOOR] = lowered
        return allowed


_PACK = (pack.cell_count, pack.capacity, pack.no_temperature, pack.profile, pack.table)
_BMS = (pack.bms_protection, pack.bms_threshold, pack.bms, pack.no_alarms)
TABLE = Rules(for_a_pack=(*_PACK, *_BMS), for_the_stack=(stack.share, stack.voltages))
MANAGED = Rules(
    for_a_pack=(*_PACK, pack.fade, *_BMS),
    for_the_stack=(
        partial(stack.share, by_room=True),
        managed.float_,
        stack.voltages,
        managed.cell_hold,
        managed.taper,
        managed.overcurrent,
    ),
    after_a_stop=(managed.heater,),
)

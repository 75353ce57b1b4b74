"""The gateway that is common in the field, to compare against."""

from gateway.control.settings import Policy
from gateway.model import Direction, Limit, Limits, Reading, Reason, Snapshot, Source

_SUM = Reason("sum", "the rated currents of the packs whose switches are on")


class UsualGateway:
    """A fixed voltage and summed pack currents. Everything else is left to each BMS."""

    def __init__(self, policy: Policy) -> None:
        self.ready = False
        self._policy = policy
        self._heard: dict[str, tuple[Reading, float]] = {}

    def take(self, pack_id: str, reading: Reading, source: Source, now_s: float) -> bool:
        self._heard[pack_id] = reading, now_s + max(self._policy.stack.stale_after_s, 3 * source.round_s)
        return False

    def step(self, now_s: float) -> Snapshot:
        policy = self._policy
        packs = [reading for reading, until_s in self._heard.values() if now_s <= until_s]
        charge_a = sum(
            policy.pack_a(Direction.CHARGE, p.full_ah or 0).value for p in packs if p.charge_enabled
        )
        discharge_a = sum(
            policy.pack_a(Direction.DISCHARGE, p.full_ah or 0).value for p in packs if p.discharge_enabled
        )
        soc_pct = sum(pack.soc_pct or 0 for pack in packs) / max(1, len(packs))
        limits = Limits(
            Limit(charge_a, _SUM), Limit(discharge_a, _SUM), policy.charge_v, policy.discharge_v, soc_pct
        )
        return Snapshot(now_s, fresh=bool(packs), limits=limits)

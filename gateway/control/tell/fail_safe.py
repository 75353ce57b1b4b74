"""Old data is no data: what is sent when no pack is read, and when the gateway stops."""

from dataclasses import replace

from gateway.control.observe.pack import CHARGE, DISCHARGE
from gateway.control.rules.facts import Allowed, Caps, Volts
from gateway.control.settings import Policy
from gateway.model import Limit, Limits, Reason, Snapshot


def no_data(last: Limits) -> Allowed:
    """No current, and the voltages as they were: a low charge voltage makes inverters discharge."""
    none = Limit(0.0, Reason("no data", "no pack is being read"))
    return {CHARGE: none, DISCHARGE: none, Volts.TOP: last.charge_v, Volts.FLOOR: last.discharge_v}


def off_grid_grace(policy: Policy, last_a: float, stale_for_s: float) -> Caps:
    """`last_a` is the discharge limit when a pack was last heard, so this never lifts a stop."""
    settings = policy.failsafe
    if stale_for_s < settings.offgrid_grace_s and last_a:
        reason = Reason("off-grid grace", "no pack is being read; discharge goes on for a limited time")
        yield DISCHARGE, Limit(min(last_a, settings.offgrid_grace_current_a), reason)


def stopping(policy: Policy, last: Snapshot, now_s: float) -> Snapshot:
    """No charging with nobody watching."""
    if last.limits is None:
        return last
    stop = Limit(0.0, Reason("stopping", "the gateway is shutting down"))
    is_fresh = last.fresh and now_s - last.at_s <= policy.stack.stale_after_s
    discharge = last.limits.discharge_a if is_fresh and not policy.failsafe.stop_discharge_on_exit else stop
    limits = replace(last.limits, charge_a=stop, discharge_a=discharge, force_charge=False)
    return replace(last, limits=replace(limits, full_charge_request=False))

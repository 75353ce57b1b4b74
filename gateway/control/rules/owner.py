"""The owner's word. It bounds whatever is sent, the fail-safe's exceptions included."""

from collections.abc import Container

from gateway.control.observe.pack import CHARGE, DIRECTIONS, DISCHARGE
from gateway.control.rules.facts import Caps, Facts, Volts
from gateway.control.rules.managed import toward
from gateway.control.settings import Policy
from gateway.control.volts import clear_of
from gateway.model import Controls, Direction, Limit, Reason


def setting(policy: Policy) -> Caps:
    """The caps on the whole stack."""
    for direction in DIRECTIONS:
        if limit := policy.stack_a(direction):
            yield direction, limit


def remote(
    controls: Controls, at_soc_bound: Container[Direction], battery_v: float, facts: Facts | None
) -> Caps:
    """`facts` is None while no pack is read."""
    for direction, is_enabled, cap_a, bound in (
        (
            CHARGE,
            controls.charge_enabled,
            controls.max_charge_current_a,
            f"ceiling of {controls.soc_ceiling_pct:g}",
        ),
        (
            DISCHARGE,
            controls.discharge_enabled,
            controls.max_discharge_current_a,
            f"floor of {controls.soc_floor_pct:g}",
        ),
    ):
        if not is_enabled:
            yield direction, Limit(0.0, Reason("remote", f"{direction}_enabled is OFF"))
        if direction in at_soc_bound:
            yield direction, Limit(0.0, Reason("remote", f"the SOC {bound} % was reached"))
        if cap_a is not None:
            yield direction, Limit(cap_a, Reason("remote", f"max_{direction}_current_a is {cap_a:g} A"))
    if cap_v := controls.max_charge_voltage_v:
        reason = Reason("remote", f"max_charge_voltage_v is {cap_v:g} V")
        yield Volts.TOP, Limit(cap_v if battery_v <= cap_v else clear_of(battery_v), reason)
        yield from toward(facts, cap_v, reason) if facts else ()
        yield from [(CHARGE, Limit(0.0, reason))] if battery_v >= cap_v else ()

import os
from collections.abc import Iterator
from pathlib import Path

import click

from gateway.cli._common import SetupError, config_option, load_config, unusable
from gateway.config.loading import Config
from gateway.control.observe.table import signed
from gateway.model import Direction
from gateway.setup import access

EXAMPLE_CAPACITY_AH = 100.0


@click.command()
@config_option
@click.option(
    "--user",
    metavar="NAME",
    help="Judge the files that it names as this user or number.  [default with sudo: the service's user]",
)
def check(config_path: Path, user: str | None) -> None:
    """Validate a configuration and show its limits. Opens no device."""
    reader = access.service_user() if user is None else _other_user(user)
    config = load_config(config_path)
    if faults := list(access.file_faults(config, config_path, reader)):
        raise unusable(config_path, faults)
    click.echo("\n".join([f"{config_path} is valid.", "", *summary(config), "", *_table(config)]))


def _other_user(name: str) -> access.User:
    try:
        user = access.user_named(name)
    except KeyError:
        raise SetupError(f"there is no user {name!r}; give a name from /etc/passwd, or a number") from None
    if os.geteuid() != 0:
        raise SetupError("only root can act as another user; run this with sudo")
    return user


def summary(config: Config, reported_ah: float | None = None) -> Iterator[str]:
    policy, settings = config.policy, config.settings
    capacity_ah = policy.capacity_ah(reported_ah)
    size = f"{capacity_ah:g} Ah" if capacity_ah else "capacity as each pack reports it"
    pack = "pack" if capacity_ah else f"pack of {EXAMPLE_CAPACITY_AH:g} Ah"
    yield f"Profile     {policy.profile.title}: {policy.profile.cells} cells, {size}"
    for bus in settings.bus:
        driver = config.driver(bus)
        packs = f"addresses {', '.join(map(str, bus.addresses))}" if bus.addresses else "packs found at start"
        yield f"Bus         {bus.port}: {driver.name}, {driver.baud} baud, mode {bus.mode}, {packs}"
    inverter = settings.inverter
    yield f"Inverter    {f'{inverter.dialect} on {inverter.where}' if inverter else 'none: a monitor'}"
    yield f"MQTT        {f'{settings.mqtt.host}:{settings.mqtt.port}' if settings.mqtt else 'off'}"
    yield f"Charging    mode {policy.charging.mode}, force charge {'on' if policy.force_charge else 'off'}"
    yield (
        f"Voltage     charge {policy.charge_v.value:.1f} V, float {policy.float_v.value:.1f} V, "
        f"full charge {policy.full_charge_v.value:.1f} V, discharge {policy.discharge_v.value:.1f} V"
    )
    for direction in Direction:
        pack_a = policy.pack_a(direction, capacity_ah or EXAMPLE_CAPACITY_AH).value
        cap = policy.stack_a(direction)
        yield f"{direction.title():<11} {pack_a:g} A per {pack}" + (
            f", {cap.value:g} A for the stack" if cap else ""
        )


def _table(config: Config) -> Iterator[str]:
    policy = config.policy
    capacity_ah = policy.capacity_ah(None) or EXAMPLE_CAPACITY_AH
    yield f"{'Row':<13} {'Charge':>7} {'Discharge':>9}  When (amperes per pack; the lowest active row wins)"
    for row in map(signed, policy.profile.rows):
        charge, discharge = (
            f"{min(row.rate_c[d] * capacity_ah, policy.pack_a(d, capacity_ah).value):.1f}"
            if d in row.rate_c
            else ""
            for d in Direction
        )
        yield f"{row.name:<13} {charge:>7} {discharge:>9}  {row.text}"

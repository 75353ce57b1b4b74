"""`packgate setup`: the order of its steps, and its words. gateway.setup does the work."""

import os
import shlex
from collections.abc import Generator, Iterator, Sequence
from contextlib import ExitStack, closing, suppress
from pathlib import Path
from typing import Any

import click

from gateway import adapters, logs
from gateway.cli._common import SetupError, config_option, unusable
from gateway.cli.check import summary
from gateway.cli.doctor import findings, show
from gateway.cli.scan import rts_option
from gateway.cli.setup.asking import Dialogue, columns, explain, heading, say
from gateway.cli.setup.interrupts import ignore_interrupts, interruptible
from gateway.cli.setup.interview import NO_LIMITS_MEANWHILE, Interview, Options, capacity_of
from gateway.config.loading import Config
from gateway.config.schema import ConfigError
from gateway.model import Direction, Reading
from gateway.port import within_setup
from gateway.setup import access, installation
from gateway.setup.draft import Draft


@click.command()
@config_option
@click.option("--yes", "-y", is_flag=True, help="Ask nothing. What no option names stays as it is.")
@click.option("--port", metavar="PORT", help="The packs' adapter, or a bridge as socket://host:port.")
@rts_option
@click.option("--profile", metavar="NAME", help="The packs' profile.  [default: as the scan suggests]")
@click.option("--inverter", metavar="MAKE", help="The inverter's make, or none to only monitor.")
@click.option("--interface", metavar="NAME", help="python-can's driver, such as socketcan or slcan.")
@click.option("--channel", metavar="NAME", help="The CAN interface or device, or an RS485 inverter's port.")
@click.option("--mqtt", metavar="HOST[:PORT]", help="The MQTT broker, or none.")
@click.option(
    "--mqtt-username",
    metavar="NAME",
    help="Its login. With --yes, PACKGATE_MQTT_PASSWORD holds the password.",
)
def setup(config_path: Path, yes: bool, **given: Any) -> None:
    """Find the packs, write the configuration, check it and start the service.

    Run again, it keeps comments and the settings that it does not ask about, and the old file as FILE.bak.
    If it fails or is interrupted, the file is as it was.
    """
    click.get_current_context().with_resource(interruptible())
    logs.configure("plain", "critical")
    dialogue = Dialogue(takes_defaults=yes)
    try:
        _set_up(config_path, dialogue, Options(**given))
    except ConfigError as error:
        raise unusable(config_path, error.faults) from None
    except (KeyboardInterrupt, click.Abort):
        click.echo(err=True)
        raise click.ClickException(f"setup was stopped; {config_path} is as it was") from None
    except installation.ServiceError as error:
        raise click.ClickException(
            f"{error}\n`journalctl -u packgate` says more. {config_path} is as it was"
        ) from None
    except OSError as error:
        raise SetupError(f"cannot write {config_path} ({error.strerror}), so it is as it was") from None


def _set_up(path: Path, dialogue: Dialogue, given: Options) -> None:
    draft = Draft(path)
    interview = Interview(draft, dialogue, given)
    interview.refuse_bad_options()
    folder = next(each for each in path.absolute().parents if os.path.lexists(each))
    if not os.access(folder, os.W_OK):
        raise SetupError(f"this user may not write in {folder}; run this with sudo")
    _show_adapters(needs_one=given.port is None)
    _show_faults(draft)
    packs = interview.packs()
    interview.inverter()
    interview.broker()
    config = draft.config()
    heading("Limits" if config.settings.inverter else "Limits, which a monitor only shows")
    smallest_ah = min(filter(None, map(capacity_of, packs)), default=None)
    for line in (*summary(config, smallest_ah), *_stack(config, packs)):
        say(line)
    click.echo()
    _apply(draft, config, dialogue)


def _show_adapters(*, needs_one: bool) -> None:
    found = dict(adapters.serial_ports())
    found |= {
        can.name: f"CAN, {can.description}" + ", down" * (not can.is_up) for can in adapters.can_interfaces()
    }
    if found:
        heading("Adapters")
        columns(found)
    elif needs_one:
        heading("Adapters")
        explain("None is plugged in. docs/guide.md says what you need.")


def _show_faults(draft: Draft) -> None:
    try:
        draft.config()
    except ConfigError as error:
        if any(draft.buses):  # a file with no packs yet lacks only what is about to be asked
            heading(f"{draft.path} has faults, and only those that are asked about get mended here")
            for fault in error.faults:
                say(f"  - {fault}")


def _stack(config: Config, packs: Sequence[Reading]) -> Iterator[str]:
    policy = config.policy
    capacities_ah = list(filter(None, (policy.capacity_ah(capacity_of(pack)) for pack in packs)))
    if packs and len(capacities_ah) == len(packs):
        most_a = {}
        for direction in Direction:
            sum_a = sum(policy.pack_a(direction, ah).value for ah in capacities_ah)
            cap = policy.stack_a(direction)
            most_a[direction] = min(sum_a, cap.value) if cap else sum_a
        yield (
            f"Whole stack up to {most_a[Direction.CHARGE]:g} A in and {most_a[Direction.DISCHARGE]:g} A out; "
            "less when full, empty, cold or hot"
        )
    if not all(map(policy.stack_a, Direction)):
        yield "If the cables or the fuse take less than all packs together, set max_charge_current_a"
        yield "and max_discharge_current_a under [stack]."


def _apply(draft: Draft, config: Config, dialogue: Dialogue) -> None:
    """Writes, checks and starts. Whatever goes wrong, the files go back first, and then the service."""
    path, is_service = draft.path, installation.runs_on(draft.path)
    is_running = is_service and installation.is_running()
    if is_running and not draft.has_changes and installation.is_ready():
        explain("Nothing has changed, so the gateway runs on. After an edit: sudo systemctl restart packgate")
        return
    if is_running:
        explain(f"The gateway stops for the checks, and starts on the new file. {NO_LIMITS_MEANWHILE}")
    if (draft.has_changes or is_running) and not dialogue.confirm(f"Write {path}?"):
        raise click.Abort
    with ExitStack() as changes:
        if is_service:
            changes.enter_context(installation.as_before_on_failure())
        for written in changes.enter_context(draft.saved()):
            say(f"Wrote {written}")
        if is_service:
            _bring_can_up(config, dialogue)
        if is_running:
            installation.stop()
        heading("Checks")
        with closing(_findings(config, path, is_service=is_service)) as found:  # it holds ports
            faults = show(found)
        click.echo()
        question = "Start the gateway all the same?" if faults else "Start the gateway?"
        starts = is_running or (is_service and dialogue.confirm(question, default=not faults))
        if starts:
            installation.start()
        ignore_interrupts()  # from here on there is no way back
    for line in _parting(path, faults, is_service=is_service, has_started=starts):
        say(line)


def _bring_can_up(config: Config, dialogue: Dialogue) -> None:
    inverter = config.settings.inverter
    if not inverter or inverter.port or inverter.interface != "socketcan":
        return
    name, bitrate = inverter.channel, inverter.bitrate
    if any(can.name == name and can.is_up for can in adapters.can_interfaces()):
        return
    if bitrate != installation.CAN_BITRATE:  # at the wrong rate it would garble the inverter's frames
        explain(f"{name} is not up. For {bitrate} bit/s, see 'CAN adapters' in docs/installing.md.")
    elif dialogue.confirm(f"{name} is not up. Bring it up now, and whenever it appears?"):
        with suppress(installation.ServiceError):  # the checks say that it is down, and what to run
            installation.bring_up(name)


def _findings(config: Config, path: Path, *, is_service: bool) -> Generator[tuple[bool, str], None, None]:
    yield from ((is_well, within_setup(text)) for is_well, text in findings(config, path))
    if is_service and (user := access.service_user()):
        for fault in (*access.file_faults(config, path, user), *access.port_faults(config, user)):
            yield False, fault


def _parting(path: Path, faults: int, *, is_service: bool, has_started: bool) -> Iterator[str]:
    option = f"--config {shlex.quote(str(path))}"
    if faults:
        doctor = f"sudo -u {installation.USER} packgate doctor" if is_service else f"packgate doctor {option}"
        yield f"{faults} thing{'s' * (faults > 1)} to mend, as said above."
        yield f"With the gateway stopped, `{doctor}` checks again."
    if has_started:
        yield "The gateway is running. To see it: sudo packgate status"
    elif is_service:
        yield "The gateway starts at the next boot, or now with: sudo systemctl start packgate"
    else:
        yield f"To run the gateway: packgate run {option}"

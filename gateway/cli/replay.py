import textwrap
from collections.abc import Iterator
from pathlib import Path

import click

from gateway.cli._common import SetupError
from gateway.cli._text import about_pack, local_time, printable
from gateway.outputs.blackbox import replay as replaying
from gateway.outputs.blackbox.export import Export, ExportError, StoredLimits, load

MISREAD_FRAMES_SHOWN = 10
LINE_EVERY_S = 10.0
UNKNOWN_PAST = (
    "A replay begins in the recorded charge phase, and knows nothing else of what came before its first "
    "frame: table rows that were still latched, the learnt shares, the timers of the charge, a full charge "
    "that was due, a limit that was still rising. Nor does it know of pressed buttons. Where none of these "
    "explains a difference, the limit logic has changed."
)


@click.command()
@click.argument("file", type=click.Path(path_type=Path, readable=False))
@click.option("--all", "every_step", is_flag=True, help="Show every second, not only the changes.")
@click.option("--check", is_flag=True, help="Exit with 1 unless the frames and the final limits match.")
def replay(file: Path, every_step: bool, check: bool) -> None:
    """Run an export back through the decoders and the limit logic.

    FILE comes from `packgate events --export`. No configuration is needed and no device is opened.
    """
    try:
        export = load(file)
    except ExportError as error:
        raise click.ClickException(printable(str(error))) from None
    except OSError as error:
        raise SetupError(f"cannot read {file}: {error.strerror}") from None
    outcome = replaying.replay(export)
    for line in (*_heading(export), "", *_timeline(outcome.steps, every_step), "", *_verdict(outcome)):
        click.echo(printable(line))
    if check and (outcome.misread or outcome.matches_from_s is None):
        raise click.ClickException("the replay differs from the recording")


def _heading(export: Export) -> Iterator[str]:
    event, setup = export.event, export.setup
    yield f"Event       {local_time(event.time)}, {event.kind}: {about_pack(event.text, event.pack)}"
    yield f"Recorded by packgate {setup.packgate}: {setup.profile.title}, charging mode {setup.charging.mode}"
    for bus in setup.buses:
        yield f"Bus         {bus.label}: {bus.protocol}, {bus.baud} baud, mode {bus.mode}"


def _timeline(steps: list[replaying.Step], every_step: bool) -> Iterator[str]:
    """A line when a reason changes, and now and then while only the figures move."""
    yield f"{'Time':>9} {'Charge':>9} {'up to':>8} {'Discharge':>9}  Reasons (charge | discharge)"
    shown = steps[0]
    for step in steps:
        moved = step.replayed != shown.replayed and step.at_s - shown.at_s >= LINE_EVERY_S
        is_landmark = step in (steps[0], steps[-1]) or step.at_s == 0
        if every_step or is_landmark or moved or _gist(step) != _gist(shown):
            shown = step
            yield f"{step.at_s:>+7.1f} s {_limits(step.replayed)}"
            if not step.matches:
                yield f"{'recorded':>9} {_limits(step.recorded)}"


def _gist(step: replaying.Step) -> tuple[object, ...]:
    both = filter(None, (step.replayed, step.recorded))
    return (step.matches, *((each.charge_limit_reason, each.discharge_limit_reason) for each in both))


def _limits(limits: StoredLimits | None) -> str:
    if limits is None:
        return f"{'-':>9} {'-':>8} {'-':>9}  no limits yet"
    return (
        f"{limits.charge_current_limit_a:>7.1f} A {limits.charge_voltage_limit_v:>6.2f} V "
        f"{limits.discharge_current_limit_a:>7.1f} A  "
        f"{limits.charge_limit_reason} | {limits.discharge_limit_reason}"
        + (" | force charge" if limits.force_charge else "")
    )


def _verdict(outcome: replaying.Outcome) -> Iterator[str]:
    if outcome.misread:
        yield f"Frames: {len(outcome.misread)} of {outcome.frames} do not decode as recorded."
        yield from (f"  {line}" for line in outcome.misread[:MISREAD_FRAMES_SHOWN])
    else:
        yield f"Frames: all {outcome.frames} decode as recorded."
    count, differing = len(outcome.steps), sum(not step.matches for step in outcome.steps)
    if not differing:
        yield f"Limits: all {count} match the recording."
        return
    since_s = outcome.matches_from_s
    ending = "the last among them" if since_s is None else f"but all match from {since_s:+.1f} s on"
    yield f"Limits: {differing} of {count} differ from the recording, {ending}."
    yield from textwrap.wrap(UNKNOWN_PAST, 100)

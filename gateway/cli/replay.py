import json
import textwrap
from collections.abc import Iterable, Iterator
from pathlib import Path

import click

from gateway.bus.tap import Transcript, turns
from gateway.cli._common import SetupError
from gateway.cli._text import about_pack, local_time, printable
from gateway.outputs.blackbox import replay as replaying
from gateway.outputs.blackbox.export import Export, ExportError, StoredLimits
from gateway.outputs.blackbox.recording import known_values
from gateway.outputs.blackbox.report_file import Report, StoredLine, load_either

MISREAD_FRAMES_SHOWN = 10
TURNS_SHOWN, BYTES_SHOWN = 12, 160
LINE_EVERY_S = 10.0
UNKNOWN_PAST = (
    "A replay begins in the recorded charge phase, and knows nothing else of what came before its first "
    "frame: table rows that were still latched, the learnt shares, the timers of the charge, a full charge "
    "that was due, a limit that was still rising. Nor does it know of pressed buttons. Where none of these "
    "explains a difference, the limit logic has changed."
)


@click.command()
@click.argument("file", type=click.Path(path_type=Path, readable=False))
@click.option("--all", "everything", is_flag=True, help="Show every second, and every byte.")
@click.option(
    "--check",
    is_flag=True,
    help="Exit with 1 unless an export's frames and last limits match, or a report's lines are understood.",
)
def replay(file: Path, everything: bool, check: bool) -> None:
    """Run an export back through the decoders and the limit logic, or a report through the decoders.

    FILE comes from `packgate events --export` or `packgate report`. No configuration is needed and no
    device is opened.
    """
    try:
        stored = load_either(file)
    except ExportError as error:
        raise click.ClickException(printable(str(error))) from None
    except OSError as error:
        raise SetupError(f"cannot read {file}: {error.strerror}") from None
    fault = _report(stored, everything) if isinstance(stored, Report) else _export(stored, everything)
    if check and fault:
        raise click.ClickException(fault)


def _echo(lines: Iterable[str]) -> None:
    for line in lines:
        click.echo(printable(line))


def _export(export: Export, everything: bool) -> str | None:
    outcome = replaying.replay(export)
    _echo((*_heading(export), *_rejected(export, everything), ""))
    _echo((*_timeline(outcome.steps, everything), "", *_verdict(outcome)))
    differs = outcome.misread or outcome.matches_from_s is None
    return "the replay differs from the recording" if differs else None


def _rejected(export: Export, everything: bool) -> Iterator[str]:
    if export.rejected:
        yield f"Rejected    {len(export.rejected)} at the time, ending with:"
    for each in export.rejected if everything else export.rejected[-MISREAD_FRAMES_SHOWN:]:
        received = _shown(bytes.fromhex(each.received_hex), everything)
        yield f"{each.at_s:>+7.1f} s   {each.bus}, {each.why}: {received}"


def _report(report: Report, everything: bool) -> str | None:
    _echo([f"Report      {local_time(report.time)}"])
    _echo([f"Versions    {', '.join(f'{name} {version}' for name, version in report.versions.items())}"])
    _echo(f"Settings    {key} = {json.dumps(value)}" for key, value in (report.configuration or {}).items())
    _echo(f"{'ok' if finding.ok else 'MEND':<11} {finding.text}" for finding in report.findings)
    transcripts = [line.transcript() for line in report.lines]
    for line, transcript in zip(report.lines, transcripts, strict=True):
        _echo(("", *_traffic(line, everything), *_understood(transcript)))
    return "a line is not understood" if any(each.symptom for each in transcripts) else None


def _traffic(line: StoredLine, everything: bool) -> Iterator[str]:
    """In short, it begins with the first request that was answered."""
    chunks = line.chunks
    sent, received = (sum(len(c.data) for c in chunks if c.direction == way) for way in ("sent", "received"))
    yield f"Line {line.label}: {sent} bytes sent, {received} received" + " (then cut short)" * line.cut_short
    if not everything:
        joined = list(turns(chunks))
        first = next((index for index, turn in enumerate(joined) if turn.direction == "received"), 0)
        chunks = joined[max(0, first - 1) :][:TURNS_SHOWN]
    for at_s, baud, direction, data in chunks:
        yield f"{at_s:>8.3f} s {baud:>6} {direction:<8} {_shown(data, everything)}"


def _shown(data: bytes, whole: bool) -> str:
    """As text where it is that, and otherwise in hex."""
    part = data if whole else data[:BYTES_SHOWN]
    is_text = part.isascii() and part.replace(b"\r", b"").decode().isprintable()
    return (part.decode().replace("\r", "\\r") if is_text else part.hex(" ")) + " ..." * (part != data)


def _understood(transcript: Transcript) -> Iterator[str]:
    if transcript.symptom:
        yield f"Not understood: {transcript.symptom}."
        return
    yield f"Understood as {transcript.protocol}: {transcript.replies} replies."
    for address, pack in transcript.packs.items():
        yield f"  address {address}: {json.dumps(known_values(pack))}"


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

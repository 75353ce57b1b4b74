import gzip
import json
from collections.abc import Iterable
from pathlib import Path

import click

from gateway.cli._common import SetupError, config_option, load_config
from gateway.cli._text import about_pack, local_time, printable
from gateway.outputs.blackbox.archive import Archive, ArchiveError
from gateway.outputs.documents import Document

LARGEST_NUMBER = 2**62  # SQLite's integers have 64 bits


@click.command()
@config_option
@click.option(
    "--state-dir",
    type=click.Path(path_type=Path, readable=False),
    metavar="FOLDER",
    help="Look here, and read no configuration.",
)
@click.option(
    "--limit",
    type=click.IntRange(1, LARGEST_NUMBER),
    default=50,
    metavar="N",
    help="List the newest N events.  [default: 50]",
)
@click.option("--kind", metavar="KIND", help="List only this kind, such as alarm or cut_to_zero.")
@click.option("--pack", metavar="ID", help="List only this pack's events.")
@click.option("--json", "as_json", is_flag=True, help="List as JSON.")
@click.option("--export", metavar="ID|last", help="Export this event's recording, for `packgate replay`.")
@click.option(
    "--output",
    "-o",
    type=click.Path(path_type=Path, dir_okay=False, readable=False),
    metavar="FILE",
    help="Export to this file, not to stdout. A name that ends in .gz is compressed.",
)
def events(
    config_path: Path,
    state_dir: Path | None,
    limit: int,
    kind: str | None,
    pack: str | None,
    as_json: bool,
    export: str | None,
    output: Path | None,
) -> None:
    """List the black box's events, or export one with the frames before it."""
    if output and export is None:
        raise SetupError("--output belongs with --export; add `--export last`, or an event's ID")
    event_id = None if export is None else _event_id(export)
    archive = Archive(state_dir or load_config(config_path).settings.state_dir)
    try:
        if export is None:
            _list(archive.events(limit, kind and printable(kind), pack and printable(pack))[::-1], as_json)
        else:
            _save(archive.export(event_id), output)
    except ArchiveError as error:
        raise click.ClickException(str(error)) from None


def _event_id(text: str) -> int | None:
    if text == "last":
        return None
    if not text.isdecimal() or len(text) > 18:
        raise SetupError(f"--export takes an ID from `packgate events`, or `last`; not {text!r}")
    return int(text)


def _list(found: list[Document], as_json: bool) -> None:
    if as_json:
        click.echo(json.dumps(found, indent=1))
        return
    if not found:
        raise click.ClickException("no such events are stored")
    width = max(len("Kind"), *(len(event["kind"]) for event in found))
    click.echo(f"{'ID':>7}   {'Time':<19}  {'Level':<7}  {'Kind':<{width}}  What happened")
    for event in found:
        mark, text = "*" if event["recording"] else " ", about_pack(event["text"], event["pack"])
        when = local_time(event["time"])
        click.echo(
            printable(
                f"{event['id']:>7}{mark}  {when}  {event['level']:<7}  {event['kind']:<{width}}  {text}"
            )
        )
    if any(event["recording"] for event in found):
        click.echo("\n* has a recording: packgate events --export ID --output FILE")


def _save(pieces: Iterable[str], output: Path | None) -> None:
    text = "".join(pieces)
    if output is None:
        click.echo(text, nl=False)
        return
    try:
        output.write_bytes(gzip.compress(text.encode()) if output.suffix == ".gz" else text.encode())
    except OSError as error:
        raise SetupError(f"cannot write {output}: {error.strerror}") from None
    click.echo(f"Wrote {output}. It holds no passwords or host names.", err=True)

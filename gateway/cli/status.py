import json
import shlex
import urllib.error
import urllib.request
from http.client import HTTPException
from pathlib import Path
from urllib.parse import urlsplit

import click
from rich.console import Console

from gateway.cli._common import SetupError, config_option, load_config
from gateway.cli._view import report
from gateway.setup import installation

TIMEOUT_S = 5
MAX_REPLY_BYTES = 4_000_000
_ANY_ADDRESS = {"0.0.0.0": "127.0.0.1", "::": "::1"}


@click.command()
@click.argument("url", required=False)
@config_option
def status(url: str | None, config_path: Path) -> None:
    """Show the running gateway's limits, packs and problems.

    Asks the gateway's web server: the one in the configuration, or the one at URL, such as
    raspberrypi.local:8080. Exits with 1 unless the readings are fresh.
    """
    base = _given(url) if url else _configured(config_path)
    reply = _fetch(base, _advice(url, config_path))
    console = Console(highlight=False)
    try:
        state = json.loads(reply)
        with console.capture() as drawn:
            console.print(report(state))
    except (ValueError, LookupError, TypeError, AttributeError):
        raise click.ClickException(f"{base} is not a packgate web server; check the port") from None
    for line in drawn.get().splitlines():
        click.echo(line.rstrip().encode(console.encoding, "replace"))
    if not state["stack"]["fresh"]:
        raise SystemExit(1)


def _given(url: str) -> str:
    base = (url if "://" in url else f"http://{url}").rstrip("/").removesuffix("/api/state")
    try:
        parts = urlsplit(base)
        if parts.scheme in ("http", "https") and parts.hostname and parts.port != 0:
            return base
    except ValueError:
        pass
    raise SetupError(
        f"{url!r} is not a web address; write one such as raspberrypi.local:8080, or use --config"
    )


def _configured(path: Path) -> str:
    try:
        web = load_config(path).settings.web
    except SetupError as error:
        raise SetupError(f"{error.message}\nOr give the address: packgate status 127.0.0.1:8080") from None
    if web is None:
        raise SetupError(f"status needs the web server: add a line [web] to {path} and restart the gateway")
    host, port = web.address
    host = _ANY_ADDRESS.get(host, host)
    return f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"


def _advice(url: str | None, path: Path) -> str:
    """For when nothing answers."""
    if url:
        return 'From another machine it needs listen = "0.0.0.0:8080" under [web].'
    if installation.is_its_config(path):
        return "See `systemctl status packgate` and `journalctl -u packgate`."
    return f"Start it with `packgate run --config {shlex.quote(str(path))}`."


def _fetch(base: str, advice: str) -> bytes:
    direct = urllib.request.build_opener(
        urllib.request.ProxyHandler({})
    )  # a proxy cannot see the home network
    try:
        with direct.open(f"{base}/api/state", timeout=TIMEOUT_S) as response:
            return bytes(response.read(MAX_REPLY_BYTES))
    except urllib.error.HTTPError as error:
        raise click.ClickException(f"{base} answers {error.code}; is that packgate's port?") from None
    except (OSError, HTTPException, ValueError) as error:
        cause = getattr(error, "reason", error)
        why = cause.strerror or "timed out" if isinstance(cause, OSError) else "not HTTP"
        raise click.ClickException(
            f"no answer from {base} ({why.lower()}). Is the gateway running? {advice}"
        ) from None

import signal
import sys
from pathlib import Path
from typing import TYPE_CHECKING

import click

from gateway.cli._common import config_option, load_config

if TYPE_CHECKING:
    from gateway.logs import LogFormat


@click.command()
@config_option
@click.option(
    "--log-format",
    type=click.Choice(["auto", "console", "plain", "json"], case_sensitive=False),
    default="auto",
    help="By default: readable on a terminal, plain lines elsewhere.",
)
@click.option(
    "--log-level",
    type=click.Choice(["debug", "info", "warning", "error"], case_sensitive=False),
    default="info",
)
def run(config_path: Path, log_format: "LogFormat", log_level: str) -> None:
    """Run the gateway."""
    # Loading takes seconds on a Pi, and these may come meanwhile.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    from gateway.cli._daemon import run_and_exit

    config = load_config(config_path)
    run_and_exit(lambda: config, log_format, log_level)

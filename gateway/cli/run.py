import asyncio
from pathlib import Path
from typing import get_args

import click

from gateway import logs
from gateway.bus.line import PortInUseError
from gateway.cli._common import SetupError, config_option, load_config
from gateway.service import Service


@click.command()
@config_option
@click.option(
    "--log-format",
    type=click.Choice(get_args(logs.LogFormat), case_sensitive=False),
    default="auto",
    help="By default: readable on a terminal, plain lines elsewhere.",
)
@click.option(
    "--log-level",
    type=click.Choice(["debug", "info", "warning", "error"], case_sensitive=False),
    default="info",
)
def run(config_path: Path, log_format: logs.LogFormat, log_level: str) -> None:
    """Run the gateway."""
    config = load_config(config_path)
    flush_log = logs.configure(log_format, log_level)
    try:
        asyncio.run(Service(config).run())
    except* PortInUseError as errors:
        raise SetupError(str(errors.exceptions[0])) from None
    finally:
        flush_log()

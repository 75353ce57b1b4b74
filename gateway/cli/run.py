import gc
import os
import signal
import sys
from pathlib import Path
from typing import TYPE_CHECKING

import click

from gateway.cli._common import SetupError, config_option, load_config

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
    import asyncio

    from gateway import logs
    from gateway.port import PortInUseError
    from gateway.service import Service

    config = load_config(config_path)
    flush_log = logs.configure(log_format, log_level)
    status = 0
    try:
        service = Service(config)
        gc.freeze()  # what has been loaded stays, so no collection need walk it again
        asyncio.new_event_loop().run_until_complete(service.run())
    except* PortInUseError as errors:
        logs.log.error(str(errors.exceptions[0]))
        status = SetupError.exit_code
    except* Exception:
        logs.log.exception("packgate has hit a bug and stops, with charging off; please report this")
        status = os.EX_SOFTWARE
    flush_log()
    os._exit(status)  # an orderly exit would wait for any thread that is stuck on a name lookup or an adapter

"""The life of the gateway's process, for `packgate run` and the Home Assistant app."""

import asyncio
import gc
import os
from collections.abc import Callable
from typing import NoReturn

from gateway import logs
from gateway.cli._common import SetupError
from gateway.config.loading import Config
from gateway.port import PortInUseError
from gateway.service import Service


def run_and_exit(prepare: Callable[[], Config], log_format: logs.LogFormat, log_level: str) -> NoReturn:
    """`prepare` may log, and may take as long as it needs."""
    flush_log = logs.configure(log_format, log_level)
    status = 0
    try:
        service = Service(prepare())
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

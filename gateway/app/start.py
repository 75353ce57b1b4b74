"""Waits until there is a configuration, then becomes the gateway."""

import asyncio
import gc
import os
import time
from itertools import count
from typing import NoReturn

from gateway import logs
from gateway.app.can_keeper import keep_can_up
from gateway.app.configuration import configuration
from gateway.app.surroundings import Surroundings
from gateway.app.waiting_page import WaitingPage
from gateway.config.loading import Config
from gateway.config.schema import ConfigError
from gateway.logs import log
from gateway.port import PortInUseError
from gateway.service import Service

RETRY_S = (1.0, 2.0, 5.0, 10.0)  # the last is kept up


def main() -> NoReturn:
    flush_log = logs.configure("plain", "info")
    status = 0
    try:
        config = _once_configured(Surroundings.from_environment())
        keep_can_up(config.settings.inverter)
        service = Service(config)
        gc.freeze()
        asyncio.new_event_loop().run_until_complete(service.run())
    except* PortInUseError as errors:
        log.error(str(errors.exceptions[0]))
        status = os.EX_UNAVAILABLE
    except* Exception:
        log.exception("the app has hit a bug and stops; please report this")
        status = os.EX_SOFTWARE
    flush_log()
    os._exit(status)  # a thread may be stuck on the Supervisor or an adapter


def _once_configured(where: Surroundings) -> Config:
    """It never gives up: the Supervisor does, on an app that keeps exiting."""
    with WaitingPage(where.web) as page:

        def progress(step: str) -> None:
            page.step = f"Scanning: {step.strip()}"
            if not page.trouble:
                log.info(page.step)

        failures = count()
        while True:
            try:
                return configuration(where, progress)
            except ConfigError as error:
                if page.trouble != str(error):
                    for line in (*error.faults, "The app keeps trying."):
                        log.warning(line)
                page.trouble, page.step = str(error), "The app keeps trying."
            time.sleep(RETRY_S[min(next(failures), len(RETRY_S) - 1)])

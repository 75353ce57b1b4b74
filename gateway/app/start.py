"""Waits until there is a configuration, then becomes the gateway."""

import time
from itertools import count
from typing import NoReturn

from gateway.app.can_keeper import keep_can_up
from gateway.app.configuration import configuration
from gateway.app.surroundings import Surroundings
from gateway.app.waiting_page import WaitingPage
from gateway.cli._daemon import run_and_exit
from gateway.config.loading import Config
from gateway.config.schema import ConfigError
from gateway.logs import log

RETRY_S = (1.0, 2.0, 5.0, 10.0)  # the last is kept up


def main() -> NoReturn:
    run_and_exit(_prepared, "plain", "info")


def _prepared() -> Config:
    config = _once_configured(Surroundings.from_environment())
    keep_can_up(config.settings.inverter)
    return config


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

"""Brings the inverter's CAN interface up, at the start and whenever it is plugged in again."""

import subprocess
import threading
import time

from gateway import adapters
from gateway.inverter.settings import InverterSettings
from gateway.logs import log

CAN_UP = "packgate-can-up"  # systemd/can-up.sh, as the image names it
LOOK_EVERY_S = 2.0
TIMEOUT_S = 5.0


class CanKeeper:
    def __init__(self, inverter: InverterSettings) -> None:
        self._name, self._bitrate = inverter.channel, inverter.bitrate
        self._is_set_up = False  # one that is up from before may have another bit rate, and old frames queued

    def start(self) -> None:
        self.look()
        threading.Thread(target=self._keep, name="can-up", daemon=True).start()

    def _keep(self) -> None:
        while True:
            time.sleep(LOOK_EVERY_S)
            self.look()

    def look(self) -> None:
        """An interface that is absent is for the gateway to report."""
        for can in adapters.can_interfaces():
            if can.name == self._name and not (can.is_up and self._is_set_up):
                self._is_set_up = self._bring_up()

    def _bring_up(self) -> bool:
        command = (CAN_UP, self._name, str(self._bitrate))
        try:
            result = subprocess.run(command, capture_output=True, text=True, timeout=TIMEOUT_S)
        except (OSError, subprocess.TimeoutExpired) as error:
            log.warning(f"cannot bring {self._name} up: {error}")
            return False
        if result.returncode:
            log.warning(f"cannot bring {self._name} up: {result.stderr.strip()}")
        for line in result.stdout.splitlines():
            log.info(line)
        return not result.returncode


def keep_can_up(inverter: InverterSettings | None) -> None:
    if inverter and not inverter.port and inverter.interface == "socketcan":
        CanKeeper(inverter).start()

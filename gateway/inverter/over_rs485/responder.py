"""Answers the inverter's requests from the newest report. It never sends unasked."""

import select
import threading
from math import inf
from time import monotonic

import serial

from gateway.control.profile import Profile
from gateway.inverter.content.pylontech_rs485 import LIMIT_COMMANDS, WRITE_COMMANDS, Battery, is_asked
from gateway.inverter.content.values import Report
from gateway.inverter.line_signs import LineSigns
from gateway.inverter.over_rs485.listener import Listener, open_port
from gateway.inverter.serial_faults import identity, trouble, write_at_once
from gateway.inverter.settings import InverterSettings
from gateway.logs import log
from gateway.model import InverterHealth, Notice
from gateway.packs.ydt1363 import Frame
from gateway.port import BRIDGE

MAX_AGE_S = 3.0  # of a report whose limits are still served
LOOK_EVERY_S = 0.1
LATE_S = 0.2  # the next request may be on its way, and would take the reply for its own
RETRY_S = 1.0
BRIDGE_SILENCE_S = 30.0  # a bridge that has restarted does not say so


class Rs485Responder:
    def __init__(self, settings: InverterSettings, profile: Profile) -> None:
        self._settings = settings
        self._battery, self._signs = Battery(settings, profile), LineSigns(settings.dialect)
        self._listener = Listener(settings, self._signs)
        self._offer: tuple[Report | None, float] = (None, -inf)
        self._limits_of_s = -inf  # the offer whose limits were last served
        self._closing = threading.Event()
        self._close_by_s = inf
        self._is_open = False
        self._problem: Notice | None = None
        self._thread = threading.Thread(target=self._run, name="inverter", daemon=True)

    def start(self) -> None:
        self._thread.start()

    def offer(self, report: Report | None, *, is_cut: bool) -> None:
        self._offer = (report, monotonic())

    def stop(self, timeout_s: float) -> None:
        """Stays for as long as it can, if the inverter has yet to ask for the last limits."""
        self._close_by_s = monotonic() + timeout_s - 2 * LOOK_EVERY_S
        self._closing.set()
        self._thread.join(timeout_s)

    @property
    def health(self) -> InverterHealth:
        now_s, problem = monotonic(), self._problem
        return InverterHealth(
            self._settings.dialect,
            link_up=self._is_open and not problem,
            heard=self._signs.lasts("inverter", now_s),
            notices=(*filter(None, [problem]), *self._signs.notices(now_s)),
        )

    def _run(self) -> None:
        while not self._closing.is_set():
            try:
                with open_port(self._settings) as port:
                    self._is_open = True
                    self._serve(port)
            except Exception as error:  # pyserial lets termios.error and ValueError through, beside OSError
                self._is_open = False
                self._problem = Notice("inverter_port_down", trouble(self._settings.where, error))
                self._closing.wait(RETRY_S)

    def _serve(self, port: serial.Serial) -> None:
        """Returns when it is time to stop, or to reopen."""
        where, opened_s = self._settings.where, monotonic()
        device, byte_s, looked_s = identity(where), opened_s, opened_s
        while not self._is_done(looked_s) and identity(where) == device:
            select.select([port], [], [], LOOK_EVERY_S)
            earliest_s, looked_s = looked_s, monotonic()
            if data := port.read(4096):
                byte_s = looked_s
                if request := self._listener.hear(data, looked_s):
                    self._answer(port, request, earliest_s + LATE_S)
                    self._log_if_first(request)
            elif where.startswith(BRIDGE) and looked_s - byte_s > BRIDGE_SILENCE_S:
                return
            if looked_s - opened_s > 2 * RETRY_S:  # a port that fails again at once is not news twice
                self._problem = None

    def _is_done(self, now_s: float) -> bool:
        report, offered_s = self._offer
        is_owed = report and self._limits_of_s != offered_s and self._signs.lasts("asked", now_s)
        return self._closing.is_set() and not (is_owed and now_s < self._close_by_s)

    def _answer(self, port: serial.Serial, request: Frame, latest_s: float) -> None:
        report, offered_s = self._offer
        if report is None:
            return
        is_old = monotonic() - offered_s > MAX_AGE_S
        reply = self._battery.answer(request, report.stopped() if is_old else report)
        if reply and monotonic() < latest_s:
            port.reset_output_buffer()  # a reply that has not left yet is late
            write_at_once(port, reply)
            self._listener.own_reply = reply
            if request.code in LIMIT_COMMANDS:
                self._limits_of_s = offered_s

    def _log_if_first(self, request: Frame) -> None:
        if self._listener.requests[request.address, request.code] != 1:
            return
        asked = f"the inverter asks 0x{request.code:02X} at address {request.address}"
        if request.code in WRITE_COMMANDS:
            log.warning(f"{asked}, to switch off or override the packs; it is ignored")
        elif not self._battery.knows(request):
            log.warning(f"{asked}, a command that the gateway does not answer")
        else:
            log.info(asked if is_asked(self._settings, request) else f"{asked}, which is not the gateway's")

"""Answers the inverter's requests from the newest report. It never sends unasked."""

import threading
from collections.abc import Callable
from math import inf
from time import monotonic, sleep

from gateway.control.profile import Profile
from gateway.inverter.content.pylontech_rs485 import LIMIT_COMMANDS, WRITE_COMMANDS, Battery, is_asked
from gateway.inverter.content.values import Report
from gateway.inverter.line_signs import LineSigns
from gateway.inverter.over_rs485.listener import Listener
from gateway.inverter.settings import InverterSettings
from gateway.logs import log
from gateway.model import InverterHealth, Notice
from gateway.packs.ydt1363 import Frame
from gateway.port import Port, PortError, advice

MAX_AGE_S = 3.0  # of a report whose limits are still served
LOOK_EVERY_S = 0.1
LATE_S = 0.2  # the next request may be on its way, and would take the reply for its own
RETRY_S = 1.0
HUNG_S = 5.0
BRIDGE_SILENCE_S = 30.0  # a bridge that has restarted does not say so
_HANGS = "the adapter hangs; plug it in again"


class Rs485Responder:
    def __init__(self, settings: InverterSettings, profile: Profile) -> None:
        self._settings = settings
        self._battery, self._signs = Battery(settings, profile), LineSigns(settings.dialect)
        self._listener = Listener(settings, self._signs)
        self._offer: tuple[Report | None, float] = (None, -inf)
        self._limits_of_s = -inf  # the offer whose limits were last served
        self._closing = threading.Event()
        self._close_by_s = inf
        self._port = Port(settings.where, settings.rs485_rts)
        self._is_open = False
        self._looked_s = inf  # or began to open the port
        self._problem: Notice | None = None
        self._thread = threading.Thread(target=self._run, name="inverter", daemon=True)

    def start(self) -> None:
        self._thread.start()

    def offer(self, report: Report | None, *, is_cut: bool, renew: Callable[[], None] | None = None) -> None:
        """None is dropped: an old one is served with no current."""
        self._offer = (report, monotonic())

    def stop(self, timeout_s: float) -> None:
        """Stays for as long as it can, if the inverter has yet to ask for the last limits."""
        self._close_by_s = monotonic() + timeout_s - 2 * LOOK_EVERY_S
        self._closing.set()
        self._thread.join(timeout_s)

    @property
    def health(self) -> InverterHealth:
        now_s, problem = monotonic(), self._problem
        if not problem and now_s - self._looked_s > HUNG_S:
            problem = Notice("inverter_port_down", f"{self._port.name}: {_HANGS}")
        return InverterHealth(
            self._settings.dialect,
            link_up=self._is_open and not problem,
            heard=self._signs.lasts("inverter", now_s),
            notices=(*filter(None, [problem]), *self._signs.notices(now_s)),
        )

    def _run(self) -> None:
        while not self._closing.is_set():
            self._looked_s = monotonic()
            try:
                with self._port.opened(self._settings.baud):
                    self._is_open = True
                    self._serve(self._port)
            except Exception as error:  # whatever it is, the inverter must be answered again
                self._is_open = False
                self._problem = Notice("inverter_port_down", f"{self._port.name}: {advice(error)}")
                self._closing.wait(RETRY_S)

    def _serve(self, port: Port) -> None:
        """Returns when it is time to stop, or to reopen."""
        opened_s = byte_s = emptied_s = self._looked_s = monotonic()
        while not self._is_done(self._looked_s):
            data = port.read(LOOK_EVERY_S)
            earliest_s, now_s = self._looked_s, monotonic()
            self._looked_s = now_s
            if not port.unsent_bytes:
                emptied_s = now_s
            elif now_s - emptied_s > HUNG_S:
                raise PortError(_HANGS)
            if data:
                byte_s = now_s
                if request := self._listener.hear(data, now_s):
                    self._answer(port, request, earliest_s + LATE_S)
                    self._log_if_first(request)
            if port.was_replaced or (port.is_bridge and now_s - byte_s > BRIDGE_SILENCE_S):
                return
            if now_s - opened_s > RETRY_S:  # a port that fails as soon as it is open is not news twice
                self._problem = None
        while port.unsent_bytes and monotonic() < self._close_by_s + LOOK_EVERY_S:
            sleep(0.01)  # closing would cut the last reply short

    def _is_done(self, now_s: float) -> bool:
        report, offered_s = self._offer
        is_owed = report and self._limits_of_s != offered_s and self._signs.lasts("asked", now_s)
        return self._closing.is_set() and not (is_owed and now_s < self._close_by_s)

    def _answer(self, port: Port, request: Frame, latest_s: float) -> None:
        report, offered_s = self._offer
        if report is None:
            return
        is_old = monotonic() - offered_s > MAX_AGE_S
        reply = self._battery.answer(request, report.stopped() if is_old else report)
        if reply and monotonic() < latest_s:
            port.discard_output()  # a reply that has not left yet is late
            if port.unsent_bytes:  # USB adapters cannot discard it, and old limits must not pile up there
                return
            port.write(reply)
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

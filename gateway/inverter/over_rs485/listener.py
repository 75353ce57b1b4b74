"""The inverter's RS485 line, where Modbus, cut frames and our own echo lie between the requests."""

from collections import Counter
from contextlib import suppress
from math import inf

from gateway.inverter.content.pylontech_rs485 import is_asked
from gateway.inverter.line_signs import LineSigns
from gateway.inverter.settings import InverterSettings
from gateway.packs.driver import FrameError
from gateway.packs.ydt1363 import RETURN_CODES, AsciiSplitter, Frame, parse

SEARCH_S = 8.0  # for which an inverter may ask wrongly before that is news
MAX_KINDS_COUNTED = 64
_MODBUS_READ = b"\x01\x03"
_SENT_BY_BATTERIES = {0x00, *RETURN_CODES}


class Listener:
    """Picks the requests out of the line's bytes, and tells a `LineSigns` what else is there."""

    def __init__(self, settings: InverterSettings, signs: LineSigns) -> None:
        self._settings, self._signs = settings, signs
        self._splitter = AsciiSplitter()
        self._last_byte = b""
        self._astray_since_s = inf
        self.own_reply = b""
        #: By address and command.
        self.requests: Counter[tuple[int, int]] = Counter()

    def hear(self, data: bytes, now_s: float) -> Frame | None:
        """The last request in these bytes. One that another has followed is no longer waited for."""
        request = None
        for raw in self._splitter.feed(data):
            with suppress(FrameError):
                frame = parse(raw)
                if frame.code not in _SENT_BY_BATTERIES:
                    request = frame
                    kind = (frame.address, frame.code)
                    if kind in self.requests or len(self.requests) < MAX_KINDS_COUNTED:
                        self.requests[kind] += 1
                elif raw != self.own_reply:  # some adapters hear themselves
                    self._signs.note("other_battery", now_s)
        if request:
            self._signs.note("inverter", now_s)
        if _MODBUS_READ in self._last_byte + data:
            self._signs.note("modbus", now_s)
        self._last_byte = data[-1:]
        self._judge(request, now_s)
        return request

    def _judge(self, request: Frame | None, now_s: float) -> None:
        signs = self._signs
        if request and is_asked(self._settings, request):
            signs.note("asked", now_s)
        if signs.lasts("asked", now_s) or not signs.lasts("bytes", now_s):
            self._astray_since_s = now_s
        signs.note("bytes", now_s)
        if now_s - self._astray_since_s >= SEARCH_S:
            signs.note(self.mistake(now_s), now_s)

    def mistake(self, now_s: float) -> str:
        """Why bytes come, yet no request for us."""
        if self._signs.lasts("inverter", now_s):
            return "inverter_address"
        return "inverter_speaks_modbus" if self._signs.lasts("modbus", now_s) else "inverter_garbled"

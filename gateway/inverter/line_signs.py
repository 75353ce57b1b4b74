"""What the traffic on the inverter's line gives away. No limit depends on any of it."""

from gateway.model import Notice

HEARD_FOR_S = 10.0  # a Deye pauses for over 5 s at midnight
_INVERTER_IDS = {0x300, 0x301, 0x305, 0x306, 0x307}
BATTERY_IDS = {0x311, 0x312, 0x313, 0x351, 0x355, 0x356, 0x359, 0x35A, 0x35C}
_VICTRON_ID, _VICTRON_MARK = 0x307, b"\x12\x34\x56\x78VIC"
_LUXPOWER_ID = 0x300

_NOTICES = {
    "wrong_dialect": 'a Victron is on the bus; set dialect = "victron", since it overrides the limits '
    "of what it takes for a Pylontech, even a charge limit of zero",
    "other_battery": "another battery is sending on the inverter's line, so the inverter hears two sets of "
    "limits; unplug the packs' own cable from the inverter",
    "shutdown_request": "the inverter asks the battery to shut down, which the gateway does not pass on; "
    "use the packs' own switches",
    "can_refused": "the CAN adapter refused frames and was started again; if that goes on, check its supply, "
    "that the inverter is on, and the cable",
    "inverter_speaks_modbus": "the inverter asks in Modbus, not in Pylontech's protocol; set its battery "
    "type to PYL, or connect it by CAN (a Growatt must be)",
    "inverter_address": "the inverter asks only at addresses that the gateway does not answer; set "
    "`address` to one that it asks (the log lists them)",
    "inverter_garbled": "bytes come from the inverter, but no request; check `baud`, and try A and B swapped",
}


class LineSigns:
    """Each sign lasts until it has not been seen for a while."""

    def __init__(self, dialect: str) -> None:
        self._dialect = dialect
        self._seen_s: dict[str, float] = {}

    def note(self, sign: str, now_s: float) -> None:
        self._seen_s[sign] = now_s

    def lasts(self, sign: str, now_s: float) -> bool:
        return now_s - self._seen_s.get(sign, -HEARD_FOR_S) < HEARD_FOR_S

    def can_frame(self, can_id: int, data: bytes, now_s: float, *, is_local: bool) -> None:
        """`is_local` says that it came from this computer."""
        if can_id in _INVERTER_IDS:
            self.note("inverter", now_s)
        if can_id == _VICTRON_ID and data.startswith(_VICTRON_MARK) and self._dialect != "victron":
            self.note("wrong_dialect", now_s)
        elif can_id == _LUXPOWER_ID and self._dialect in ("luxpower", "eg4") and data and data[0] & 1:
            self.note("shutdown_request", now_s)
        elif can_id in BATTERY_IDS:
            # A single local frame may be our own, left in the kernel from before a restart.
            if not is_local or self.lasts("local battery", now_s):
                self.note("other_battery", now_s)
            self.note("local battery", now_s)

    def notices(self, now_s: float) -> tuple[Notice, ...]:
        return tuple(Notice(code, text) for code, text in _NOTICES.items() if self.lasts(code, now_s))

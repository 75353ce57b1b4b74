"""The part of `packgate doctor` for an inverter on RS485."""

from collections.abc import Iterator
from time import monotonic

from gateway.inverter.line_signs import LineSigns
from gateway.inverter.over_rs485.listener import Listener
from gateway.inverter.settings import InverterSettings
from gateway.port import Port, PortError

_SILENT = "the inverter asks nothing; set its battery type to PYL, and check the cable and its pins"


def diagnose(settings: InverterSettings, listen_s: float) -> Iterator[tuple[bool, str]]:
    signs, port = LineSigns(settings.dialect), Port(settings.where, settings.rs485_rts)
    listener = Listener(settings, signs)
    try:
        with port.opened(settings.baud):
            yield True, f"{port.name} can be opened"
            end_s = monotonic() + listen_s
            while (left_s := end_s - monotonic()) > 0:
                if data := port.read(left_s):
                    listener.hear(data, monotonic())
    except PortError as error:
        yield False, f"{port.name}: {error}"
        return
    asked = ", ".join(
        f"0x{code:02X} at address {at} ({n} times)" for (at, code), n in listener.requests.items()
    )
    if asked:
        yield True, f"the inverter asks {asked}"
    if not signs.lasts("bytes", end_s):
        yield False, _SILENT
    elif not signs.lasts("asked", end_s):
        signs.note(listener.mistake(end_s), end_s)
    yield from ((False, notice.text) for notice in signs.notices(end_s))

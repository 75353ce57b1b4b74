"""Tries the link to the inverter and listens to it, without sending a frame."""

import json
import shutil
import subprocess
from collections.abc import Iterator
from contextlib import closing
from time import monotonic, sleep
from typing import Any

from gateway.inverter.line_signs import BATTERY_IDS, LineSigns
from gateway.inverter.over_rs485.listener import Listener, open_port
from gateway.inverter.serial_faults import trouble
from gateway.inverter.settings import InverterSettings

Finding = tuple[bool, str]
LISTEN_S = 3.0
BEST_QUEUE = 10
_STATES = {
    "BUS-OFF": "is bus-off; check the bit rate, the terminators and the cable for a short, "
    "then take it down and up",
    "ERROR-PASSIVE": "counts many errors, as when nothing acknowledges; check that the inverter is on, "
    "and check the cable, its pins and the terminators",
}


def diagnose(settings: InverterSettings, listen_s: float = LISTEN_S) -> Iterator[Finding]:
    """Whether each thing is in order, and in words what was found and the fix."""
    try:
        if settings.port:
            yield from _rs485(settings, listen_s)
        else:
            yield from _can(settings, listen_s)
    except Exception as error:  # neither python-can nor pyserial keeps to one exception
        yield False, trouble(settings.where, error)


def _can(settings: InverterSettings, listen_s: float) -> Iterator[Finding]:
    from gateway.inverter.over_can.adapters import BITRATE, open_adapter

    name, signs = settings.channel, LineSigns(settings.dialect)
    if settings.interface == "socketcan" and (link := _describe(name)):
        yield from _interface(name, link, BITRATE)
        if "UP" not in link["flags"]:
            return
    with closing(open_adapter(settings)) as adapter:
        yield True, f"{name} can be opened"
        has_local_sender = False
        for now_s in _moments(listen_s):
            for message in adapter.received():
                if message.is_rx or message.arbitration_id not in BATTERY_IDS:
                    signs.can_frame(message.arbitration_id, bytes(message.data), now_s, is_local=False)
                else:
                    has_local_sender = True
    if has_local_sender:
        yield True, f"a program on this computer, such as a running packgate, is sending limits on {name}"
    if signs.lasts("inverter", monotonic()):
        yield True, "the inverter is heard"
    else:
        yield True, "the inverter is not heard, which is no fault yet: many speak only once a battery does"
    yield from ((False, notice.text) for notice in signs.notices(monotonic()))


def _describe(name: str) -> dict[str, Any] | None:
    """What iproute2 knows of an interface. None without either; opening it will then say what is wrong."""
    if ip := shutil.which("ip") or shutil.which("ip", path="/usr/sbin:/sbin"):
        command = [ip, "-details", "-json", "link", "show", "dev", name]
        shown = subprocess.run(command, capture_output=True, timeout=5, check=False)
        if shown.returncode == 0:
            return dict(json.loads(shown.stdout)[0])
    return None


def _interface(name: str, link: dict[str, Any], bitrate: int) -> Iterator[Finding]:
    bring_up = f"`ip link set {name} up type can bitrate {bitrate}`"
    if link.get("link_type") != "can":
        yield False, f"{name} is not a CAN interface; look for the adapter's name with `ip link`"
    yield (True, f"{name} is up") if "UP" in link["flags"] else (False, f"{name} is down; run {bring_up}")
    details = link.get("linkinfo", {}).get("info_data", {})
    if found := details.get("bittiming", {}).get("bitrate"):  # a virtual interface has none
        if abs(found - bitrate) <= bitrate / 200:
            yield True, f"{name} runs at {found} bit/s"
        else:
            yield False, f"{name} runs at {found} bit/s; run `ip link set {name} down`, then {bring_up}"
        if (queue := link.get("txqlen", 0)) > BEST_QUEUE:
            fix = f"`ip link set {name} txqueuelen {BEST_QUEUE}`"
            yield False, f"{name} queues up to {queue} frames, which arrive late after a break; run {fix}"
    if state := _STATES.get(details.get("state")):
        yield False, f"{name} {state}"


def _rs485(settings: InverterSettings, listen_s: float) -> Iterator[Finding]:
    signs = LineSigns(settings.dialect)
    listener = Listener(settings, signs)
    with open_port(settings) as port:
        yield True, f"{settings.where} can be opened"
        for now_s in _moments(listen_s):
            if data := port.read(4096):
                listener.hear(data, now_s)
    now_s = monotonic()
    asked = ", ".join(
        f"0x{code:02X} at address {at} ({n} times)" for (at, code), n in listener.requests.items()
    )
    if asked:
        yield True, f"the inverter asks {asked}"
    if not signs.lasts("bytes", now_s):
        yield (
            False,
            "the inverter asks nothing; set its battery type to PYL, and check the cable and its pins",
        )
    elif not signs.lasts("asked", now_s):
        signs.note(listener.mistake(now_s), now_s)
    yield from ((False, notice.text) for notice in signs.notices(now_s))


def _moments(duration_s: float) -> Iterator[float]:
    end_s = monotonic() + duration_s
    while (now_s := monotonic()) < end_s:
        yield now_s
        sleep(0.05)

"""The CAN adapter's part of `packgate doctor`."""

import json
import shutil
import subprocess
from collections.abc import Iterator
from contextlib import closing
from time import monotonic, sleep
from typing import Any

from gateway.inverter.line_signs import BATTERY_IDS, LineSigns
from gateway.inverter.over_can.adapter import HeardFrame, bring_up, trouble
from gateway.inverter.over_can.registry import open_adapter
from gateway.inverter.settings import InverterSettings

Findings = Iterator[tuple[bool, str]]
BEST_QUEUE = 10
_STATES = {
    "BUS-OFF": "is bus-off; check the bit rate, the terminators and the cable for a short, "
    "then take it down and up",
    "ERROR-PASSIVE": "counts many errors, as when nothing acknowledges; check that the inverter is on, "
    "and check the cable, its pins and the terminators",
}


def diagnose(settings: InverterSettings, listen_s: float) -> Findings:
    try:
        link = _describe(settings.channel) if settings.interface == "socketcan" else None
        if link:
            yield from _interface(settings, link)
        if not link or "UP" in link["flags"]:
            yield from _traffic(settings, listen_s)
    except Exception as error:  # python-can's back ends agree on no exception
        yield False, trouble(settings, error)


def _traffic(settings: InverterSettings, listen_s: float) -> Findings:
    name, signs = settings.channel, LineSigns(settings.dialect)

    def hear(frame: HeardFrame) -> None:
        if frame.is_local and frame.id in BATTERY_IDS:
            signs.note("local sender", monotonic())
        else:
            signs.can_frame(frame.id, frame.data, monotonic(), is_local=False)

    with closing(open_adapter(settings, hear)) as adapter:
        yield True, f"{name} can be opened"
        end_s = monotonic() + listen_s
        while monotonic() < end_s:
            sleep(0.05)
            adapter.listen()
        if adapter.read_error:
            raise adapter.read_error
    if signs.lasts("local sender", end_s):
        yield True, f"a program on this computer, such as a running packgate, is sending limits on {name}"
    if signs.lasts("inverter", end_s):
        yield True, "the inverter is heard"
    else:
        yield True, "the inverter is not heard, which is no fault yet: many speak only once a battery does"
    yield from ((False, notice.text) for notice in signs.notices(end_s))


def _describe(name: str) -> dict[str, Any] | None:
    """What iproute2 knows of an interface. None without either; opening it will then say what is wrong."""
    if ip := shutil.which("ip") or shutil.which("ip", path="/usr/sbin:/sbin"):
        command = [ip, "-details", "-json", "link", "show", "dev", name]
        shown = subprocess.run(command, capture_output=True, timeout=5, check=False)
        if shown.returncode == 0:
            return dict(json.loads(shown.stdout)[0])
    return None


def _interface(settings: InverterSettings, link: dict[str, Any]) -> Findings:
    name, start = settings.channel, bring_up(settings)
    if link.get("link_type") != "can":
        yield False, f"{name} is not a CAN interface; look for the adapter's name with `ip link`"
    yield (True, f"{name} is up") if "UP" in link["flags"] else (False, f"{name} is down; run {start}")
    details = link.get("linkinfo", {}).get("info_data", {})
    if found := details.get("bittiming", {}).get("bitrate"):  # a virtual interface has none
        again = f"run `ip link set {name} down`, then {start}"
        if abs(found - settings.bitrate) <= settings.bitrate / 200:
            yield True, f"{name} runs at {found} bit/s"
        else:
            yield False, f"{name} runs at {found} bit/s, not at {settings.bitrate}; {again}"
        # gs_usb refuses the setting, and so does slcan, which names no controller.
        controller = details.get("bittiming_const", {}).get("name", "gs_usb")
        if details.get("restart_ms") == 0 and controller != "gs_usb":
            yield False, f"{name} has no restart-ms, so it would stay bus-off after a fault; {again}"
        if (queue := link.get("txqlen", 0)) > BEST_QUEUE:
            fix = f"`ip link set {name} txqueuelen {BEST_QUEUE}`"
            yield False, f"{name} queues up to {queue} frames, which arrive late after a break; run {fix}"
    if state := _STATES.get(details.get("state")):
        yield False, f"{name} {state}"

"""The serial and CAN adapters of this machine, as /dev and /sys show them. Nothing is opened."""

import os
from pathlib import Path
from typing import NamedTuple

ROOT = Path("/")
ARPHRD_CAN, IFF_UP = "280", 0x1
PI_5_DEBUG_HEADER = "ttyAMA10"  # /dev/serial0 points here, and not at the pins
_ON_USB = ("ttyUSB", "ttyACM")  # numbered in the order in which they are found
# The socket comes before the serial number, since many cheap adapters have none, or all the same one.
_LASTING_NAMES = ("dev/packgate", "dev/serial/by-path", "dev/serial/by-id")


class SerialPort(NamedTuple):
    path: str  # the same after a reboot
    description: str


class CanInterface(NamedTuple):
    name: str
    description: str
    is_up: bool


def stable_name(port: str) -> str:
    """A name for a USB adapter that survives a reboot. Any other port is returned as it is."""
    device = Path(port)
    if device.parent != ROOT / "dev" or not device.name.startswith(_ON_USB):
        return port
    links = (link for folder in _LASTING_NAMES for link in sorted((ROOT / folder).glob("*")))
    return next((str(link) for link in links if same_device(str(link), port)), port)


def same_device(one: str, other: str) -> bool:
    return os.path.realpath(one) == os.path.realpath(other)


def serial_ports() -> list[SerialPort]:
    """USB adapters first, then a Raspberry Pi's pins and hats."""
    dev = ROOT / "dev"
    on_usb = sorted(path for kind in _ON_USB for path in dev.glob(f"{kind}*"))
    on_board = {*dev.glob("ttyAMA*"), *dev.glob("ttySC*"), *(path.resolve() for path in dev.glob("serial0"))}
    on_board -= {dev / PI_5_DEBUG_HEADER, (dev / "serial1").resolve()}  # serial1 is Bluetooth's
    consoles = _text(ROOT / "sys/class/tty/console/active").split()
    ports = [
        SerialPort(stable_name(str(path)), f"{_usb_product(ROOT / 'sys/class/tty' / path.name)}, {path.name}")
        for path in on_usb
    ]
    for path in sorted(on_board):
        warning = "; turn its login shell off in raspi-config first" * (path.name in consoles)
        ports.append(SerialPort(str(path), f"the board's pins, or a hat{warning}"))
    return ports


def can_interfaces() -> list[CanInterface]:
    return [
        CanInterface(
            folder.name,
            (folder / "device/driver").resolve().name if (folder / "device/driver").exists() else "virtual",
            bool(int(_text(folder / "flags") or "0", 16) & IFF_UP),
        )
        for folder in sorted((ROOT / "sys/class/net").glob("*"))
        if _text(folder / "type") == ARPHRD_CAN
    ]


def _usb_product(tty: Path) -> str:
    interface = (tty / "device").resolve()
    for folder in interface.parents[:2]:  # a ttyUSB lies one level deeper than a ttyACM
        if (folder / "idVendor").exists():
            return f"{_text(folder / 'manufacturer')} {_text(folder / 'product')}".strip() or "USB adapter"
    return "USB adapter"


def _text(path: Path) -> str:
    try:
        return path.read_text(errors="replace").strip()
    except OSError:
        return ""

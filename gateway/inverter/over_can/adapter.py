"""What the sender needs from one open CAN adapter.

A frame that nobody acknowledges stays queued and is delivered when the inverter returns, perhaps
hours later. Sending only when the adapter is not `busy` keeps such frames as few as the adapter allows.
"""

import errno
from collections.abc import Callable
from typing import NamedTuple

from gateway.inverter.settings import InverterSettings
from gateway.port import advice, error_number


class HeardFrame(NamedTuple):
    id: int
    data: bytes
    is_local: bool = False  # from another program on this computer


#: Is given each frame that is not our own, perhaps from another thread.
Hear = Callable[[HeardFrame], None]


class Adapter:
    """Opening one, and every method, may raise anything: python-can's back ends agree on no exception."""

    bus_off = False
    #: What has ended the reading, where that has a thread of its own.
    read_error: Exception | None = None
    #: Whether `busy` lasts for ever when a frame is lost, unless another is sent.
    needs_probing = False

    @property
    def busy(self) -> bool:
        """Whether the last frame is known not to have left."""
        return False

    @property
    def is_refusing(self) -> bool:
        return False

    @property
    def was_replaced(self) -> bool:
        return False

    def send(self, can_id: int, data: bytes) -> None:
        raise NotImplementedError

    def listen(self) -> None:
        """Takes in what has come, where no thread does. Never waits."""

    def discard_unsent(self) -> None:
        """What this computer still holds, as far as that can be done."""

    def purge(self) -> None:
        """The same for the adapter's own memory, if it takes no time."""

    def restart(self) -> bool:
        """Takes the adapter off the bus and on again. False if it must be closed and opened for that."""
        return False

    def close(self) -> None:
        raise NotImplementedError


def bring_up(settings: InverterSettings) -> str:
    command = f"ip link set {settings.channel} up type can bitrate {settings.bitrate} restart-ms 100"
    return f"`{command}` (without restart-ms if the adapter refuses it)"


def trouble(settings: InverterSettings, error: BaseException) -> str:
    """The cause, and the fix if one is known."""
    of_interfaces = {
        errno.ENODEV: "there is no such interface; plug the adapter in, and look for its name with `ip link`",
        errno.ENETDOWN: f"the interface is down; run {bring_up(settings)}",
        errno.EAFNOSUPPORT: "SocketCAN is not available; load the kernel modules can and can_raw, and give a "
        "container the host's network",
    }
    text = of_interfaces.get(error_number(error) or 0) if settings.interface == "socketcan" else None
    return f"{settings.channel}: {text or advice(error)}"

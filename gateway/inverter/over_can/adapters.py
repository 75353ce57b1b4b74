"""One open CAN adapter, which knows whether the last frame has left it.

A frame that nobody acknowledges stays queued and is delivered when the inverter returns, perhaps
hours later. Sending only when the adapter is not `busy` keeps that to a single frame.
"""

import errno
import re
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import can
from can.interfaces.slcan import slcanBus

from gateway.inverter.serial_faults import error_number, identity, write_at_once
from gateway.inverter.settings import InverterSettings

BITRATE = 500_000
SEND_TIMEOUT_S = 0.05
MAX_READS = 512  # at a time
_BUS_OFF = 0x40  # in the ID of a SocketCAN error frame
_LONGEST_LINE = 32
_PAYLOADS = b"|".join(b"%d[0-9A-Fa-f]{%d}" % (size, 2 * size) for size in range(9))
_SLCAN_FRAME = re.compile(rb"(?:t[0-9A-Fa-f]{3}|[Tx][0-9A-Fa-f]{8})(?:%s)(?:[0-9A-Fa-f]{4})?\r" % _PAYLOADS)


class Adapter:
    """Any of python-can's interfaces. A write that succeeds is all that is known of delivery."""

    bus_off = False

    def __init__(self, settings: InverterSettings) -> None:
        self._channel, self._identity = settings.channel, identity(settings.channel)
        self._bus = self._open(settings, {"bitrate": BITRATE, **settings.options})

    def _open(self, settings: InverterSettings, options: dict[str, Any]) -> can.BusABC:
        return can.Bus(settings.channel, settings.interface, ignore_config=True, **options)

    @property
    def busy(self) -> bool:
        return False

    @property
    def is_replaced(self) -> bool:
        return identity(self._channel) != self._identity

    def send(self, can_id: int, data: bytes) -> None:
        self._bus.send(can.Message(arbitration_id=can_id, data=data, is_extended_id=False), SEND_TIMEOUT_S)

    def received(self) -> Iterator[can.Message]:
        """What has come in, without waiting."""
        for _ in range(MAX_READS):
            # Not `recv`: that times itself by the wall clock, and blocks for as long as the clock jumps back.
            if (message := self._bus._recv_internal(0)[0]) is None:
                return
            yield message

    def discard_unsent(self) -> None:
        """As far as that can be done."""

    def close(self) -> None:
        with suppress(can.CanError, OSError):
            self._bus.shutdown()


class SocketCan(Adapter):
    """The kernel echoes each frame once it has been acknowledged."""

    def __init__(self, settings: InverterSettings) -> None:
        super().__init__(settings)
        self._unconfirmed: deque[tuple[int, bytes]] = deque(maxlen=MAX_READS)
        self._awaits_echo = False

    def _open(self, settings: InverterSettings, options: dict[str, Any]) -> can.BusABC:
        return super()._open(settings, options | {"receive_own_messages": True})

    @property
    def busy(self) -> bool:
        return self._awaits_echo

    def send(self, can_id: int, data: bytes) -> None:
        self._awaits_echo = True
        try:
            super().send(can_id, data)
        except can.CanOperationError as error:
            if error_number(error) not in (errno.ENOBUFS, None):  # either way, a full queue
                raise
        else:
            self._unconfirmed.append((can_id, data))

    def received(self) -> Iterator[can.Message]:
        for message in super().received():
            frame = (message.arbitration_id, bytes(message.data))
            if message.is_error_frame:
                self.bus_off |= bool(message.arbitration_id & _BUS_OFF)
            elif not message.is_rx and frame in self._unconfirmed:
                while self._unconfirmed.popleft() != frame:
                    pass  # those before it were lost
                self._awaits_echo = self.bus_off = False
            else:
                yield message


class _SlcanBus(slcanBus):
    """python-can's, with I/O that survives a stalled port and garbled lines, and with the port locked."""

    def __init__(self, channel: str, **options: Any) -> None:
        self._lines: deque[bytes] = deque()
        self._unfinished = b""
        super().__init__(channel, **{"sleep_after_open": 0, **options, "timeout": 0})

    def _write(self, string: str) -> None:
        if not self.serialPortOrig.exclusive:
            self.serialPortOrig.exclusive = True
        write_at_once(self.serialPortOrig, string.encode() + self.LINE_TERMINATOR)

    def _read(self, timeout: float | None) -> str | None:
        if not self._lines:
            data = self._unfinished + self.serialPortOrig.read(4096)
            self._lines.extend(_SLCAN_FRAME.findall(data))
            self._unfinished = data.rpartition(self.LINE_TERMINATOR)[2][-_LONGEST_LINE:]
        return self._lines.popleft().decode() if self._lines else None


class Slcan(Adapter):
    """A frame has left when the serial driver holds it no more."""

    def _open(self, settings: InverterSettings, options: dict[str, Any]) -> can.BusABC:
        bus = _SlcanBus(settings.channel, **options)
        self._port = bus.serialPortOrig
        return bus

    @property
    def busy(self) -> bool:
        return bool(getattr(self._port, "out_waiting", 0))  # a network port has no such count

    def discard_unsent(self) -> None:
        self._port.reset_output_buffer()

    def close(self) -> None:
        super().close()
        self._port.close()  # python-can leaves it open if its last command fails


def open_adapter(settings: InverterSettings) -> Adapter:
    """This and every method may raise anything: python-can's back ends agree on no exception."""
    return {"socketcan": SocketCan, "slcan": Slcan}.get(settings.interface, Adapter)(settings)

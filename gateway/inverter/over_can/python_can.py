"""The adapters that python-can drives."""

import errno
import threading
from collections import deque
from typing import Any

import can

from gateway.inverter.over_can.adapter import Adapter, Hear, HeardFrame
from gateway.inverter.settings import InverterSettings
from gateway.port import error_number, identity

SEND_TIMEOUT_S = 0.05
READ_TIMEOUT_S = 0.1
MAX_UNCONFIRMED = 512
#: 0x300 to 0x37F, long or short: every frame of the dialects and of their inverters.
OUR_IDS = {"can_id": 0x300, "can_mask": 0x1FFFFF80}
_BUS_OFF = 0x40  # in the ID of a SocketCAN error frame


class PythonCan(Adapter):
    """Any of its interfaces. A write that succeeds is all that is known of delivery.

    Reading has a thread of its own: some back ends ignore the timeout, and `recv` keeps it by the wall
    clock, which can jump. Nor is `flush_tx_buffer` of use: one back end waits in it, without a timeout.
    """

    def __init__(self, settings: InverterSettings, hear: Hear, **options: Any) -> None:
        self._hear = hear
        self._device = settings.channel if "/" in settings.channel else ""
        self._identity = identity(self._device)
        options = settings.options | {"bitrate": settings.bitrate} | options
        self._bus = can.Bus(settings.channel, settings.interface, ignore_config=True, **options)
        self._closing = threading.Event()
        self._reader = threading.Thread(target=self._read, name="inverter reader", daemon=True)
        self._reader.start()

    @property
    def was_replaced(self) -> bool:
        return bool(self._device) and identity(self._device) != self._identity

    def send(self, can_id: int, data: bytes) -> None:
        self._bus.send(can.Message(arbitration_id=can_id, data=data, is_extended_id=False), SEND_TIMEOUT_S)

    def close(self) -> None:
        self._closing.set()
        self._reader.join(2 * READ_TIMEOUT_S)
        self._bus.shutdown()

    def _read(self) -> None:
        try:
            while not self._closing.is_set():
                if message := self._bus.recv(READ_TIMEOUT_S):
                    self._received(message)
        except Exception as error:
            self.read_error = error

    def _received(self, message: can.Message) -> None:
        if message.is_rx and not message.is_error_frame:  # some back ends echo unasked
            self._hear(HeardFrame(message.arbitration_id, bytes(message.data)))


class SocketCan(PythonCan):
    """The kernel echoes each frame when the driver calls it sent, unless the receive queue is full."""

    needs_probing = True

    def __init__(self, settings: InverterSettings, hear: Hear) -> None:
        self._unconfirmed: deque[tuple[int, bytes]] = deque(maxlen=MAX_UNCONFIRMED)
        self._awaits_echo = False
        self._booking = threading.Lock()  # an echo can come before `send` has returned
        super().__init__(settings, hear, receive_own_messages=True, can_filters=[OUR_IDS])

    @property
    def busy(self) -> bool:
        return self._awaits_echo

    def send(self, can_id: int, data: bytes) -> None:
        with self._booking:
            self._awaits_echo = True
            try:
                super().send(can_id, data)
            except can.CanOperationError as error:
                if error_number(error) not in (errno.ENOBUFS, None):  # either way, a full queue
                    raise
            else:
                self._unconfirmed.append((can_id, data))

    def restart(self) -> bool:
        """Only root can, and a new socket would change nothing: it is up to `restart-ms`."""
        return True

    def _received(self, message: can.Message) -> None:
        frame = (message.arbitration_id, bytes(message.data))
        with self._booking:
            if message.is_error_frame:
                self.bus_off |= bool(message.arbitration_id & _BUS_OFF)
            elif not message.is_rx and frame in self._unconfirmed:
                while self._unconfirmed.popleft() != frame:
                    pass  # those before it were lost
                self._awaits_echo = self.bus_off = False
            else:
                self._hear(HeardFrame(*frame, is_local=not message.is_rx))

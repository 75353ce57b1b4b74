"""A stand-in for a SocketCAN interface, failing as python-can's socket does."""

import errno
import os
import threading
import time
from collections import deque

import can

from gateway.sim.can_port import HeardFrame

RECEIVE_QUEUE = 256  # frames, about what the default buffer holds


class Kernel:
    """Frames wait in `queue` until a partner acknowledges them, and are echoed only then.

    With `mailboxes`, that many are echoed as soon as they are loaded, as by candleLight.
    """

    def __init__(self):
        self.delivered, self.queue, self.inbox = [], deque(), deque()
        self.has_partner, self.error, self.room, self.opened = True, None, 11, 0
        self.mailboxes = self._echoed = 0
        self._echoes, self._filters = False, None
        self._lock = threading.Lock()
        self.drained = threading.Event()  # the reader has come back for more than there was

    def open(self, _channel, _interface, receive_own_messages=False, can_filters=None, **_):
        if self.error == errno.ENODEV:
            raise OSError(self.error, os.strerror(self.error))
        self.opened += 1
        self._echoes, self._filters = receive_own_messages, can_filters
        return self

    def shutdown(self):
        self.inbox.clear()

    def _fail(self, number):
        raise can.CanOperationError(os.strerror(number), number) from OSError(number, os.strerror(number))

    def send(self, message, _timeout):
        if self.error or len(self.queue) >= self.room:
            self._fail(self.error or errno.ENOBUFS)
        self.queue.append(message)
        self.transmit()

    def recv(self, timeout):
        if not self.inbox:
            self.drained.set()
            time.sleep(min(timeout, 0.002))
        if self.error:
            self._fail(self.error)
        return self.inbox.popleft() if self.inbox else None

    def transmit(self):
        with self._lock:
            while self.has_partner and self.queue:
                message = self.queue.popleft()
                if self._echoed:
                    self._echoed -= 1
                else:
                    self._echo(message)
                # Last, so that a test which sees the frame cannot get ahead of its echo.
                self.delivered.append(
                    HeardFrame(time.monotonic(), message.arbitration_id, bytes(message.data))
                )
            while self._echoed < min(self.mailboxes, len(self.queue)):
                self._echo(self.queue[self._echoed])
                self._echoed += 1

    def _echo(self, message):
        if self._echoes:
            self.hear(message.arbitration_id, message.data, is_rx=False)

    def hear(self, can_id, data=bytes(8), **flags):
        passes = (not (can_id ^ each["can_id"]) & each["can_mask"] for each in self._filters or ())
        if (not self._filters or flags.get("is_error_frame") or any(passes)) and len(
            self.inbox
        ) < RECEIVE_QUEUE:
            self.inbox.append(can.Message(arbitration_id=can_id, data=data, **flags))

    @property
    def ids(self):
        return [frame.id for frame in self.delivered]

    @property
    def charge_limits_a(self):
        return [
            int.from_bytes(frame.data[2:4], "little") / 10 for frame in self.delivered if frame.id == 0x351
        ]

"""A pseudo-terminal with simulated packs on its far end, answering at wire speed."""

import os
import select
import threading
import time
import tty
from collections.abc import Iterable
from typing import Protocol, Self

USB_LATENCY_S = 0.016  # adapters hand over what they have received this often


class Device(Protocol):
    def hear(self, data: bytes) -> Iterable[bytes]:
        """Whatever the packs send in answer to these bytes."""


class Pty:
    """Serves the far end of a pty from a thread. `path` is the port that the gateway opens."""

    def __init__(self) -> None:
        self._far, self._near = os.openpty()
        tty.setraw(self._near)
        os.set_blocking(self._far, False)
        self.path = os.ttyname(self._near)
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._serve, daemon=True)

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._closing.set()
        self._thread.join()
        os.close(self._far)
        os.close(self._near)

    def write(self, data: bytes) -> None:
        if select.select([], [self._far], [], 0)[1]:  # bytes that nobody reads are lost, as on a wire
            os.write(self._far, data)

    def _serve(self) -> None:
        while not self._closing.is_set():
            if select.select([self._far], [], [], 0.05)[0]:
                self._received(os.read(self._far, 4096))

    def _received(self, data: bytes) -> None:
        raise NotImplementedError


class PackPort(Pty):
    def __init__(self, device: Device, baud: int = 19200, turnaround_s: float = 0.02) -> None:
        super().__init__()
        self._device = device
        self._byte_s = 10 / baud
        self._turnaround_s = turnaround_s
        self.last_byte_s = 0.0

    def _received(self, data: bytes) -> None:
        due_s = time.monotonic() + len(data) * self._byte_s + self._turnaround_s
        _sleep_until(due_s)
        size = max(1, round(USB_LATENCY_S / self._byte_s))
        for reply in self._device.hear(data):
            for start in range(0, len(reply), size):
                chunk = reply[start : start + size]
                due_s += len(chunk) * self._byte_s
                _sleep_until(due_s)
                self.last_byte_s = time.monotonic()
                self.write(chunk)


def _sleep_until(due_s: float) -> None:
    time.sleep(max(0.0, due_s - time.monotonic()))

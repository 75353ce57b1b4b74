"""Simulated packs on the far end of a pseudo-terminal or a loopback socket, answering at wire speed."""

import os
import re
import select
import socket
import termios
import threading
import time
import tty
from contextlib import suppress
from typing import Self

from gateway.sim.wire.line import NO_FAULTS, Device, Faults, Line

LOOPBACK = "127.0.0.1"
IDLE_S = 0.05  # how soon an idle thread notices that it is to end
_BAUD_RATES = {
    code: int(name[1:]) for name, code in vars(termios).items() if re.fullmatch(r"B[1-9]\d*", name)
}


class _Served:
    """Runs `_serve` in a thread for as long as it is entered. `path` is the port that the gateway opens."""

    path: str

    def __init__(self) -> None:
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._serve, daemon=True)

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._closing.set()
        self._thread.join()
        self._close()

    def _serve(self) -> None:
        while not self._closing.is_set():
            if data := self._read(self._tick()):
                self._received(data)

    def _tick(self) -> float:
        """Does what is due, and says how long to wait for bytes."""
        return IDLE_S

    def _read(self, wait_s: float) -> bytes:
        raise NotImplementedError

    def _received(self, data: bytes) -> None:
        raise NotImplementedError

    def write(self, data: bytes) -> None:
        """Bytes that nobody reads are lost, as on a wire."""
        raise NotImplementedError

    def _close(self) -> None:
        raise NotImplementedError


class Pty(_Served):
    def __init__(self) -> None:
        super().__init__()
        self._far, self._near = os.openpty()
        tty.setraw(self._near)
        os.set_blocking(self._far, False)
        self.path = os.ttyname(self._near)

    def write(self, data: bytes) -> None:
        with suppress(BlockingIOError):
            os.write(self._far, data)

    def _read(self, wait_s: float) -> bytes:
        return os.read(self._far, 4096) if select.select([self._far], [], [], wait_s)[0] else b""

    def _close(self) -> None:
        os.close(self._far)
        os.close(self._near)


class Port(_Served):
    """What the two kinds of port have in common: a line that runs against the clock."""

    def __init__(self, device: Device, baud: int, turnaround_s: float, faults: Faults) -> None:
        super().__init__()
        self.device, self.baud = device, baud
        self.line = Line(device, baud, turnaround_s, faults)
        self.last_byte_s = 0.0

    def _received(self, data: bytes) -> None:
        self.line.send(data, time.monotonic())

    def _tick(self) -> float:
        if data := self.line.advance(time.monotonic()):
            self.last_byte_s = time.monotonic()
            self.write(data)
        return min(IDLE_S, max(0.0, self.line.due_s - time.monotonic()))


class PackPort(Port, Pty):
    """A serial adapter. Set to another baud rate than the packs', each side hears the other as garbage."""

    def __init__(
        self, device: Device, baud: int = 19200, turnaround_s: float = 0.02, faults: Faults = NO_FAULTS
    ) -> None:
        super().__init__(device, baud, turnaround_s, faults)
        modes = termios.tcgetattr(self._near)
        modes[tty.ISPEED] = modes[tty.OSPEED] = getattr(termios, f"B{baud}")  # for clients that set none
        termios.tcsetattr(self._near, termios.TCSANOW, modes)

    def _tick(self) -> float:
        self.line.gateway_baud = _BAUD_RATES.get(termios.tcgetattr(self._near)[tty.OSPEED], 1)
        return super()._tick()


class PackBridge(Port):
    """A serial-to-TCP bridge on loopback. It serves one client: the newest."""

    def __init__(
        self,
        device: Device,
        baud: int = 19200,
        turnaround_s: float = 0.02,
        faults: Faults = NO_FAULTS,
        tcp_port: int = 0,
    ) -> None:
        super().__init__(device, baud, turnaround_s, faults)
        self._server = socket.create_server((LOOPBACK, tcp_port))
        self._clients: list[socket.socket] = []
        self.tcp_port: int = self._server.getsockname()[1]
        self.path = f"socket://{LOOPBACK}:{self.tcp_port}"

    def write(self, data: bytes) -> None:
        for client in self._clients:
            with suppress(OSError):
                client.send(data)

    def _read(self, wait_s: float) -> bytes:
        readable = select.select([self._server, *self._clients], [], [], wait_s)[0]
        if self._server in readable:
            self._hang_up()
            client, _ = self._server.accept()
            client.setblocking(False)
            client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, True)
            self._clients.append(client)
        elif readable:
            with suppress(OSError):
                if data := readable[0].recv(4096):
                    return data
            self._hang_up()
        return b""

    def _hang_up(self) -> None:
        while self._clients:
            self._clients.pop().close()

    def _close(self) -> None:
        self._hang_up()
        self._server.close()

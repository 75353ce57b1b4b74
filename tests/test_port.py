"""Owning a port, on real pseudo-terminals and sockets."""

import asyncio
import fcntl
import socket
import threading

import pytest
import serial
from serial import serialposix

from gateway import port as ports
from gateway.port import Port, PortError, PortInUseError
from gateway.sim.port import LOOPBACK, Pty


@pytest.fixture
def pty():
    with Pty() as served:
        yield served


async def open_and_close(port):
    async with port.opened_off_loop(9600):
        pass


def test_the_lock_is_held_while_open_and_free_at_once_after(pty, monkeypatch):
    monkeypatch.setattr(ports, "CLOSE_PATIENCE_S", 60)  # a stalled thread is no wedged adapter

    async def again_and_again():
        for _ in range(50):
            async with Port(pty.path).opened_off_loop(9600):
                with pytest.raises(PortInUseError), Port(pty.path).opened(9600):
                    pass

    asyncio.run(again_and_again())


@pytest.mark.parametrize("call", ["open", "close"])
def test_a_wedged_adapter_keeps_one_thread_and_never_the_loop(pty, monkeypatch, call):
    freed, callers, real = threading.Event(), [], getattr(serial.Serial, call)

    def wedged(device):
        # The garbage collector also closes what earlier tests left, on ptys of the same name.
        if device.port == pty.path and device.is_open == (call == "close") and not freed.is_set():
            callers.append(threading.current_thread())
            freed.wait(30)
        real(device)

    async def story():
        port = Port(pty.path)
        with monkeypatch.context() as impatient:
            impatient.setattr(ports, "OPEN_PATIENCE_S", 0.05)
            while not callers:
                await asyncio.gather(open_and_close(port), return_exceptions=True)
            for _ in range(3):
                with pytest.raises(PortError, match="does not respond"):
                    await open_and_close(port)
        freed.set()
        await open_and_close(port)  # and does not meet its own lock

    monkeypatch.setattr(serial.Serial, call, wedged)
    asyncio.run(story())
    assert [thread.daemon for thread in callers] == [True]


def test_an_opening_that_is_cancelled_leaves_no_lock(pty):
    async def story():
        port = Port(pty.path)
        opening = asyncio.create_task(open_and_close(port))
        await asyncio.sleep(0)
        opening.cancel()
        await asyncio.wait([opening])
        await open_and_close(port)

    asyncio.run(story())


def test_a_bridge_carries_bytes_until_it_hangs_up():
    with socket.create_server((LOOPBACK, 0)) as server:
        port = Port(f"socket://{LOOPBACK}:{server.getsockname()[1]}")
        with port.opened(9600):
            with server.accept()[0] as far:
                assert port.read() == b""
                port.write(b"?")
                far.send(far.recv(1) + b"!")
                assert port.read(30) == b"?!"
            with pytest.raises(PortError, match="has gone"):
                port.read(30)


@pytest.mark.parametrize(("name", "words"), [("absent", "does not exist"), ("file", "not a serial port")])
def test_a_refusal_names_the_fix(tmp_path, name, words):
    (tmp_path / "file").touch()
    with pytest.raises(PortError, match=words):
        asyncio.run(open_and_close(Port(str(tmp_path / name))))


@pytest.mark.parametrize(("level", "flags"), [("high", 0b011), ("low", 0b101)])  # linux/serial.h
def test_the_kernel_is_asked_to_switch_rts(pty, monkeypatch, level, flags):
    port, asked, real = Port(pty.path, level), [], fcntl.ioctl
    with pytest.raises(PortError, match="no RS485 mode; remove rs485_rts"), port.opened(9600):
        pass

    def uart(descriptor, request, *arguments):
        if request == serialposix.TIOCSRS485:
            return asked.append(arguments[0][0])
        return 0 if request == serialposix.TIOCGRS485 else real(descriptor, request, *arguments)

    monkeypatch.setattr(fcntl, "ioctl", uart)
    with port.opened(9600):
        assert asked == [flags]

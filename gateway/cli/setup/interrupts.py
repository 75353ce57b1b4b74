"""Ctrl-C, SIGTERM and a lost SSH connection as one KeyboardInterrupt, for a command that must undo."""

import asyncio
import signal
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)


@contextmanager
def interruptible() -> Iterator[None]:
    before = {number: signal.getsignal(number) for number in _SIGNALS}
    _handle_with(_signalled)
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def ignore_interrupts() -> None:
    _handle_with(signal.SIG_IGN)


def _handle_with(handler: Callable[..., None] | signal.Handlers) -> None:
    for number in _SIGNALS:
        signal.signal(number, handler)


def _signalled(*_: object) -> None:
    try:
        # Between two steps of a task, not within one: there it could leave a port open.
        asyncio.get_running_loop().call_soon_threadsafe(_interrupt)
    except RuntimeError:
        _interrupt()


def _interrupt() -> None:
    if signal.getsignal(signal.SIGINT) is not signal.SIG_IGN:
        ignore_interrupts()  # the undoing must not be cut short
        warnings.simplefilter("ignore")  # whatever was half built would complain as it is thrown away
        sys.unraisablehook = _swallowed
        raise KeyboardInterrupt


def _swallowed(unraisable: "sys.UnraisableHookArgs") -> None:
    if unraisable.exc_type is KeyboardInterrupt:  # it fell into a finalizer, so the next must count
        _handle_with(_signalled)

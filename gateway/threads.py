"""Waiting for threads that may hang."""

from collections.abc import Sequence
from math import ceil
from threading import Thread
from time import monotonic

_TURN_S = 0.1


def join_within(timeout_s: float, threads: Sequence[Thread]) -> None:
    """A stall of the whole process, in which the threads could do nothing either, costs only one turn."""
    for _ in range(ceil(timeout_s / _TURN_S)):
        until_s = monotonic() + _TURN_S
        for thread in threads:
            thread.join(max(0.0, until_s - monotonic()))

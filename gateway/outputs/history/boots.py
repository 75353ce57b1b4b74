"""When things happened, on a computer whose wall clock may be wrong.

Points are kept on the monotonic clock of the boot that saw them, so no jump of the wall clock can tear or
fold them. Only the distance between two boots needs the wall clock, and it is worked out anew for each
request: the plots come right as soon as a Pi has found the time.
"""

import os
import time
from collections.abc import Sequence
from math import inf
from pathlib import Path
from typing import NamedTuple

from gateway.outputs.history.points import Point


class Boot(NamedTuple):
    id: str
    epoch_s: float  # the wall clock less the monotonic one, as last seen
    from_s: float
    until_s: float
    points: dict[str, dict[int, Point]]  # by span and step, oldest first


def boot_id() -> str:
    try:
        return Path("/proc/sys/kernel/random/boot_id").read_text().strip()
    except OSError:
        return os.urandom(16).hex()  # then every start counts as a boot


def wall_epoch_s() -> float:
    return time.time() - time.monotonic()


def likely_epochs_s(boots: Sequence[Boot]) -> list[float]:
    """For boots in the order in which they happened, which is certain; the last is this one.

    Each stays where its own clock put it, unless that contradicts the order.
    """
    epochs_s, moved_s = [boots[-1].epoch_s], 0.0
    for index in reversed(range(len(boots) - 1)):
        boot, next_began_s = boots[index], epochs_s[-1] + boots[index + 1].from_s
        earliest_s, latest_s = _end_s(boots[:index], next_began_s) - boot.from_s, next_began_s - boot.until_s
        # Boots that all seem to lie in the future move back together, and keep the gaps between them.
        claimed_s = boot.epoch_s + (min(moved_s, 0.0) if boot.epoch_s > latest_s else 0.0)
        epochs_s.append(min(max(claimed_s, earliest_s), latest_s))
        moved_s = epochs_s[-1] - boot.epoch_s
    return epochs_s[::-1]


def _end_s(boots: Sequence[Boot], before_s: float) -> float:
    """The earliest time by which all can have run, of those whose clocks were not ahead."""
    end_s = -inf
    for boot in boots:
        if boot.epoch_s + boot.until_s <= before_s:
            end_s = max(end_s, boot.epoch_s + boot.from_s) + boot.until_s - boot.from_s
    return end_s

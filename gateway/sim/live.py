"""A stack and an inverter that obeys CAN, running against the clock for the demo."""

import math
import random
import threading
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Self

from gateway.control.profile import Profile
from gateway.model import Reading
from gateway.sim.can_port import Told
from gateway.sim.healthy import healthy

STEP_S = 0.5
_REST_MV = ((0.0, 2700), (0.05, 3100), (0.2, 3250), (0.9, 3335), (0.97, 3380), (1.0, 3550), (1.02, 3800))


def _rest_mv(soc: float) -> float:
    (x0, y0), (x1, y1) = next((pair for pair in pairwise(_REST_MV) if soc <= pair[1][0]), _REST_MV[-2:])
    return y0 + (y1 - y0) * (soc - x0) / (x1 - x0)


class LiveStack:
    """`packs` always holds each pack's newest reading. Time runs `speed` times as fast as the clock."""

    def __init__(
        self, profile: Profile, addresses: Sequence[int], told: Callable[[], Told | None], speed: float = 30
    ) -> None:
        scatter = random.Random(1)
        self.packs: dict[int, Reading] = {}
        self._capacity_ah = profile.capacity_ah or 100.0
        self._socs = {a: [scatter.gauss(0.8, 0.003) for _ in range(profile.cells)] for a in addresses}
        self._ohms = {address: scatter.uniform(0.018, 0.022) for address in addresses}
        self._told, self._speed = told, speed
        self._elapsed_s = 0.0
        self._closing = threading.Event()
        self._step(0.0)

    def __enter__(self) -> Self:
        threading.Thread(target=self._run, daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        self._closing.set()

    def _run(self) -> None:
        while not self._closing.wait(STEP_S):
            self._step(STEP_S * self._speed)

    def _step(self, duration_s: float) -> None:
        self._elapsed_s += duration_s
        rest_v = {address: sum(map(_rest_mv, socs)) / 1000 for address, socs in self._socs.items()}
        siemens = sum(1 / ohms for ohms in self._ohms.values())
        idle_v = sum(rest_v[address] / ohms for address, ohms in self._ohms.items()) / siemens
        total_a = 0.0
        if told := self._told():
            wanted_a = 0.4 * self._capacity_ah * len(rest_v) * math.cos(self._elapsed_s * math.tau / 14400)
            total_a = max(
                -told.discharge_a, min(wanted_a, told.charge_a, max(0, (told.charge_v - idle_v) * siemens))
            )
        for address, socs in self._socs.items():
            current_a = (idle_v + total_a / siemens - rest_v[address]) / self._ohms[address]
            socs[:] = (soc + current_a * duration_s / 3600 / self._capacity_ah for soc in socs)
            self.packs[address] = healthy(
                address,
                capacity_ah=self._capacity_ah,
                cell_voltages_mv=[round(_rest_mv(soc) + current_a) for soc in socs],
                soc_pct=round(100 * min(1.0, *socs), 1),
                current_a=round(current_a, 2),
            )

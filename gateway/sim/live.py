"""The plant running against the clock, with an inverter that obeys CAN, for the demo."""

import threading
from collections.abc import Callable, Sequence
from typing import Self

from gateway.control.profile import Profile
from gateway.model import Reading
from gateway.sim.can_port import Told
from gateway.sim.plant.faults import Fault
from gateway.sim.plant.inverter import Kind, Order
from gateway.sim.plant.site import HOUR_S, Site
from gateway.sim.plant.stack import Plant

TICK_S = 0.5
LONGEST_STEP_S = 5.0
KNEE_MV = (3100, 3400)
SPEED_AT_A_KNEE = 4.0  # faster, and the gateway's real delays would count for minutes
# A sunny late morning, a nearly full stack, and one cell that gets there first.
SITE = Site(sun_c=(0.45,), day_load_c=0.05)
START_H, START_SOC_PCT = 11.0, 90.0
RUNNER_PCT = 0.8


class LiveStack:
    """`packs` always holds each pack's newest reading. Time runs up to `speed` times as fast as the clock."""

    def __init__(
        self, profile: Profile, addresses: Sequence[int], told: Callable[[], Told | None], speed: float = 30
    ) -> None:
        self.packs: dict[int, Reading] = {}
        self._plant = Plant(
            profile, addresses, Kind(delay_s=0), SITE, soc_pct=START_SOC_PCT, start_s=START_H * HOUR_S, seed=1
        )
        Fault("runner", RUNNER_PCT, pack=len(addresses) // 2, cell=min(7, profile.cells)).apply(self._plant)
        self._told, self._speed = told, speed
        self._closing = threading.Event()
        self.tick()

    def __enter__(self) -> Self:
        threading.Thread(target=self._run, daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        self._closing.set()

    def _run(self) -> None:
        while not self._closing.wait(TICK_S):
            self.tick()

    def tick(self) -> None:
        """What happens in `TICK_S` of the clock."""
        plant = self._plant
        if told := self._told():
            plant.tell(Order(*told), plant.now_s)
        racing = any(
            abs(pack.current_a) > 0.02 * pack.capacity_ah
            and (max(pack.cells_mv) > KNEE_MV[1] or min(pack.cells_mv) < KNEE_MV[0])
            for pack in plant.packs
        )
        until_s = plant.now_s + TICK_S * (min(self._speed, SPEED_AT_A_KNEE) if racing else self._speed)
        while plant.now_s < until_s - 1e-6:
            plant.advance(min(until_s, plant.now_s + LONGEST_STEP_S))
        for pack in plant.packs:
            if reading := pack.reading():
                self.packs[pack.address] = reading
            else:
                self.packs.pop(pack.address, None)

"""Counts the state changes that a simulated day makes in Home Assistant's default entities.

    python benchmarks/recorder_load.py [--packs N] [--hours H] [--seed N] [--noise FACTOR]

The real controller and publisher run every second, on a cloudy day that fills and empties the stack.
Each change is a row in the recorder. Exits with 1 at 300,000 a day or more.

Charging is managed, between 10 and 100 %, and the load changes every 20 s. The noise (one standard
deviation) is 1.5 mV a cell, 0.1 A a pack and 0.1 °C.
"""

import argparse
import json
import time
from collections import Counter
from random import Random

from gateway.control.controller import Controller
from gateway.model import Reading, Snapshot, Source
from gateway.outputs.mqtt.names import Names
from gateway.outputs.mqtt.publisher import Message, Publisher
from gateway.outputs.mqtt.settings import MqttSettings
from gateway.sim.plant.loop import ClosedLoop, Scenario
from gateway.sim.plant.site import Site

TARGET_A_DAY = 300_000
ROUND_S = 3  # each pack is read this often
# Standard deviations, on top of the simulator's own.
CELL_MV, PACK_V, PACK_A, SENSOR_C = 1.5, 0.01, 0.1, 0.1
HOUSE_W, HOUSE_CHANGES_EVERY_S = 300.0, 20.0


class Recorder:
    """Follows the discovery messages as Home Assistant does."""

    def __init__(self) -> None:
        self.changes: Counter[tuple[str, str]] = Counter()
        self.enabled: dict[str, list[str]] = {}  # keys, by topic
        self.messages = self.bytes = 0
        self._values: dict[tuple[str, str], object] = {}

    def hear(self, message: Message) -> None:
        self.messages += 1
        self.bytes += len(message.payload)
        topic = message.topic
        kind = "pack" if "/pack/" in topic else "stack"
        if topic.endswith("/config"):
            config = json.loads(message.payload)
            keys = [key for key, c in config["components"].items() if c.get("enabled_by_default", True)]
            self.enabled[config["state_topic"]] = keys
        elif topic.endswith("/availability"):
            self.changes[kind, "availability"] += len(self.enabled[topic.replace("availability", "entities")])
        elif topic in self.enabled:
            values = json.loads(message.payload)
            for key in self.enabled[topic]:
                self.changes[kind, key] += values.get(key) != self._values.get((topic, key))
                self._values[topic, key] = values.get(key)


class NoisyGateway:
    """Fills the simulator's long steps with seconds, and its readings with fresh noise."""

    def __init__(self, scenario: Scenario, noise: float) -> None:
        policy = scenario.policy()
        self.ready = False
        self.recorder = Recorder()
        self.publisher_s = 0.0
        self._controller = Controller(policy)
        self._publisher = Publisher(Names(MqttSettings()), policy.profile, controls=True)
        self._random, self._noise = Random(scenario.seed), noise
        self._readings: dict[str, Reading] = {}
        self._house_a = 0.0
        self._snapshot: Snapshot | None = None

    def take(self, pack_id: str, reading: Reading, source: Source, now_s: float) -> bool:
        self._readings[pack_id] = reading
        return False

    def step(self, now_s: float) -> Snapshot:
        self._snapshot = self._snapshot or Snapshot(int(now_s) - ROUND_S)
        for second in range(int(self._snapshot.at_s) + 1, int(now_s) + 1):
            if self._random.random() < 1 / HOUSE_CHANGES_EVERY_S:
                self._house_a = self._random.gauss(0, HOUSE_W) / 52 / len(self._readings)
            if self._is_held_back():
                self._house_a = 0.0
            for pack_id, reading in list(self._readings.items())[second % ROUND_S :: ROUND_S]:
                self._controller.take(pack_id, self._noisy(reading), Source("sim", round_s=ROUND_S), second)
            self._snapshot = self._controller.step(second)
            started_s = time.process_time()
            messages = list(self._publisher.messages(self._snapshot))
            self.publisher_s += time.process_time() - started_s
            for message in messages:
                self.recorder.hear(message)
            if second % 3600 == 0:
                print(f"{second // 3600 % 24:02}:00  {self.recorder.changes.total():,} so far", flush=True)
        self._controller.ready = True
        return self._snapshot

    def _is_held_back(self) -> bool:
        """An inverter that is at a limit keeps the house's changes from the battery."""
        limits = self._snapshot.limits
        total_a = sum(reading.current_a + self._house_a for reading in self._readings.values())
        return bool(limits) and not -limits.discharge_a.value < total_a < limits.charge_a.value

    def _noisy(self, reading: Reading) -> Reading:
        def near(value: float, deviation: float, digits: int | None) -> float:
            return round(self._random.gauss(value, deviation * self._noise), digits)

        return reading._replace(
            voltage_v=near(reading.voltage_v, PACK_V, 2),
            current_a=near(reading.current_a + self._house_a, PACK_A, 2),
            cell_voltages_mv=tuple(near(mv, CELL_MV, None) for mv in reading.cell_voltages_mv),
            cell_temperatures_c=tuple(near(c, SENSOR_C, 1) for c in reading.cell_temperatures_c),
            ambient_temperature_c=near(reading.ambient_temperature_c, SENSOR_C, 1),
            mosfet_temperature_c=near(reading.mosfet_temperature_c, SENSOR_C, 1),
        )


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--packs", type=int, default=16)
    parser.add_argument("--hours", type=float, default=24)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--noise", type=float, default=1, help="a factor on the sensors' noise")
    given = parser.parse_args()
    scenario = Scenario(packs=given.packs, seed=given.seed, site=Site(clouds=True))
    gateway = NoisyGateway(scenario, given.noise)
    socs_pct = [s.totals.soc_pct for s in ClosedLoop(scenario, gateway, 10).run(given.hours / 24) if s.totals]
    recorder, seconds = gateway.recorder, given.hours * 3600
    for (kind, key), count in recorder.changes.most_common(20):
        print(f"{count:>8,}  {kind} {key}")
    a_day = recorder.changes.total() * 24 / given.hours
    print(f"The SOC went from {min(socs_pct):.0f} to {max(socs_pct):.0f} %")
    print(f"{recorder.messages / seconds:.1f} messages and {recorder.bytes / seconds / 1000:.1f} kB a second")
    print(f"{1000 * gateway.publisher_s / seconds:.2f} ms of CPU a second to make them")
    print(f"{a_day:,.0f} state changes a day in {sum(map(len, recorder.enabled.values()))} default entities")
    return int(a_day >= TARGET_A_DAY)


if __name__ == "__main__":
    raise SystemExit(main())

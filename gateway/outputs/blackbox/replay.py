"""Runs an export's raw frames through today's decoders and limit logic, and compares the outcome."""

import json
from collections import Counter, deque
from collections.abc import Iterator
from math import isclose
from typing import NamedTuple

from gateway.control.controller import Controller
from gateway.control.memory import Memory, StoredCharge
from gateway.control.settings import Policy
from gateway.model import Controls, Reading, Source
from gateway.outputs.blackbox.export import Export, StoredExchange, StoredLimits, StoredMoment
from gateway.outputs.blackbox.recording import known_values, limits_document
from gateway.packs.driver import FrameError

# The daemon had been learning the packs' shares before the first frame.
SAME_WITHIN, SAME_WITHIN_A, SAME_WITHIN_V = 0.02, 0.1, 0.02
SAME_STEP_WITHIN_S = 0.05


class Step(NamedTuple):
    at_s: float
    recorded: StoredLimits | None
    replayed: StoredLimits | None

    @property
    def matches(self) -> bool:
        if self.recorded is None or self.replayed is None:
            return self.recorded == self.replayed
        return all(_is_same(key, then, getattr(self.replayed, key)) for key, then in self.recorded)


class Outcome(NamedTuple):
    steps: list[Step]
    frames: int
    misread: list[str]  # a line for each frame that no longer gives the recorded readings

    @property
    def matches_from_s(self) -> float | None:
        """From when on every step matches; None if the last does not."""
        since_s = None
        for step in reversed(self.steps):
            if not step.matches:
                break
            since_s = step.at_s
        return since_s


def replay(export: Export) -> Outcome:
    return _Replay(export).run()


def _is_same(key: str, then: float | str, now: float | str) -> bool:
    if isinstance(then, str) or isinstance(now, str):
        return _rule(then) == _rule(now)
    if key.endswith("_a") and then and now:  # zero is a stop, and must be exact
        return isclose(then, now, rel_tol=SAME_WITHIN, abs_tol=SAME_WITHIN_A)
    return isclose(then, now, abs_tol=SAME_WITHIN_V if key.endswith("_v") else 0)


def _rule(reason: float | str) -> str:
    """A later release may word a reason better."""
    return str(reason).partition(":")[0]


class _Replay:
    def __init__(self, export: Export) -> None:
        setup = export.setup
        self._export = export
        self._buses = {bus.label: bus for bus in setup.buses}
        self._drivers = {bus.label: bus.driver() for bus in setup.buses}
        expected = [bus.pack_id(address) for bus in setup.buses for address in bus.addresses or ()]
        policy = Policy(setup.profile, setup.stack, setup.charging, setup.failsafe)
        phase = export.moments[0].charge_phase
        charge = StoredCharge.model_validate({"phase": phase} if phase in ("absorption", "float") else {})
        self._controller = Controller(policy, expected, Memory(charge=charge))
        self._hidden_masters: dict[str, int] = {}
        self._misread: list[str] = []
        self._replies: Counter[tuple[str, str]] = Counter()  # by bus and request

    def run(self) -> Outcome:
        export = self._export
        for exchange in export.earlier:
            self._take(exchange)
            self._controller.step(exchange.at_s)  # so that a pack lost long ago counts as lost
        waiting, steps = deque(sorted(export.exchanges, key=lambda each: each.at_s)), []
        for moment in sorted(export.moments, key=lambda each: each.at_s):
            while waiting and waiting[0].at_s <= moment.at_s:
                exchange = waiting.popleft()
                # The daemon steps at each possible cut, but shows only those that were one.
                if self._take(exchange) and moment.at_s - exchange.at_s > SAME_STEP_WITHIN_S:
                    self._controller.step(exchange.at_s)
            steps.append(self._step(moment))
        for exchange in waiting:
            self._take(exchange)
        return Outcome(steps, len(export.earlier) + len(export.exchanges), self._misread)

    def _step(self, moment: StoredMoment) -> Step:
        controller = self._controller
        controller.ready = moment.limits is not None
        controller.remote.controls = Controls(**moment.controls.model_dump())
        controller.roster.hidden_masters = self._hidden_masters
        limits = controller.step(moment.at_s).limits
        return Step(moment.at_s, moment.limits, StoredLimits(**limits_document(limits)) if limits else None)

    def _take(self, exchange: StoredExchange) -> bool:
        """Returns whether it may have cut a limit."""
        bus, driver = self._buses[exchange.bus], self._drivers[exchange.bus]
        where = f"{exchange.at_s:+.1f} s, {exchange.bus}"
        try:
            readings = driver.decode(driver.from_text(exchange.request), driver.from_text(exchange.response))
        except FrameError as error:
            self._misread.append(f"{where}: rejected ({error})")
            return False
        readings = driver.believed(readings)
        self._replies[bus.label, exchange.request] += 1
        knows_as_much = (
            self._replies[bus.label, exchange.request] > driver.remembered_replies
        )  # as the daemon did
        if knows_as_much and (difference := next(_differences(exchange, readings), None)):
            self._misread.append(f"{where}: {difference}")
        self._hidden_masters.pop(bus.label, None)
        if exchange.overheard and driver.hidden_master is not None:
            self._hidden_masters[bus.label] = driver.hidden_master
        source = Source(bus.label, exchange.overheard, exchange.round_s, exchange.turn_s)
        take = self._controller.take
        cuts = [take(bus.pack_id(reading.address), reading, source, exchange.at_s) for reading in readings]
        return any(cuts)


def _differences(exchange: StoredExchange, readings: list[Reading]) -> Iterator[str]:
    """A decoder that has learnt to read more fields is no difference."""
    if len(readings) != len(exchange.readings):
        yield f"{len(readings)} packs, recorded as {len(exchange.readings)}"
    for then, reading in zip(exchange.readings, readings, strict=False):
        now = json.loads(json.dumps(known_values(reading)))
        for key, value in then.items():
            if key != "pack" and now.get(key) != value:
                yield f"{key} of pack {then.get('pack')} is {now.get(key)}, recorded as {value}"

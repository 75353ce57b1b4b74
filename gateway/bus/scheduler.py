"""Who is asked next. The same for every protocol; no I/O, and the time is passed in.

Packs are visited in turn for their vital values. Between visits, evenly paced so that no
round is much longer than another, come extra visits to the pack nearest a limit, the
details, and chores: identities, parameters, and looking for packs that are not there.
"""

from collections import deque
from collections.abc import Iterable, Iterator
from math import inf
from operator import attrgetter
from typing import Literal, NamedTuple

from gateway.bus.target import MISSES_TO_BE_ABSENT, Target
from gateway.packs.driver import Driver, Query

Outcome = Literal["answered", "missed", "refused"]

SHORTEST_ROUND_S = 0.3  # packs measure once a second; asking much faster only costs CPU
FOCUS_SHARE_OF_ROUND = 0.59  # the longest wait for the pack nearest a limit, in bare rounds
DETAIL_SLOT_S = 0.565  # 16 details and one occasional query within ten seconds
MAX_DETAIL_DUTY, MAX_CHORE_DUTY, MAX_SEARCH_DUTY = 1 / 3, 1 / 4, 1 / 12  # of the bus's time
PATIENT_START_S = 1.5  # until then, the first round has time for retries and details
FOCUS_FROM_PACKS = 5
OCCASIONAL_SLOT_S = 5.0  # where there are no details to pace them
LATE_AFTER_ROUNDS, LESSER_WHILE_LATE_S = 2.0, 2.0


class Turn(NamedTuple):
    target: Target
    query: Query
    purpose: Literal["visit", "search", "detail", "chore"]
    patient: bool = True  # otherwise a short timeout will do: no answer is expected
    opens_visit: bool = False


class Scheduler:
    def __init__(self, driver: Driver, addresses: Iterable[int] | None, now_s: float) -> None:
        self._targets = {
            address: Target(address, driver, expected=addresses is not None)
            for address in addresses or driver.addresses
        }
        self._driver = driver
        self._group: Target | None = None
        if driver.group_address is not None:
            self._group = Target(driver.group_address, driver, expected=driver.wiring.mode == "master")
            self._targets = {driver.group_address: self._group, **self._targets}
        #: The address of the pack nearest a limit.
        self.focus: int | None = None
        self.rounds_ended = 0
        self.starting = True
        self._first_round = self._walk_first_round()
        self._started_s = self._now_s = now_s
        self._queue: deque[Turn] = deque()
        self._rotation: deque[Turn] = deque()
        self._next_s = dict.fromkeys(("detail", "chore", "search", "lesser", "stock"), now_s)
        self._present: list[Target] = []
        self._round_s = self._turn_s = 0.0  # the vital queries of a round, and the longest of them
        self._whole_round_s = 0.0  # the same, once everybody who may be there has been found
        self._loss = 0.0  # failures for each success; a dead line does not raise it

    @property
    def has_packs(self) -> bool:
        return bool(self._present)

    @property
    def pace_s(self) -> tuple[float, float]:
        """What a round and its longest exchange take: up to twice as long on a line that needs retries."""
        stretch = min(2.0, 1 + 8 * self._loss)
        return self._whole_round_s * stretch, self._turn_s * stretch

    def next_turn(self, now_s: float) -> Turn | float:
        """What to ask now, or the time until which there is nothing to ask."""
        self._now_s = now_s
        if not self._queue and not self.starting and self._has_lost_its_master:
            self.starting, self._first_round = True, self._walk_first_round()
        if not self._queue and self.starting:
            self._queue.extend(next(self._first_round))
        if not self._queue:
            self._queue.extend(self._choose(now_s))
        if self._queue:
            return self._queue.popleft()
        return min((target.visited_s for target in self._present), default=now_s) + SHORTEST_ROUND_S

    def hurry(self, address: int) -> None:
        """A limit was cut on a summary: fetch the details that name the cell."""
        target = self._targets.get(address)
        if target and not self.starting:
            self._queue.extend(Turn(target, query, "detail") for query in target.plan.detail)

    def record(self, turn: Turn, outcome: Outcome, started_s: float, now_s: float) -> None:
        target = turn.target
        target.asked_s[turn.query.name] = started_s
        before = (target.present, target.plan)
        if outcome == "answered":
            self._answered(turn, now_s - started_s)
        else:
            self._failed(turn, for_good=outcome == "refused")
        if turn.purpose in ("detail", "chore"):
            self._next_s["lesser"] = now_s + LESSER_WHILE_LATE_S
        if turn.purpose == "chore":
            self._next_s["chore"] = started_s + (now_s - started_s) / MAX_CHORE_DUTY
        elif turn.purpose == "search" and outcome != "answered" and not self.starting:
            self._next_s["search"] = started_s + (now_s - started_s) / MAX_SEARCH_DUTY
        if before != (target.present, target.plan) or self.starting or now_s >= self._next_s["stock"]:
            self._take_stock(now_s)

    def _answered(self, turn: Turn, cost_s: float) -> None:
        target, query = turn.target, turn.query
        if target.should_answer(query):
            self._loss += (min(target.failures[query.name], 3) - self._loss) / 16
        unlocked = target.succeed(query, cost_s)
        if turn.purpose in ("visit", "search"):
            self._queue.extend(Turn(target, each, "visit") for each in unlocked)

    def _failed(self, turn: Turn, *, for_good: bool) -> None:
        target, query = turn.target, turn.query
        target.fail(query, for_good=for_good)
        # A pack that only ever lacks one of its later queries has not gone away.
        is_miss = turn.opens_visit or (turn.purpose == "visit" and target.should_answer(query))
        target.misses += is_miss
        if not target.present:
            self._queue = deque(queued for queued in self._queue if queued.target is not target)
        elif (
            is_miss
            or (target.failures[query.name] == 1 and turn.purpose != "chore")
            or (query.decisive and not target.is_given_up(query))
        ):
            self._queue.appendleft(turn)

    def _is_covered(self, target: Target) -> bool:
        """Whether the master answers for this pack, so that it need not be asked itself."""
        group = self._group
        if group is None or target is group or not self._driver.group_answers_for_all:
            return False
        return bool(group.answered) and not any(map(group.is_given_up, group.plan.vital))

    @property
    def _has_lost_its_master(self) -> bool:
        """Then the packs that it answered for must be found one by one, as at the start."""
        return not self._present and self._group is not None and self._group.misses >= MISSES_TO_BE_ABSENT

    def _take_stock(self, now_s: float) -> None:
        self._next_s["stock"] = now_s + max(1.0, self._round_s)
        asked = [target for target in self._targets.values() if not self._is_covered(target)]
        self._present = [target for target in asked if target.present]
        if self._present:
            self._round_s = sum(target.visit_cost_s for target in self._present)
            self._turn_s = max(t.cost_s(query) for t in self._present for query in t.plan.vital)
            may_be_there = sum(bool(t.answered) or (self.starting and t.visited_s == -inf) for t in asked)
            self._whole_round_s = self._round_s / len(self._present) * may_be_there

    def _visit(self, target: Target, *, patient: bool = True) -> list[Turn]:
        target.visited_s = self._now_s
        first, *rest = target.plan.vital
        opening = Turn(target, first, "visit" if target.present else "search", patient, opens_visit=True)
        wanted = (query for query in rest if target.may_ask(query, self._now_s))
        return [opening, *(Turn(target, query, "visit", not target.is_given_up(query)) for query in wanted)]

    def _walk_first_round(self) -> Iterator[list[Turn]]:
        """Every address once, again and again until somebody answers; then details, if there is time."""
        while not self._present:
            self._started_s = self._now_s
            yield from self._meet_everybody()
            self.rounds_ended += not self._present
        for target in self._present:
            for query in target.plan.detail:
                if self._has_time and query.name not in target.answered:
                    yield [Turn(target, query, "detail")]
        self.rounds_ended += 1
        self.starting = False
        yield []

    def _meet_everybody(self) -> Iterator[list[Turn]]:
        like: Target | None = None
        silent_in_a_row = 0
        for target in self._targets.values():
            if self._is_covered(target) or (silent_in_a_row >= 2 and self._can_wait(target)):
                target.visited_s = self._now_s  # or it would be the most overdue of all
                continue
            if like and not target.answered:
                target.assume(like.works)  # the packs of one stack are usually alike
            patient = target.expected and self._has_time
            yield self._visit(target, patient=patient or (not like and self.rounds_ended % 2 == 1))
            if not target.present and (patient or not silent_in_a_row):
                yield self._visit(target, patient=patient)  # one lost reply must not hide a pack
            silent_in_a_row = 0 if target.present else silent_in_a_row + 1
            if target.present and not like and target.plan.shortcut:
                yield [Turn(target, target.plan.shortcut, "chore")]
            if target.present and target is not self._group:
                like = target

    def _can_wait(self, target: Target) -> bool:
        """Past the end of a chain, or with a master's totals in hand, the first limits need not wait."""
        starts = self._driver.chain_starts
        past_the_chain = bool(starts) and target.address not in starts and not target.expected
        return past_the_chain or bool(self._group and self._group.present)

    @property
    def _has_time(self) -> bool:
        return self._now_s - self._started_s < PATIENT_START_S

    def _choose(self, now_s: float) -> list[Turn]:
        oldest = min(self._present, key=attrgetter("visited_s"), default=None)
        # On a bad line, retries of lesser queries could crowd out the round itself.
        is_late = oldest and now_s - oldest.visited_s > max(1.0, LATE_AFTER_ROUNDS * self._round_s)
        turns = self._visit_focus(now_s) or self._search(now_s)
        if not turns and (not is_late or now_s >= self._next_s["lesser"]):
            turns = self._detail(now_s) or self._chore(now_s)
        if not turns and oldest and now_s - oldest.visited_s >= SHORTEST_ROUND_S:
            turns = self._visit(oldest)
        return turns

    def _visit_focus(self, now_s: float) -> list[Turn]:
        """If one more turn for somebody else would keep it waiting too long."""
        focus = None if self.focus is None else self._targets.get(self.focus)
        if focus is None or focus not in self._present or len(self._present) < FOCUS_FROM_PACKS:
            return []
        ahead_s = self._round_s / len(self._present)
        if self._rotation and now_s >= self._next_s["detail"]:
            ahead_s = self._rotation[0].target.cost_s(self._rotation[0].query)
        is_due = now_s + ahead_s - focus.visited_s > FOCUS_SHARE_OF_ROUND * self._round_s
        return self._visit(focus) if is_due else []

    def _detail(self, now_s: float) -> list[Turn]:
        if now_s < self._next_s["detail"]:
            return []
        if not self._rotation:
            self._rotation.extend(Turn(t, query, "detail") for t in self._present for query in t.plan.detail)
            spare = [Turn(t, query, "detail") for t in self._present for query in t.plan.occasional]
            spare.sort(key=lambda turn: turn.target.asked_s.get(turn.query.name, -inf))
            self._rotation.extend(spare[:1])
        turn = self._rotation.popleft() if self._rotation else None
        slot_s = OCCASIONAL_SLOT_S
        if turn and turn.target.plan.detail:
            slot_s = max(DETAIL_SLOT_S, turn.target.cost_s(turn.query) / MAX_DETAIL_DUTY)
        self._next_s["detail"] = max(self._next_s["detail"] + slot_s, now_s + slot_s / 2)
        return [turn] if turn and turn.target.present else []

    def _search(self, now_s: float) -> list[Turn]:
        """A pack that has just missed is tried again soon; long-absent ones share a small budget."""
        if len(self._present) == len(self._targets):
            return []
        may_search = now_s >= self._next_s["search"] or not self._present
        overdue = {
            target: (now_s - target.visited_s) / self._search_every_s(target)
            for target in self._targets.values()
            if not target.present and (may_search or target.has_just_missed) and not self._is_covered(target)
        }
        target = max(overdue, key=overdue.__getitem__, default=None)
        if target is None or overdue[target] < 1:
            return []
        return self._visit(target, patient=target.misses % 4 == 3)

    def _search_every_s(self, target: Target) -> float:
        if target.expected:
            return min(2.0 ** min(target.misses, 9) / 128, 2.0)
        # Packs usually have consecutive addresses, and a master's totals may reveal hidden ones.
        beside = (self._targets.get(target.address + step) for step in (-1, 1))
        is_usual = target is self._group or target.address == self._driver.addresses[0]
        if is_usual or any(other and other.present for other in beside):
            return 4.0
        return 120.0 if self._present else 8.0

    def _chore(self, now_s: float) -> list[Turn]:
        if now_s < self._next_s["chore"]:
            return []
        chores = [(rank, Turn(t, query, "chore")) for t in self._present for rank, query in t.chores(now_s)]
        if not chores:
            self._next_s["chore"] = now_s + 2.0
            return []
        return [min(chores, key=lambda chore: chore[0])[1]]

"""Who is asked next. The same for every protocol; no I/O, and the time is passed in.

Packs are visited in turn for their vital values, and the one nearest a limit more often.
Whatever else is asked is an errand, and waits until the round has room for it.
"""

from collections.abc import Iterable, Iterator
from math import inf
from operator import attrgetter
from typing import Literal

from gateway.bus.errands import Errands
from gateway.bus.target import MISSES_TO_BE_ABSENT, Target, Turn
from gateway.packs.driver import Driver

Outcome = Literal["answered", "missed", "refused"]

SHORTEST_ROUND_S = 0.3  # packs measure once a second; asking much faster only costs CPU
PATIENT_START_S = 1.5  # until then, the first round has time for retries and details
FIRST_SEARCH_S = 5.0  # any longer, and the packs that have been found would go stale
STOCK_EVERY_S = 5.0  # of what queries cost; a change of packs or plans is noted at once
FOCUS_FROM_PACKS, FOCUS_EXTRA_VISITS = 5, 2
FOCUS_SHARE_OF_ROUND = 0.39  # its longest wait: a third, and what waiting for whole turns adds


class Scheduler:
    def __init__(self, driver: Driver, addresses: Iterable[int] | None, now_s: float) -> None:
        costs_s: dict[str, float] = {}
        self._targets = {
            address: Target(address, driver, costs_s, expected=addresses is not None)
            for address in addresses or driver.addresses
        }
        self._driver = driver
        self._group: Target | None = None
        if driver.group_address is not None:
            self._group = Target(driver.group_address, driver, {}, expected=driver.wiring.mode == "master")
            self._targets = {driver.group_address: self._group, **self._targets}
        #: The address of the pack nearest a limit.
        self.focus: int | None = None
        self.rounds_ended = 0
        self.starting = True
        self._turns = self._walk()
        self._errands = Errands(driver.timeout_s)
        self._now_s = self._stock_due_s = self._focused_s = now_s
        self._present: list[Target] = []
        self._absent: list[Target] = []
        self._round_s = 0.0  # once everybody who may be there has been found
        self._visit_s = self._turn_s = 0.0  # the mean visit, and the longest exchange of any
        self._loss = 0.0  # failures for each success; a dead line does not raise it

    @property
    def has_packs(self) -> bool:
        return bool(self._present)

    @property
    def pace_s(self) -> tuple[float, float]:
        """What a round and its longest exchange take: up to twice as long on a line that needs retries."""
        stretch = min(2.0, 1 + 8 * self._loss)
        return self._round_s * stretch, self._turn_s * stretch

    def next_turn(self, now_s: float) -> Turn | float:
        """What to ask now, or the time until which there is nothing to ask."""
        self._now_s = now_s
        return next(self._turns)

    def hurry(self, address: int) -> None:
        """Something has happened to this pack, and its status or details may say what."""
        self._targets[address].hurried_s = self._now_s

    def record(self, turn: Turn, outcome: Outcome, started_s: float, now_s: float) -> None:
        target, query = turn.target, turn.query
        target.asked_s[query.name] = started_s
        before = (target.present, target.plan)
        if outcome != "answered":
            target.fail(turn, for_good=outcome == "refused")
        else:
            if target.should_answer(query):
                self._loss += (min(target.failures[query.name], 3) - self._loss) / 16
            target.succeed(query, now_s - started_s)
            if turn.opens_visit and self._driver.has_changed(target.address):
                self.hurry(target.address)
        self._errands.charge(turn, started_s, now_s)
        if before != (target.present, target.plan) or self.starting or now_s >= self._stock_due_s:
            self._take_stock(now_s)

    def _take_stock(self, now_s: float) -> None:
        self._stock_due_s = now_s + STOCK_EVERY_S
        asked = [target for target in self._targets.values() if not self._is_covered(target)]
        self._absent = [target for target in asked if not target.present]
        present = self._present = [target for target in asked if target.present]
        if present:
            visits = len(present) + FOCUS_EXTRA_VISITS * (len(present) >= FOCUS_FROM_PACKS)
            self._visit_s = sum(target.visit_cost_s for target in present) / len(present)
            round_s = max(SHORTEST_ROUND_S, self._errands.make_room(present, visits * self._visit_s))
            may_be_there = sum(bool(t.answered) or (self.starting and t.visited_s == -inf) for t in asked)
            self._round_s = round_s * may_be_there / len(present)
            self._turn_s = max(t.cost_s(query) for t in present for query in t.plan.vital)

    def _is_covered(self, target: Target) -> bool:
        """Whether the master answers for this pack, so that it need not be asked itself."""
        group = self._group
        if group is None or target is group or not self._driver.group_answers_for_all:
            return False
        return bool(group.answered) and not any(map(group.is_given_up, group.plan.vital))

    def _walk(self) -> Iterator[Turn | float]:
        while True:
            self.starting = True
            while not self._present:
                yield from self._meet_everybody(patient_until_s=self._now_s + PATIENT_START_S)
                self.rounds_ended += 1
            self.starting = False
            # Once a master has gone, the packs that it answered for must be found one by one.
            while self._present or not (self._group and self._group.misses >= MISSES_TO_BE_ABSENT):
                turn = self._choose(self._now_s)
                if turn is None:
                    yield min((t.visited_s for t in self._present), default=self._now_s) + SHORTEST_ROUND_S
                else:
                    yield from self._ask(turn)

    def _ask(self, first: Turn) -> Iterator[Turn]:
        """This turn with its retries, and the rest of a visit that it opens, by the plan as it is by then."""
        target, asked = first.target, set()
        if first.opens_visit:
            target.visited_s, target.held_up_s = self._now_s, 0.0
        turn: Turn | None = first
        while turn:
            yield turn
            if not target.deserves_retry(turn):
                asked.add(turn.query.name)
                turn = target.next_in_visit(asked, self._now_s) if first.opens_visit else None

    def _meet_everybody(self, patient_until_s: float) -> Iterator[Turn]:
        """Every address once; then details, if there is time."""
        like: Target | None = None
        silent_in_a_row = 0
        for target in self._targets.values():
            if self._is_covered(target) or (silent_in_a_row >= 2 and self._can_wait(target)):
                target.visited_s = self._now_s  # or it would be the most overdue of all
                continue
            if like and not target.answered:
                target.assume(like.works)  # the packs of one stack are usually alike
            patient = target.expected and self._now_s < patient_until_s
            yield from self._ask(target.opening(patient=patient or (not like and self.rounds_ended % 2 == 1)))
            if not target.present and (patient or not silent_in_a_row):  # one lost reply must not hide a pack
                yield from self._ask(target.opening(patient=patient))
            silent_in_a_row = 0 if target.present else silent_in_a_row + 1
            if target.present and not like and target.plan.shortcut:
                yield Turn(target, target.plan.shortcut, "chore")
            if target.present and target is not self._group:
                like = target
        for target in self._present:
            for query in target.plan.detail:
                if self._now_s < patient_until_s and query.name not in target.answered:
                    yield Turn(target, query, "repeat")

    def _can_wait(self, target: Target) -> bool:
        """The first limits need not wait past a chain's end, for a long search, or with totals in hand."""
        starts = self._driver.chain_starts
        past_the_chain = bool(starts) and target.address not in starts and not target.expected
        silent_s = self._now_s - max((each.visited_s for each in self._present), default=inf)
        is_dragging = silent_s > FIRST_SEARCH_S and not target.expected
        return past_the_chain or is_dragging or bool(self._group and self._group.present)

    def _choose(self, now_s: float) -> Turn | None:
        """The first of: the focus if it cannot wait, what is urgent, an errand, and the next visit."""
        if not self._present:
            return self._search(self._absent)
        round_s, missed = self.pace_s[0], [target for target in self._absent if target.has_just_missed]
        turn = self._errands.overdue(round_s, now_s) or self._search(missed)
        if not turn and now_s >= self._errands.due_s:
            turn = self._errands.choose(self._search(self._absent), round_s, now_s)
        oldest = min(self._present, key=attrgetter("visited_s"))
        if not turn and now_s - oldest.visited_s >= SHORTEST_ROUND_S:
            turn = oldest.opening()
        focus = None if self.focus is None else self._targets.get(self.focus)
        if turn and focus in self._present and len(self._present) >= FOCUS_FROM_PACKS:
            # Since the last visit to any focus, or one that wanders would take more than its share.
            waited_s = now_s - max(self._focused_s, focus.visited_s)
            longest_s = FOCUS_SHARE_OF_ROUND * self._errands.full_round_s
            ahead_s = self._visit_s if turn.purpose == "visit" else self._errands.cost_s(turn)
            if waited_s + min(ahead_s, longest_s / 2) > longest_s:  # or a long errand would never go
                self._focused_s, turn = now_s, focus.opening()
        return turn

    def _search(self, absent: list[Target]) -> Turn | None:
        """The absent pack that is most overdue."""
        if not absent:
            return None
        overdue = {each: (self._now_s - each.visited_s) / self._search_every_s(each) for each in absent}
        target = max(overdue, key=overdue.__getitem__)
        return target.opening(patient=target.misses % 4 == 3) if overdue[target] >= 1 else None

    def _search_every_s(self, target: Target) -> float:
        if target.expected:
            return min(2.0 ** min(target.misses, 9) / 128, 2.0)
        # Packs usually have consecutive addresses, and a master's totals may reveal hidden ones.
        beside = (self._targets.get(target.address + step) for step in (-1, 1))
        is_usual = target is self._group or target.address == self._driver.addresses[0]
        if is_usual or any(other and other.present for other in beside):
            return 4.0
        return 120.0 if self._present else 8.0

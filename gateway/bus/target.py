"""One address on a bus, and what it has shown of itself."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Set
from math import inf
from typing import Literal, NamedTuple

from gateway.packs.driver import Driver, Query

Purpose = Literal["visit", "search", "repeat", "occasional", "chore"]

MISSES_TO_LEAVE_ROUND, MISSES_TO_BE_ABSENT = 2, 8
FAILURES_TO_GIVE_UP = 3  # on a query that it has never answered
RETRY_VITAL_S, RETRY_CHORE_S = 5.0, 300.0  # once given up


class Turn(NamedTuple):
    target: "Target"
    query: Query
    purpose: Purpose
    patient: bool = True  # otherwise a short timeout will do: no answer is expected
    opens_visit: bool = False

    @property
    def asked_s(self) -> float:
        return self.target.asked_s[self.query.name]

    @property
    def usual_s(self) -> float:
        """How long it takes; 0 if that is not known, or no answer is likely."""
        target, query = self.target, self.query
        is_likely = target.should_answer(query) or not target.failures[query.name]
        return target.cost_s(query) if target.present and is_likely else 0.0


class Target:
    """`costs_s` holds how long each query takes, by name. Packs that are alike share it."""

    def __init__(self, address: int, driver: Driver, costs_s: dict[str, float], *, expected: bool) -> None:
        self.address = address
        self.expected = expected  # configured, or seen before
        self.misses = 0  # in a row
        self.visited_s = -inf
        self.held_up_s = 0.0  # by errands, since its last visit
        self.hurried_s = -inf  # answers from before then may be out of date
        self.answered: set[str] = set()
        self.failures: Counter[str] = Counter()  # in a row, by query
        self.asked_s: defaultdict[str, float] = defaultdict(lambda: -inf)
        self._costs_s = costs_s
        self._driver = driver
        self.assume(frozenset())

    def assume(self, works: frozenset[str]) -> None:
        self.works = works
        self.plan = self._driver.plan(self.address, works)

    @property
    def present(self) -> bool:
        return bool(self.answered) and self.misses < MISSES_TO_LEAVE_ROUND

    @property
    def has_just_missed(self) -> bool:
        return bool(self.answered) and self.misses < MISSES_TO_BE_ABSENT

    def cost_s(self, query: Query) -> float:
        return self._costs_s.get(query.name, 0.0)

    @property
    def visit_cost_s(self) -> float:
        asked = (query for query in self.plan.vital if not self.is_given_up(query))
        return sum(self.cost_s(query) or self._driver.timeout_s for query in asked)

    def turn(self, query: Query, purpose: Purpose) -> Turn:
        return Turn(self, query, purpose, patient=not self.is_given_up(query))

    def opening(self, *, patient: bool = True) -> Turn:
        purpose: Purpose = "visit" if self.present else "search"
        return Turn(self, self.plan.vital[0], purpose, patient, opens_visit=True)

    def next_in_visit(self, asked: Set[str], now_s: float) -> Turn | None:
        """A pack has no limits without its status, so one that has not come is part of a visit."""
        owed = (q for q in self.plan.status if q.name not in self.answered or self.failures[q.name])
        for query in (*self.plan.vital, *owed):
            if query.name not in asked and self.present and self.may_ask(query, now_s):
                return self.turn(query, "visit")
        return None

    def deserves_retry(self, turn: Turn) -> bool:
        tries = FAILURES_TO_GIVE_UP if turn.query.decisive else 2
        failures = self.failures[turn.query.name]
        is_pressing = self.present and turn.purpose != "chore"
        return is_pressing and failures > 0 and (failures < tries or self._is_miss(turn))

    def succeed(self, query: Query, cost_s: float) -> None:
        name = query.name
        if self.misses >= MISSES_TO_BE_ABSENT:  # it may be another pack by now
            self.answered.clear()
        if self.misses >= MISSES_TO_BE_ABSENT // 2:  # those failures were the line's, not the queries'
            self.failures.clear()
            self.asked_s.clear()
        self.expected = True
        self.misses = self.failures[name] = 0
        self.answered.add(name)
        if not self._costs_s:  # the first request followed a listen, and so needed no gap
            cost_s += self._driver.gap_s
        usual_s = self.cost_s(query) or cost_s
        self._costs_s[name] = usual_s + (min(cost_s, 2 * usual_s) - usual_s) / 8
        if name not in self.works:
            self.assume(self.works | {name})

    def fail(self, turn: Turn, *, for_good: bool) -> None:
        query = turn.query
        self.failures[query.name] += MISSES_TO_BE_ABSENT if for_good else 1
        if not self.should_answer(query):
            self.assume(self.works - {query.name})
        self.misses += self._is_miss(turn)

    def _is_miss(self, turn: Turn) -> bool:
        """A pack that only ever lacks one of its later queries has not gone away."""
        return turn.opens_visit or (turn.purpose in ("visit", "repeat") and self.should_answer(turn.query))

    def should_answer(self, query: Query) -> bool:
        return query.name in self.answered and not self.is_given_up(query)

    def is_given_up(self, query: Query) -> bool:
        patience = MISSES_TO_BE_ABSENT if query.name in self.answered else FAILURES_TO_GIVE_UP
        return self.failures[query.name] >= patience

    def may_ask(self, query: Query, now_s: float, retry_after_s: float = RETRY_VITAL_S) -> bool:
        return not self.is_given_up(query) or now_s - self.asked_s[query.name] >= retry_after_s

    def chores(self, now_s: float) -> Iterator[tuple[tuple[int, float], Turn]]:
        """What it has yet to answer, and then the occasional, each with its rank: the lowest comes first."""
        plan = self.plan
        unanswered = (query for query in (*plan.once, *plan.occasional) if query.name not in self.answered)
        for query in (*filter(None, [plan.shortcut]), *unanswered):
            if self.may_ask(query, now_s, RETRY_CHORE_S):
                yield (query is not plan.shortcut, self.failures[query.name]), Turn(self, query, "chore")
        for query in filter(self.should_answer, plan.occasional):
            yield (2, self.asked_s[query.name]), Turn(self, query, "occasional")

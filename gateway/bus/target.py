"""One address on a bus, and what it has shown of itself."""

from collections import Counter
from collections.abc import Iterator
from math import inf

from gateway.packs.driver import Driver, Query

MISSES_TO_LEAVE_ROUND, MISSES_TO_BE_ABSENT = 2, 8
FAILURES_TO_GIVE_UP = 3  # on a query that it has never answered
RETRY_VITAL_S, RETRY_CHORE_S = 5.0, 300.0  # once given up


class Target:
    def __init__(self, address: int, driver: Driver, *, expected: bool) -> None:
        self.address = address
        self.expected = expected  # configured, or seen before
        self.misses = 0  # in a row
        self.visited_s = -inf
        self.answered: set[str] = set()
        self.failures: Counter[str] = Counter()  # in a row, by query
        self.asked_s: dict[str, float] = {}
        self._costs_s: dict[str, float] = {}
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
        return sum(map(self.cost_s, self.plan.vital))

    def succeed(self, query: Query, cost_s: float) -> list[Query]:
        """Returns the vital queries that this answer has added to the plan."""
        name, before = query.name, self.plan.vital
        if self.misses >= MISSES_TO_BE_ABSENT:  # it may be another pack by now
            self.answered.clear()
        if self.misses >= MISSES_TO_BE_ABSENT // 2:  # those failures were the line's, not the queries'
            self.failures.clear()
        self.expected = True
        self.misses = self.failures[name] = 0
        self.answered.add(name)
        self._costs_s[name] = min(cost_s, 1.1 * self._costs_s.get(name, inf))
        if name not in self.works:
            self.assume(self.works | {name})
        return [query for query in self.plan.vital if query not in before]

    def fail(self, query: Query, *, for_good: bool) -> None:
        self.failures[query.name] += MISSES_TO_BE_ABSENT if for_good else 1
        if not self.should_answer(query):
            self.assume(self.works - {query.name})

    def should_answer(self, query: Query) -> bool:
        return query.name in self.answered and not self.is_given_up(query)

    def is_given_up(self, query: Query) -> bool:
        patience = MISSES_TO_BE_ABSENT if query.name in self.answered else FAILURES_TO_GIVE_UP
        return self.failures[query.name] >= patience

    def may_ask(self, query: Query, now_s: float, retry_after_s: float = RETRY_VITAL_S) -> bool:
        return not self.is_given_up(query) or now_s - self.asked_s[query.name] >= retry_after_s

    def chores(self, now_s: float) -> Iterator[tuple[tuple[bool, int], Query]]:
        """What it has yet to answer, each with its rank: the lowest is the most pressing."""
        plan = self.plan
        unanswered = (query for query in (*plan.once, *plan.occasional) if query.name not in self.answered)
        for query in (*filter(None, [plan.shortcut]), *unanswered):
            if self.may_ask(query, now_s, RETRY_CHORE_S):
                yield (query is not plan.shortcut, self.failures[query.name]), query

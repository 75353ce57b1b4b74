"""What is asked between visits. Errands share one allowance a round, however many there are."""

from collections.abc import Iterator, Sequence
from math import ceil, inf
from operator import attrgetter, itemgetter

from gateway.bus.target import Target, Turn

#: The kinds of query that are repeated: after how many rounds as a rule, and while chores wait.
REPEATS = {"status": (2, 2.3), "detail": (4, 12.0)}
HURRY_ROUNDS = 0.2  # a hurried one may put the others off that much longer
OVERDUE_ROUNDS = 2.65  # the control distrusts alarms that are three rounds old
LEAST_ALLOWANCE = 0.2  # of the visits' time
SPARE = 1.05  # no query takes exactly as long as the last
OCCASIONAL_EVERY_S = 10.0
SEARCH_DUTY, LONGEST_SEARCH_PAUSE_S = 1 / 12, 5.0  # a long timeout must not keep a returning pack out


class Errands:
    def __init__(self, timeout_s: float) -> None:
        self.due_s = -inf  # they are spread evenly over the round
        self.full_round_s = self._allowance_s = 0.0
        self._packs: Sequence[Target] = ()
        self._repeats: list[tuple[Turn, int, float]] = []
        self._statuses: list[Turn] = []
        self._next: Turn | None = None
        self._chore_due_s = self._search_due_s = -inf
        self._silence_s = {True: timeout_s, False: timeout_s / 2}  # what no answer costs, by patience

    def make_room(self, packs: Sequence[Target], visits_s: float) -> float:
        """Sets the allowance, and returns how long a round takes once the chores are done."""
        self._repeats, repeats_s = [], 0.0
        for kind, (rounds, latest) in REPEATS.items():
            turns = [pack.turn(query, "repeat") for pack in packs for query in getattr(pack.plan, kind)]
            self._repeats += ((turn, rounds, latest) for turn in turns)
            if costs_s := [self.cost_s(turn) for turn in turns]:
                repeats_s += SPARE * ceil(len(costs_s) / rounds) * sum(costs_s) / len(costs_s)
        self._statuses = [turn for turn, _, _ in self._repeats if turn.query in turn.target.plan.status]
        self._packs, self._allowance_s = packs, max(repeats_s, LEAST_ALLOWANCE * visits_s)
        self.full_round_s = visits_s + self._allowance_s
        return visits_s + repeats_s

    def overdue(self, round_s: float, now_s: float) -> Turn | None:
        """A status that goes without room: the timeouts of one pack must not cost the others their alarms."""
        since_s = now_s - OVERDUE_ROUNDS * round_s
        late = [turn for turn in self._statuses if turn.asked_s < since_s]
        return min(late, key=attrgetter("asked_s")) if late else None

    def choose(self, search: Turn | None, round_s: float, now_s: float) -> Turn | None:
        """What has been wanted longest, or else the next repeat. Once chosen, it waits for room."""
        if not self._next:
            self._repeats.sort(key=lambda each: each[0].asked_s + each[1] * round_s)
            wanted = [w for w in self._wanted(search, now_s) if self._may_go_first(w[1], round_s, now_s)]
            usual = self._repeats[0][0] if self._repeats else None
            _, self._next = min(wanted, key=itemgetter(0), default=(now_s, usual))
        if not self._next:
            self.due_s = now_s + 1.0
            return None
        held_up_s = max(pack.held_up_s for pack in self._packs)
        fits = held_up_s + self.cost_s(self._next) <= self._allowance_s
        return self._next if fits or not held_up_s else None  # one that never fits has a round to itself

    def charge(self, turn: Turn, started_s: float, now_s: float) -> None:
        """At the usual cost where there is one, so that a bad line leaves as many errands in a round."""
        if turn is not self._next:
            return
        self._next = None
        if turn.purpose == "search" and turn.target.present:  # then it was a visit
            return
        if not turn.usual_s:
            self._silence_s[turn.patient] = now_s - started_s
        cost_s = self.cost_s(turn)
        for pack in self._packs:
            pack.held_up_s += cost_s
        slot_s = self._slot_s(cost_s)
        self.due_s = max(self.due_s, started_s - slot_s / 4) + slot_s  # catching up more would bunch them
        if turn.purpose == "search":
            self._search_due_s = started_s + min(cost_s / SEARCH_DUTY, LONGEST_SEARCH_PAUSE_S)
        elif turn.purpose != "repeat":
            self._chore_due_s = started_s + OCCASIONAL_EVERY_S * (turn.purpose == "occasional")

    def cost_s(self, turn: Turn) -> float:
        return turn.usual_s or self._silence_s[turn.patient]

    def _slot_s(self, cost_s: float) -> float:
        return cost_s * self.full_round_s / self._allowance_s

    def _may_go_first(self, other: Turn, round_s: float, at_s: float) -> bool:
        """Whether every repeat will still be in time if this goes first."""
        at_s -= HURRY_ROUNDS * round_s * (other.purpose == "repeat")
        for turn, _, latest in self._repeats:
            if at_s > turn.asked_s + latest * round_s:
                return False
            at_s += self._slot_s(self.cost_s(turn))
        return True

    def _wanted(self, search: Turn | None, now_s: float) -> Iterator[tuple[float, Turn]]:
        """Each with since when."""
        if hurried := next((t for t, _, _ in self._repeats if t.target.hurried_s > t.asked_s), None):
            yield hurried.target.hurried_s, hurried
        if search and now_s >= self._search_due_s:
            yield self._search_due_s, search
        if now_s >= self._chore_due_s and (chores := [c for pack in self._packs for c in pack.chores(now_s)]):
            yield self._chore_due_s, min(chores, key=itemgetter(0))[1]

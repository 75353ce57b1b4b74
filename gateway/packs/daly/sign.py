"""Which way a Daly's current flows: above 30000 is a charge on newer firmware, and a discharge on older."""

from collections import deque

CLEAR_A = 1.0  # less says nothing of the sign
ROUNDS_TO_LEARN = 3
STEPS_TO_DOUBT = 2  # one may be the gauge correcting itself
_DIRECTIONS = {1: 1, 2: -1}  # by state


class Sign:
    """Learns from the state that follows each current. One of unknown sign is not reported at all."""

    def __init__(self, given: int | None) -> None:
        self._given = given
        self._votes: deque[int] = deque(maxlen=ROUNDS_TO_LEARN)
        self._learnt: int | None = None
        self._size_a: float | None = None  # of this round
        self._before = (0, 0.0)  # the last round's direction and remaining capacity
        self._contrary_steps = self._unknown_rounds = 0

    @property
    def is_a_puzzle(self) -> bool:
        return self._contrary_steps >= STEPS_TO_DOUBT or self._unknown_rounds >= ROUNDS_TO_LEARN

    def current_a(self, size_a: float) -> float | None:
        """From what command 90 has above 30000."""
        self._size_a = size_a
        sign = self._given or self._learnt
        return None if size_a and not sign else size_a * (sign or 1) + 0.0

    def current_by_state_a(self, state: int, remaining_ah: float) -> float | None:
        """From command 93; None if 90 has given the current already, or nothing gives it."""
        size_a, self._size_a = self._size_a, None
        if self._given or size_a is None:
            return None
        was_known, direction = self._learnt or not size_a, _DIRECTIONS.get(state, 0)
        self._learn(size_a, direction if abs(size_a) > CLEAR_A else 0, remaining_ah)
        if was_known:
            return None
        is_unknown = abs(size_a) > CLEAR_A and (not direction or self._contrary_steps >= STEPS_TO_DOUBT)
        self._unknown_rounds = self._unknown_rounds + 1 if is_unknown else 0
        return None if is_unknown else abs(size_a) * direction

    def _learn(self, size_a: float, direction: int, remaining_ah: float) -> None:
        (direction_before, before_ah), self._before = self._before, (direction, remaining_ah)
        if not direction:
            return
        if direction == direction_before and (trend := direction * (remaining_ah - before_ah)):
            self._contrary_steps = self._contrary_steps + 1 if trend < 0 else 0
        self._votes.append(direction if size_a > 0 else -direction)
        if self._contrary_steps >= STEPS_TO_DOUBT:
            self._learnt = None
        elif abs(sum(self._votes)) == ROUNDS_TO_LEARN:
            self._learnt = self._votes[0]

"""For makes whose boards differ in how they want to be asked, and are silent to any other way."""

from collections import Counter
from collections.abc import Callable, Sequence
from typing import Generic, TypeVar

T = TypeVar("T")


class Forms(Generic[T]):
    """Takes the forms of a request in turn at each address, and keeps the one that is answered."""

    def __init__(self, choices: Callable[[int], Sequence[T]]) -> None:
        self._choices = choices
        self._misses: Counter[int] = Counter()
        self.proven: dict[int, T] = {}

    def of(self, address: int) -> T:
        if address in self.proven:
            return self.proven[address]
        choices = self._choices(address)
        # The packs of one stack are usually alike, and one lost reply must not make a pack seem otherwise.
        alike = [form for form in self.proven.values() if form in choices][:1]
        turns = [*alike, *alike, *choices]
        return turns[self._misses[address] % len(turns)]

    def missed(self, address: int) -> None:
        self._misses[address] += 1

    def answered(self, address: int, form: T) -> None:
        if not self.proven:
            self._misses.clear()
        self.proven[address] = form

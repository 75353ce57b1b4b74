"""What the bus needs from a pack protocol."""

from abc import ABC, abstractmethod
from collections.abc import Sequence, Set
from typing import ClassVar, Literal, NamedTuple, Protocol

from gateway.model import Reading

Mode = Literal["auto", "poll", "master", "listen"]
CurrentSign = Literal["auto", "normal", "reversed"]
ErrorKind = Literal[
    "malformed", "truncated", "length", "checksum", "no-frame",
    "echo", "return-code", "mismatch", "implausible"
]  # fmt: skip


class FrameError(Exception):
    """The only error that a decoder raises. A `mismatch` is a sound frame that answers something else."""

    def __init__(self, kind: ErrorKind, detail: str) -> None:
        super().__init__(f"{kind}: {detail}")
        self.kind, self.detail = kind, detail


class RefusalError(FrameError):
    """The pack answered with an error code. `final` means that asking again will not help."""

    def __init__(self, detail: str, *, final: bool) -> None:
        super().__init__("return-code", detail)
        self.final = final


class Splitter(Protocol):
    #: How many bytes have ever come after a reply was whole, and still belonged to it.
    spare_bytes: int

    def feed(self, data: bytes) -> list[bytes]:
        """The frames that `data` completes. Bytes between frames are dropped."""

    def clear(self) -> None: ...


class Query(NamedTuple):
    name: str  # the same at every address
    request: bytes
    decisive: bool = False  # for how later replies are read, so it has all its tries before those


class Plan(NamedTuple):
    """What to ask one address, by urgency."""

    vital: tuple[Query, ...]  # cells and current, mostly with temperatures; asked at every visit
    detail: tuple[Query, ...] = ()  # what no limit needs; every fourth round
    occasional: tuple[Query, ...] = ()  # one on the whole bus every ten seconds
    once: tuple[Query, ...] = ()  # until answered
    shortcut: Query | None = None  # changes the plan if it is answered, so it is tried in the first round
    status: tuple[Query, ...] = ()  # what else the limits need; at first, then every other round


class Record(NamedTuple):
    """One entry of a BMS's own fault history."""

    time: tuple[int, ...]  # year to second, by the BMS's clock, which may be wrong
    reading: Reading
    is_last: bool = False


class Wiring(NamedTuple):
    """What the settings say about one bus."""

    baud: int | None = None
    mode: Mode = "auto"
    cells: int | None = None
    current_scale: float = 1.0
    current_sign: CurrentSign = "auto"


class Driver(ABC):
    """One instance serves one bus, and may remember what its replies have shown."""

    name: ClassVar[str]
    baud_rates: ClassVar[tuple[int, ...]]  # the usual one first
    addresses: Sequence[int]  # searched when none are configured
    #: Where addresses follow the order of a chain: those that a chain can begin with.
    chain_starts: ClassVar[Sequence[int]] = ()
    min_address: ClassVar[int] = 0
    max_address: ClassVar[int]
    has_history: ClassVar[bool] = False
    #: What to tell an installer who has no replies, and one who has a master on the line.
    silence_advice: ClassVar[str]
    master_advice: ClassVar[str]
    #: The address of a master whose own values never cross the line that it polls.
    hidden_master: ClassVar[int | None] = None
    #: How long a master's round can last, where it is silent about its packs for much of it.
    master_round_s: ClassVar[float] = 0.0
    #: How many replies to one request it takes until earlier ones no longer bear on the reading.
    remembered_replies: ClassVar[int] = 0
    latency_s: ClassVar[float] = 0.24  # by then, every known pack has begun its reply
    timeout_s = 0.5  # until the first byte of a reply
    gap_s = 0.025
    #: An address that answers for several packs, where this wiring may have one.
    group_address: int | None = None
    group_answers_for_all: ClassVar[bool] = False  # pack by pack, rather than with totals
    #: Something about the wiring that the replies have shown, for the installer.
    remark: str | None = None
    #: The request that the last overheard reply answered.
    overheard_request = b""
    _awaiting: bytes | None = None

    def __init__(self, wiring: Wiring | None = None) -> None:
        self.wiring = wiring or Wiring()
        self.baud = self.wiring.baud or self.baud_rates[0]

    @property
    def is_imitation(self) -> bool:
        """Whether the replies have shown another make than the protocol's own."""
        return False

    @property
    def unsupported(self) -> str | None:
        """Why nothing of these packs can be used, once they have named a make that is not supported."""
        return None

    @abstractmethod
    def splitter(self) -> Splitter: ...

    @abstractmethod
    def plan(self, address: int, works: Set[str]) -> Plan:
        """`works` names the queries that get answers. While it is empty the make is unconfirmed,
        and the plan must hold nothing that another make takes for a write."""

    def has_changed(self, address: int) -> bool:
        """Whether its last vital reply hints that the answers to its `status` queries are out of date."""
        return False

    @abstractmethod
    def decode(self, request: bytes, reply: bytes) -> list[Reading]:
        """One reading for each pack in the reply, or FrameError."""

    @abstractmethod
    def is_request(self, frame: bytes) -> bool: ...

    def probes(self, *, thorough: bool) -> Sequence[int]:
        """The addresses at which a scan tries the opening query: the usual ones, or else the rest."""
        # A master's totals prove no make: Pylontech and Seplos give the same.
        group = [self.group_address] if self.group_address and self.group_answers_for_all else []
        usual = [*group, *(self.chain_starts or self.addresses[:2])]
        is_rare = len(self.baud_rates) > 2 and self.baud != self.baud_rates[0]
        if not thorough:
            return usual
        return [] if self.chain_starts or is_rare else [a for a in self.addresses[:17] if a not in usual]

    def unanswered(self, request: bytes) -> None:  # noqa: B027
        """Where a request has several forms, the next plan may try another."""

    def believed(self, readings: list[Reading]) -> list[Reading]:
        """What the limits may rest on, of one decoded reply. Nothing means that it is to be asked again."""
        return readings

    def overhear(self, frame: bytes) -> list[Reading]:
        """Readings from the next frame of somebody else's traffic, or FrameError."""
        asked, self._awaiting = self._awaiting, None
        if self.is_request(frame):
            self._awaiting = frame
            return []
        implied = self._implied_request(frame)
        if asked:
            self.overheard_request = asked
            try:
                return self.decode(asked, frame)
            except FrameError:
                if not implied:
                    raise
        if not implied:
            return []
        self.overheard_request = implied
        return self.decode(implied, frame)

    def _implied_request(self, reply: bytes) -> bytes | None:
        """For a reply that can be understood without having heard its request."""
        return None

    def history_request(self, address: int, index: int) -> bytes:
        """Only where `has_history`, and only once the make is confirmed: another may take it for a write."""
        raise NotImplementedError

    def history_record(self, request: bytes, reply: bytes) -> Record | None:
        """None past the end of the history."""
        raise NotImplementedError

    @staticmethod
    @abstractmethod
    def from_text(text: str) -> bytes:
        """A frame from the way people write it down, or FrameError."""

    @staticmethod
    @abstractmethod
    def to_text(frame: bytes) -> str: ...

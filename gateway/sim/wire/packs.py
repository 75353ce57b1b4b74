"""What every simulated make has in common."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from datetime import datetime
from typing import ClassVar, NamedTuple

from gateway.model import Alarm, Reading, Thresholds

#: Where each alarm's flag is, as a bit number in a field of flags.
Bits = Mapping[Alarm, int]


class Packs:
    """The packs behind one socket. A pack that is deleted from the mapping falls silent."""

    WRITES: ClassVar[frozenset[int]]  # the commands that change a pack of this make

    def __init__(self, packs: Mapping[int, Reading]) -> None:
        self._packs = packs
        self.commands: Counter[int] = Counter()  # every one heard, to whichever address

    def hear(self, data: bytes) -> Iterable[bytes]:
        raise NotImplementedError

    @property
    def writes(self) -> set[int]:
        """The write commands heard so far."""
        return self.commands.copy().keys() & self.WRITES

    def _present(self) -> dict[int, Reading]:
        return dict(sorted(dict(self._packs).items()))  # another thread may change the mapping


class Record(NamedTuple):
    """An entry of a pack's own fault log."""

    at: datetime
    pack: Reading


History = Callable[[Reading], Sequence[Record]]  # oldest first


def one_trip(pack: Reading) -> list[Record]:
    """A log in which the first cell once ran too high."""
    high = pack._replace(
        cell_voltages_mv=(3660, *cells_mv(pack)[1:]),
        protections=frozenset({Alarm.CELL_OVERVOLTAGE}),
        charge_enabled=False,
    )
    return [Record(datetime(2025, 6, 1, 12, minute), then) for minute, then in enumerate((pack, high, pack))]


def scaled(value: float | None, per_unit: float = 1) -> int:
    return round((value or 0) * per_unit)


def words(*values: int) -> bytes:
    """Big-endian, two's complement where negative. A value that does not fit saturates."""
    return b"".join((max(-0x8000, min(value, 0xFFFF)) & 0xFFFF).to_bytes(2) for value in values)


def signed(value: int) -> int:
    return max(-0x8000, min(value, 0x7FFF))


def bits(*states: object) -> int:
    """The first state is bit 0."""
    return sum(bool(state) << bit for bit, state in enumerate(states))


def flags(alarms: Iterable[Alarm] | None, table: Bits) -> int:
    return sum({1 << table[alarm] for alarm in alarms or () if alarm in table})


def in_order(*alarms: Alarm | None, first: int = 0) -> Bits:
    """Flags on successive bits. None stands for one that means something else."""
    return {alarm: bit for bit, alarm in enumerate(alarms, first) if alarm}


def balancing(pack: Reading) -> int:
    return sum(1 << cell - 1 for cell in pack.balancing_cells or ()) & 0xFFFF


def cells_mv(pack: Reading) -> tuple[int, ...]:
    return pack.cell_voltages_mv or (0,)


def cells_c(pack: Reading) -> tuple[float, ...]:
    return pack.cell_temperatures_c or (0.0,)


def padded(values: Sequence[int], size: int, filler: int = 0) -> list[int]:
    return [*values, *[filler] * size][:size]


def text(value: str, size: int, filler: bytes = b" ") -> bytes:
    return value.encode("latin-1", "replace").ljust(size, filler)[:size]


def version(firmware: str) -> bytes:
    """Major and minor as two binary bytes."""
    return bytes(int(part) for part in firmware.split("."))


def serial(pack: Reading) -> str:
    return f"SIM{pack.address:013d}" if pack.serial is None else pack.serial


def trips(pack: Reading, shipped: Thresholds) -> Thresholds:
    """The pack's own thresholds where it has them, else those that the make ships with."""
    own = pack.thresholds or Thresholds()
    return Thresholds._make(
        default if value is None else value for value, default in zip(own, shipped, strict=True)
    )


def clock() -> tuple[int, ...]:
    """Year, month, day, hour, minute and second, in local time."""
    return tuple(datetime.now().timetuple()[:6])

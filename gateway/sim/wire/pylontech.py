"""Pylontech modules behind the RS485 port of their master, whose firmware shapes every reply."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

from gateway.model import Alarm, Reading, Thresholds
from gateway.sim.wire.ascii import ALL, BAD_VERSION, AsciiPacks, Request
from gateway.sim.wire.packs import (
    bits,
    cells_c,
    cells_mv,
    flags,
    scaled,
    serial,
    signed,
    text,
    trips,
    version,
    words,
)


class Model(NamedTuple):
    name: str
    firmware: str
    capacity_ah: float
    old: bool = False  # answers "all packs"; whole degrees and per cent; five status bytes
    discharge_v: float = 45.0
    rate_c: float = 0.5
    trip: Thresholds = Thresholds(3650, 2800, 54.0, 43.0, 90, 90, 60, -10, 60, -10)
    clone: bool = False  # a PACE board in its Pylon mode


_NEW_TRIP = Model._field_defaults["trip"]
_OLD_TRIP = Thresholds(3650, 2900, 54.0, 44.5, 102, 100, 61, -11, 61, -11)
US2000B_PLUS = Model("US2KBPL", "2.3", 50, old=True, discharge_v=47.0, trip=_OLD_TRIP)
US3000 = US2000B_PLUS._replace(name="US3000", capacity_ah=74)  # its identity and limits were never recorded
US2000C = Model("US2000C", "1.7", 50, trip=_NEW_TRIP._replace(pack_low_v=43.5))
US3000C = Model("US3000C", "1.3", 74)
US5000 = Model(
    "US5000", "1.3", 100, rate_c=0.8, trip=_NEW_TRIP._replace(charge_current_a=100, discharge_current_a=100)
)
PACE_CLONE = Model("48100-SIM", "1.0", 100, discharge_v=47.0, clone=True)
OLD, NEW = (US2000B_PLUS, US3000), (US2000C, US3000C, US5000)

UNREACHABLE = 0x91
LOW, HIGH = 1, 2
_STATUS_1 = {
    Alarm.PACK_OVERVOLTAGE: 0,
    Alarm.CELL_UNDERVOLTAGE: 1,
    Alarm.CHARGE_OVERCURRENT: 2,
    Alarm.DISCHARGE_OVERCURRENT: 4,
    Alarm.DISCHARGE_OVERTEMPERATURE: 5,
    Alarm.DISCHARGE_UNDERTEMPERATURE: 5,
    Alarm.CHARGE_OVERTEMPERATURE: 6,
    Alarm.CHARGE_UNDERTEMPERATURE: 6,
    Alarm.PACK_UNDERVOLTAGE: 7,
}


def _nearest(models: Sequence[Model], pack: Reading) -> Model:
    return min(models, key=lambda model: abs(model.capacity_ah - (pack.full_ah or 0)))


def _marked(values: Sequence[float], *, low: bool, high: bool) -> list[int]:
    """A code for each value, set on the lowest and the highest."""
    codes = [0] * len(values)
    if low:
        codes[values.index(min(values))] = LOW
    if high:
        codes[len(values) - 1 - values[::-1].index(max(values))] = HIGH
    return codes


class PylontechStack(AsciiPacks):
    """The lowest address is the master. It is the one of `models` that is nearest to it in capacity.

    A module's 0x92 limits are those of its Reading, and otherwise its rating: they follow no table here,
    so that they cannot hide a gateway that follows none.
    """

    WRITES = frozenset({0x64, 0x82, 0x91, 0x94, 0x95})

    def __init__(
        self, packs: Mapping[int, Reading], models: Sequence[Model] = NEW, *, mosfet_sensor: bool = False
    ) -> None:
        super().__init__(packs)
        self._master = min(packs)
        self._models, self._model = models, _nearest(models, packs[self._master])
        self._mosfet_sensor = mosfet_sensor

    def _answer(self, asked: Request) -> bytes | None:
        stack, address = self._present(), asked.address
        if self._master not in stack or not self._master <= address <= max(stack):
            return None
        if asked.damage:
            return self._frame(address, asked.damage)
        if asked.version != self.VERSION and asked.command != 0x4F and not self._model.clone:
            return self._frame(address, BAD_VERSION)
        if address not in stack:
            return self._frame(address, UNREACHABLE)
        if self._model.clone and asked.command in (0x44, 0x47):
            return None
        if block := {0x42: self._analog, 0x44: self._alarms}.get(asked.command):
            return self._blocks(asked, block, stack)
        return self._reply(address, self._other(asked.command, stack[address]))

    def _blocks(
        self, asked: Request, block: Callable[[Reading], bytes], stack: dict[int, Reading]
    ) -> bytes | None:
        if asked.info[:1] != bytes((ALL,)):
            return self._reply(asked.address, bytes((0, asked.address)) + block(stack[asked.address]))
        blocks = bytes((0x11, len(stack))) + b"".join(map(block, stack.values()))
        return self._reply(asked.address, blocks) if self._model.old else None

    def _other(self, command: int, pack: Reading) -> bytes | None:
        model, address = self._model, bytes((pack.address,))
        maker = text("ShenZhen PACE", 20) if model.clone else text("Pylon", 20, b"-")
        answers: dict[int, Callable[[], bytes]] = {
            0x47: lambda: self._thresholds(pack),
            0x4F: lambda: b"",
            0x51: lambda: (
                text(model.name, 10, b"\0") + version(model.firmware) + maker
            ),  # always the master's
            0x92: lambda: address + self._limits(pack),
            0x93: lambda: address + text(serial(pack), 16),
            0x96: lambda: address + version(model.firmware) + bytes((0, 6, 5 if model.old else 9)),
        }
        return answers[command]() if command in answers else None

    def _analog(self, pack: Reading) -> bytes:
        model, cells = self._model, cells_mv(pack)
        celsius = (
            pack.ambient_temperature_c,
            *cells_c(pack),
            *[pack.mosfet_temperature_c] * self._mosfet_sensor,
        )
        sensors = [2731 + (10 * scaled(c) if model.old else scaled(c, 10)) for c in celsius]
        per_ah = 100 if model.clone else 1000
        full, remaining = scaled(pack.full_ah, per_ah), scaled(pack.remaining_ah, per_ah)
        if model.old and full:
            remaining = round(100 * remaining / full) * full // 100
        head = bytes((len(cells),)) + words(*cells) + bytes((len(sensors),)) + words(*sensors)
        head += words(signed(scaled(pack.current_a, 10)), scaled(pack.voltage_v, 1000))
        if model.clone or model.capacity_ah <= 65:
            return head + words(remaining) + b"\x02" + words(full, scaled(pack.cycles))
        long_form = words(0xFFFF) + b"\x04" + words(0xFFFF, scaled(pack.cycles))
        return head + long_form + remaining.to_bytes(3) + full.to_bytes(3)

    def _alarms(self, pack: Reading) -> bytes:
        """There are no warnings in this protocol."""
        tripped, current_a = pack.protections or frozenset(), pack.current_a or 0

        def code(low: Alarm | None, high: Alarm) -> int:
            return HIGH if high in tripped else LOW if low in tripped else 0

        cells = _marked(
            cells_mv(pack), low=Alarm.CELL_UNDERVOLTAGE in tripped, high=Alarm.CELL_OVERVOLTAGE in tripped
        )
        cold = bool(tripped & {Alarm.CHARGE_UNDERTEMPERATURE, Alarm.DISCHARGE_UNDERTEMPERATURE})
        hot = {Alarm.CHARGE_OVERTEMPERATURE, Alarm.DISCHARGE_OVERTEMPERATURE} <= tripped
        sensors = (
            code(Alarm.AMBIENT_UNDERTEMPERATURE, Alarm.AMBIENT_OVERTEMPERATURE),
            *_marked(cells_c(pack), low=cold, high=hot),
            *[code(None, Alarm.MOSFET_OVERTEMPERATURE)] * self._mosfet_sensor,
        )
        whole = (
            code(None, Alarm.CHARGE_OVERCURRENT),
            code(Alarm.PACK_UNDERVOLTAGE, Alarm.PACK_OVERVOLTAGE),
            code(None, Alarm.DISCHARGE_OVERCURRENT),
        )
        status = (
            flags(tripped, _STATUS_1),
            bits(False, pack.charge_enabled, pack.discharge_enabled, True),
            ((pack.soc_pct or 0) >= 100) << 3 | (current_a < -0.1) << 6 | (current_a > 0.1) << 7,
            Alarm.HARDWARE_FAULT in tripped,  # as a failed first cell
            0,
        )
        return bytes(
            (len(cells), *cells, len(sensors), *sensors, *whole, *status, *bytes(not self._model.old))
        )

    def _limits(self, pack: Reading) -> bytes:
        own, count = _nearest(self._models, pack), len(cells_mv(pack))
        rated_a = own.rate_c * (pack.full_ah or 0)
        pack = Reading(
            pack.address,
            charge_allowed=pack.charge_enabled,
            discharge_allowed=pack.discharge_enabled,
            charge_voltage_limit_v=3.55 * count,
            discharge_voltage_limit_v=own.discharge_v * count / 15,
            charge_current_limit_a=rated_a,
            discharge_current_limit_a=rated_a,
        ).updated(pack)
        limits = words(
            scaled(pack.charge_voltage_limit_v, 1000),
            scaled(pack.discharge_voltage_limit_v, 1000),
            scaled(pack.charge_current_limit_a, 10) if pack.charge_allowed else 0,
            scaled(pack.discharge_current_limit_a, 10 if own.clone else -10) if pack.discharge_allowed else 0,
        )
        force = pack.force_charge_request
        wishes = bits(pack.full_charge_request, force, force, pack.discharge_allowed, pack.charge_allowed)
        return limits + bytes((wishes << 3,))

    def _thresholds(self, pack: Reading) -> bytes:
        trip = trips(pack, _nearest(self._models, pack).trip)

        def direction(hot_c: float | None, cold_c: float | None, amperes: float | None, sign: int) -> bytes:
            return words(scaled(hot_c, 10) + 2731, scaled(cold_c, 10) + 2731, scaled(amperes, 10 * sign))

        return (
            b"\x11"
            + words(scaled(trip.cell_high_mv), 3050, scaled(trip.cell_low_mv))
            + direction(trip.charge_hot_c, trip.charge_cold_c, trip.charge_current_a, 1)
            + words(scaled(trip.pack_high_v, 1000), 46000, scaled(trip.pack_low_v, 1000))
            + direction(trip.discharge_hot_c, trip.discharge_cold_c, trip.discharge_current_a, -1)
        )


class PylontechConsole(PylontechStack):
    """A port that some other tool has switched to its text console."""

    def hear(self, data: bytes) -> Iterator[bytes]:
        list(super().hear(data))
        if b"\r" in data:
            yield b"\n\rpylon>"

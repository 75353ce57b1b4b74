"""Pylontech low-voltage modules, all read through the master's RS485 port: YD/T 1363.3 with version 20."""

from collections.abc import Set

from gateway.model import Alarm, Reading, Thresholds
from gateway.packs.driver import FrameError, Plan, Wiring
from gateway.packs.fields import Cursor, bit, celsius, text
from gateway.packs.pylontech import imitations
from gateway.packs.ydt1363 import AsciiDriver, Frame, unknown_command

ANALOG, STATUS, THRESHOLDS, VERSION, IDENTITY = 0x42, 0x44, 0x47, 0x4F, 0x51
LIMITS, SERIAL, FIRMWARE = 0x92, 0x93, 0x96
ALL_MODULES = b"\xff"
MASTER, GROUP_STEP = 0x02, 0x10
CELLS, SENSORS = range(1, 33), range(2, 17)
IDENTITY_BYTES, SERIAL_BYTES = 32, 17
NORMAL, LOW, HIGH, OTHER = 0x00, 0x01, 0x02, 0xF0
CURRENT_STEP_A = 0.5  # more than a reading's noise, so a switch may have moved

# What the codes LOW and HIGH mean, by what they describe. The maker calls them all protections.
Meaning = tuple[tuple[Alarm, ...], tuple[Alarm, ...]]
CELL: Meaning = ((Alarm.CELL_UNDERVOLTAGE,), (Alarm.CELL_OVERVOLTAGE,))
BOARD: Meaning = ((Alarm.AMBIENT_UNDERTEMPERATURE,), (Alarm.AMBIENT_OVERTEMPERATURE,))
CELL_SENSOR: Meaning = (
    (Alarm.CHARGE_UNDERTEMPERATURE, Alarm.DISCHARGE_UNDERTEMPERATURE),
    (Alarm.CHARGE_OVERTEMPERATURE, Alarm.DISCHARGE_OVERTEMPERATURE),
)
MOSFET: Meaning = ((), (Alarm.MOSFET_OVERTEMPERATURE,))
MODULE: tuple[Meaning, ...] = (
    ((Alarm.CHARGE_OVERCURRENT,),) * 2,
    ((Alarm.PACK_UNDERVOLTAGE,), (Alarm.PACK_OVERVOLTAGE,)),
    ((Alarm.DISCHARGE_OVERCURRENT,),) * 2,
)
TRIPS = {
    0: Alarm.PACK_OVERVOLTAGE,
    1: Alarm.CELL_UNDERVOLTAGE,
    2: Alarm.CHARGE_OVERCURRENT,
    4: Alarm.DISCHARGE_OVERCURRENT,
    7: Alarm.PACK_UNDERVOLTAGE,
}


def _analog(address: int, info: Cursor, maker: str | None) -> Reading:
    cells = info.counted("h", CELLS)
    board, *sensors = map(celsius, info.counted("h", SENSORS))
    current, voltage, remaining, extras, full, cycles = info.unpack("hHHBHH")
    if extras == 4:
        remaining, full = (int.from_bytes(info.take(3)) for _ in range(2))
    elif extras != 2:
        raise FrameError("mismatch", "the payload is not laid out as Pylontech's")
    reading = Reading(
        address,
        cell_voltages_mv=cells,
        cell_temperatures_c=tuple(sensors[:4]),
        ambient_temperature_c=board,
        mosfet_temperature_c=sensors[4] if len(sensors) > 4 else None,
        current_a=current / 10,
        voltage_v=voltage / 1000,
        cycles=cycles,
    )
    per_ah = imitations.units_per_ah(maker, len(cells), full, is_long=extras == 4)
    if per_ah is None:  # a ratio needs no scale
        return reading._replace(soc_pct=round(min(100.0, 100 * remaining / full), 2) if full else None)
    return reading._replace(remaining_ah=remaining / per_ah, full_ah=full / per_ah)


def _status(address: int, info: Cursor, measured: Reading | None) -> Reading:
    """`measured` is given for an imitation, whose codes count only where something bears them out."""
    cells, sensors = info.counted("B", CELLS), info.counted("B", SENSORS)
    module = info.unpack("3B")
    if measured and info.left == 7:  # one of PACE's has five bytes of unknown meaning in their place
        module = (NORMAL,) * 3
        info.take(2)
    trips, switches, failed_cells = info.unpack("BBxH")
    found = {Alarm.HARDWARE_FAULT} if failed_cells else set()
    for code, meaning in (
        *((code, CELL) for code in cells),
        *zip(sensors, (BOARD, *[CELL_SENSOR] * 4, *[MOSFET] * len(sensors)), strict=False),
        *zip(module, MODULE, strict=True),
    ):
        if code not in (NORMAL, LOW, HIGH, OTHER):
            raise FrameError("mismatch", f"alarm code {code:02X} belongs to another layout")
        if code:
            found.update([Alarm.HARDWARE_FAULT] if code == OTHER else meaning[code - 1])
    # The two temperature trips do not say which way; the sensors' codes do.
    charge_trip, discharge_trip = CELL_SENSOR[LOW not in sensors[1:5] or HIGH in sensors[1:5]]
    tripped = {
        alarm for number, alarm in (TRIPS | {6: charge_trip, 5: discharge_trip}).items() if bit(trips, number)
    }
    if measured:
        found = {alarm for alarm in found if imitations.is_credible(alarm, measured, tripped)}
    return Reading(
        address,
        charge_enabled=bit(switches, 1),
        discharge_enabled=bit(switches, 2),
        warnings=frozenset(),
        protections=frozenset(tripped | found),
        only_sensor_failed=OTHER in sensors and not (failed_cells or OTHER in (*cells, *module)),
    )


def _limits(address: int, info: Cursor) -> Reading:
    if info.left == 10:  # the oldest document leaves the address out
        info.byte()
    charge_mv, discharge_mv, charge, discharge, flags = info.unpack("HHhhB")
    info.end()
    return Reading(
        address,
        charge_voltage_limit_v=charge_mv / 1000,
        discharge_voltage_limit_v=discharge_mv / 1000,
        charge_current_limit_a=max(charge, 0) / 10,
        discharge_current_limit_a=abs(discharge) / 10,  # negative, except on imitations
        charge_allowed=bit(flags, 7),
        discharge_allowed=bit(flags, 6),
        force_charge_request=bit(flags, 5) or bit(flags, 4),
        full_charge_request=bit(flags, 3),
    )


def _thresholds(address: int, info: Cursor) -> Reading:
    cell_high, cell_low, charge_hot, charge_cold, charge = info.unpack("xH2xHhhh")
    pack_high, pack_low, discharge_hot, discharge_cold, discharge = info.unpack("H2xHhhh")
    info.end()
    temperatures_c = map(celsius, (charge_hot, charge_cold, discharge_hot, discharge_cold))
    volts, amperes = (pack_high / 1000, pack_low / 1000), (abs(charge) / 10, abs(discharge) / 10)
    return Reading(address, thresholds=Thresholds(cell_high, cell_low, *volts, *amperes, *temperatures_c))


def _serial(address: int, info: Cursor) -> Reading:
    serial = text(info.take(SERIAL_BYTES)[1:])
    info.end()
    return Reading(address, serial=serial)


def _firmware(address: int, info: Cursor) -> Reading:
    major, minor = info.unpack("xBB3x")
    info.end()
    return Reading(address, firmware=f"{major}.{minor}")


_LAYOUTS = {LIMITS: _limits, THRESHOLDS: _thresholds, SERIAL: _serial, FIRMWARE: _firmware}


class Pylontech(AsciiDriver):
    name = "pylontech"
    version = 0x20
    reply_codes = AsciiDriver.reply_codes | {0x90, 0x91}
    baud_rates = (115200, 9600)
    addresses = range(MASTER, MASTER + 2 * GROUP_STEP)  # a stray DIP 2 moves the master to the second group
    chain_starts = (MASTER, MASTER + GROUP_STEP)
    min_address = 1  # the master, on its console port
    max_address = 0x8F
    silence_advice = (
        "use the master's B/RS485 socket, A on pin 7 and B on 8, with 120 ohm at both ends; "
        "its DIP 1 chooses 115200 baud (down) or 9600 (up)"
    )
    master_advice = "an inverter that polls this port cannot share it: put the inverter behind the gateway"
    gap_s = 0.05

    def __init__(self, wiring: Wiring | None = None) -> None:
        super().__init__(wiring)
        self._maker: str | None = None
        self._measured: dict[int, Reading] = {}  # by address, in the order of their first replies
        self._in_use: set[int] = set()  # those that have given all that a limit needs
        self._signs: dict[int, tuple[int, float]] = {}  # the flags and current of each one's last reply
        self._changed: dict[int, bool] = {}

    @property
    def is_imitation(self) -> bool:
        if self._maker is None:
            return any(reading.full_ah is None for reading in self._measured.values())
        return self._maker != "pylon"

    @property
    def unsupported(self) -> str | None:
        if imitations.is_supported(self._maker) or not self._measured:  # a Seplos names itself the same way
            return None
        return f"{self._maker!r} imitates Pylontech with scales that are not known"

    def plan(self, address: int, works: Set[str]) -> Plan:
        # Always by address: newer masters are silent when asked for all modules at once.
        analog, limits, status, serial = (
            self._query(name, address, command, bytes([address]))
            for name, command in (
                ("analog", ANALOG),
                ("limits", LIMITS),
                ("status", STATUS),
                ("serial", SERIAL),
            )
        )
        identity = self._query("identity", address, IDENTITY)._replace(decisive=True)
        if not works:  # a refused maker is asked its name again, since the packs may have been swapped
            return Plan((identity if self.unsupported else analog,))
        # A slave answers with its master's name, so it is asked only in the master's absence.
        is_first = address % GROUP_STEP == MASTER or address == next(iter(self._measured), None)
        naming = (identity,) if is_first and "identity" not in works else ()
        once = (self._query("thresholds", address, THRESHOLDS), serial)
        is_rescaled = self._maker == "pace" and "scaled" not in works  # so the first capacity was left out
        rescale = analog._replace(name="scaled") if is_rescaled else None
        # No current flows before the limits or the status have come, and so none before the maker is known.
        return Plan((analog, *naming), status=(limits, status), once=once, shortcut=rescale)

    def has_changed(self, address: int) -> bool:
        return self._changed.get(address, False)

    def _is_reply(self, frame: Frame) -> bool:
        # From a PACE master, 90 is a request.
        return super()._is_reply(frame) and (frame.code < 0x90 or frame.version == self.version)

    def _read(self, asked: Frame, reply: Frame) -> list[Reading]:
        info, address = Cursor(reply.info), reply.address
        if asked.code == IDENTITY:
            return self._identity(address, reply.info)
        readings = self._values(asked, address, info)
        if self.unsupported:
            raise FrameError("implausible", self.unsupported)
        if asked.code in (LIMITS, STATUS):
            self._in_use.update(reading.address for reading in readings)
        return readings

    def _values(self, asked: Frame, address: int, info: Cursor) -> list[Reading]:
        if asked.code in (ANALOG, STATUS):
            return self._modules(asked, address, info)
        if asked.code in (VERSION, 0x90):
            return [Reading(address)]
        if asked.code not in _LAYOUTS:
            raise unknown_command(asked, self.name)
        return [_LAYOUTS[asked.code](address, info)]

    def _modules(self, asked: Frame, address: int, info: Cursor) -> list[Reading]:
        flags, count = info.unpack("BB")  # or the address again: only the request tells which
        count = count if asked.info[:1] == ALL_MODULES else 1
        if asked.code == ANALOG:
            readings = [_analog(address + index, info, self._maker) for index in range(count)]
            info.end()
            self._measured |= {reading.address: reading for reading in readings}
            for reading in readings:
                self._note_change(reading.address, flags, reading.current_a or 0.0)
            return readings
        size = info.left // max(count, 1)  # newer masters append a byte to each block
        measured = self._measured if self.is_imitation else {}
        return [
            _status(at, Cursor(info.take(size)), measured.get(at)) for at in range(address, address + count)
        ]

    def _note_change(self, address: int, flags: int, current_a: float) -> None:
        """The flags stand for an unread alarm or switch, but some modules never clear them."""
        flags_before, before_a = self._signs.get(address, (flags, current_a))
        self._changed[address] = flags != flags_before or abs(current_a - before_a) >= CURRENT_STEP_A
        self._signs[address] = flags, current_a

    def _identity(self, address: int, payload: bytes) -> list[Reading]:
        if len(payload) not in (IDENTITY_BYTES, SERIAL_BYTES) and (maker := imitations.foreign_name(payload)):
            readings = [Reading(address)]
        else:
            info = Cursor(payload)
            model, (major, minor), maker = (
                text(info.take(10)),
                info.unpack("BB"),
                text(info.take(20).strip(b"-")),
            )
            info.end()
            readings = [Reading(address, model=model, firmware=f"{major}.{minor}")]
        self._maker = maker and imitations.known_as(maker)
        if self.unsupported:  # if the name has come late, the current must not wait for stale data
            readings += (Reading(at, charge_allowed=False, discharge_allowed=False) for at in self._in_use)
        return readings

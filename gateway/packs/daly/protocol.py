"""Daly's A5 commands. A write has the shape of a read, so only the commands named here are ever sent."""

import struct
from collections import Counter, defaultdict
from collections.abc import Sequence, Set
from math import ceil
from typing import Any

from gateway.model import Alarm, Reading
from gateway.packs.binary import BinaryDriver, Block, Field, SizedSplitter
from gateway.packs.daly.frames import A5, DATA, FIRST_ASKED, START, RunSplitter, framed
from gateway.packs.daly.sign import Sign
from gateway.packs.driver import FrameError, Plan, Query, Wiring
from gateway.packs.fields import SENSOR_FAULT, alarm_bits, alarms, fitted, numbered_bits, paired_bits, text
from gateway.packs.forms import Forms

TOTALS, CELL_RANGE, SENSOR_RANGE, STATE, COUNTS, CELLS, SENSORS, BALANCING, FLAGS = range(0x90, 0x99)
CAPACITY, MODEL = 0x50, 0x63
ANY_BOARD = 0x80  # for one pack alone; some boards ignore it, and some everything else
#: Whether to ask any board, and the filler. Only board 1 is tried in the third way.
FORMS = ((False, 0x00), (False, 0xAA), (True, 0x00))
MOST_CELLS_UNCOUNTED, MODEL_FRAMES, TRIES_AT_FIRST = 16, 2, 3
SIGNS = {"auto": None, "normal": 1, "reversed": -1}

VALUES = {  # bytes that are not named here hold leftovers of earlier replies
    TOTALS: {"voltage_v": Field(0, "H", 10), "soc_pct": Field(6, "H", 10)},
    CELL_RANGE: {"cell_max_mv": Field(0, "H"), "cell_min_mv": Field(3, "H")},
    SENSOR_RANGE: {
        "cell_max_temperature_c": Field(0, "B", zero=40),
        "cell_min_temperature_c": Field(2, "B", zero=40),
    },
    STATE: {
        "charge_enabled": Field(1, "?"),
        "discharge_enabled": Field(2, "?"),
        "remaining_ah": Field(4, "I", 1000),
    },
    COUNTS: {"cycles": Field(5, "H")},
    CAPACITY: {"design_ah": Field(0, "I", 1000)},
}
FAULT = Alarm.HARDWARE_FAULT
ALARMS = (
    paired_bits(
        Alarm.CELL_OVERVOLTAGE, Alarm.CELL_UNDERVOLTAGE, Alarm.PACK_OVERVOLTAGE, Alarm.PACK_UNDERVOLTAGE
    ),
    paired_bits(
        *(Alarm.CHARGE_OVERTEMPERATURE, Alarm.CHARGE_UNDERTEMPERATURE),
        *(Alarm.DISCHARGE_OVERTEMPERATURE, Alarm.DISCHARGE_UNDERTEMPERATURE),
    ),
    paired_bits(Alarm.CHARGE_OVERCURRENT, Alarm.DISCHARGE_OVERCURRENT)
    + alarm_bits(warn={6: Alarm.LOW_SOC}, protect={7: Alarm.LOW_SOC}),
    paired_bits(Alarm.CELL_IMBALANCE),
    alarm_bits(
        protect=dict.fromkeys((0, 1), Alarm.MOSFET_OVERTEMPERATURE) | dict.fromkeys(range(2, 8), FAULT)
    ),
    alarm_bits(
        warn=dict.fromkeys((3, 4, 6), FAULT), protect={2: SENSOR_FAULT, **dict.fromkeys((0, 1, 5, 7), FAULT)}
    ),
    alarm_bits(protect={0: FAULT, 1: FAULT, 2: Alarm.SHORT_CIRCUIT, 3: Alarm.CELL_UNDERVOLTAGE}),
)


def _board(request: bytes) -> int | None:
    return None if request[1] == ANY_BOARD else request[1] - FIRST_ASKED + 1


def _joined(parts: Sequence[bytes], size: int, at_least: int = 0) -> bytes:
    """The first `size` bytes after the number of each, if they are numbered from 1 without a gap."""
    whole = next((index for index, part in enumerate(parts) if part[0] != index + 1), len(parts))
    if whole * size < at_least or (not at_least and whole < len(parts)):
        raise FrameError("truncated", f"frame {whole + 1} of the reply is missing")
    return b"".join(part[1 : 1 + size] for part in parts[:whole])[: at_least or None]


class Daly(BinaryDriver):
    name = "daly"
    envelopes = (A5,)
    baud_rates = (9600,)
    addresses = range(1, 17)
    min_address = 1
    max_address = 16
    remembered_replies = 4
    gap_s = 0.04  # longer than a USB adapter pauses within the spare frames of a reply
    silence_advice = (
        "connect A, B and ground of the board's RS485 plug, and give each board its own board number with "
        "the PC program. No request wakes a board that has fallen asleep: set its sleep time to 65535 s"
    )
    master_advice = "Daly boards have no master: unplug the display or other reader from this line"

    def __init__(self, wiring: Wiring | None = None) -> None:
        super().__init__(wiring)
        self._forms = Forms(lambda board: FORMS if board == 1 and not self._forms.proven else FORMS[:2])
        self._signs: defaultdict[int, Sign] = defaultdict(lambda: Sign(SIGNS[self.wiring.current_sign]))
        self._counts: dict[int, tuple[int, int]] = {}  # of cells and sensors, by board
        self._misses: Counter[bytes] = Counter()

    def plan(self, address: int, works: Set[str]) -> Plan:
        asks_any, filler = self._forms.of(address)

        def query(name: str, command: int) -> Query:
            request = framed(
                ANY_BOARD if asks_any else FIRST_ASKED + address - 1, command, bytes([filler] * 8)
            )
            return Query(name, request, decisive=command == COUNTS)

        totals = query("totals", TOTALS)
        if not works:
            return Plan((totals,))
        # Named by address, since no pack's answer stands for another's. No limit is known without them.
        counts, capacity = query(f"counts {address}", COUNTS), query(f"capacity {address}", CAPACITY)
        first = (
            q for q in (counts, capacity) if q.name not in works and self._misses[q.request] < TRIES_AT_FIRST
        )
        # It may have woken just as any board was asked, and have neighbours that would answer too.
        own = Query("own address", framed(FIRST_ASKED + address - 1, TOTALS, bytes(8)))
        return Plan(
            # The state signs the current and shows a switch that has opened. Temperatures can better wait.
            (totals, query("state", STATE), *first, query("cells", CELLS)),
            status=(query("sensors", SENSORS), query("alarms", FLAGS)),
            occasional=(counts, query("balancing", BALANCING)),
            once=(*[own] * asks_any, capacity, query("identity", MODEL)),
        )

    def probes(self, *, thorough: bool) -> Sequence[int]:
        """Every board at once: JBD's requests, which are tried later, begin like Daly's reset."""
        return self.addresses[1:] if thorough else [*self.addresses, 1, 1]

    def unanswered(self, request: bytes) -> None:
        self._misses[request] += 1
        self._forms.missed(_board(request) or 1)

    def splitter(self) -> RunSplitter:
        return RunSplitter(self._frames_needed)

    def _frames_needed(self, board: int, command: int) -> int | None:
        cells, sensors = self._counts.get(board, (MOST_CELLS_UNCOUNTED, 1))
        needed = {CELLS: ceil(cells / 3), SENSORS: max(1, ceil(sensors / 7)), MODEL: MODEL_FRAMES}
        return needed.get(command) if board < FIRST_ASKED else None

    def is_request(self, frame: bytes) -> bool:
        return A5.holds(frame) and frame[1] >= FIRST_ASKED

    def decode(self, request: bytes, reply: bytes) -> list[Reading]:
        if not self.is_request(request):
            from gateway.packs.daly import modbus  # only now: it needs pymodbus

            return [modbus.decode(request, reply)]
        command, board = request[2], _board(request)
        if board is None:
            board = next((frame[1] for frame in SizedSplitter(A5).feed(reply) if frame[1] < FIRST_ASKED), 1)
        if board >= FIRST_ASKED:
            raise FrameError("malformed", "the request is for no board")
        frames = A5.replies(request, reply, bytes((START, board, command)))
        values = self._values(board, command, [frame[DATA] for frame in frames])
        form = request[1] == ANY_BOARD, request[4]
        if form in FORMS[: 2 if board in self._forms.proven else 3]:  # its own address is the better way
            self._forms.answered(board, form)
        return [Reading(board, **values)]

    def _values(self, board: int, command: int, parts: list[bytes]) -> dict[str, Any]:
        data, (cells, sensors) = parts[0], self._counts.get(board, (0, 0))
        values = Block(data).values(VALUES.get(command, {}))
        if command == TOTALS:
            values["current_a"] = self._signs[board].current_a((int.from_bytes(data[4:6]) - 30000) / 10)
        elif command == STATE:
            values["current_a"] = self._signs[board].current_by_state_a(data[0], values["remaining_ah"])
            self._note_signs()
        elif command == COUNTS:
            if not (0 < data[0] <= 48 and data[1] <= 21):
                raise FrameError("implausible", "no board has so many cells or sensors")
            self._counts[board] = data[0], data[1]
        elif command == CELLS:  # spare slots hold 0, or repeat earlier cells
            slots = tuple(mv for (mv,) in struct.iter_unpack(">H", _joined(parts, 6, 2 * cells)))
            values["cell_voltages_mv"] = slots if cells else fitted(slots[:MOST_CELLS_UNCOUNTED])
        elif command == SENSORS:
            raw = _joined(parts, 7, sensors)
            fitted_raw = raw[:sensors] if cells else raw.translate(None, b"\x00\xff")
            values["cell_temperatures_c"] = tuple(each - 40.0 for each in fitted_raw)
        elif command == BALANCING:
            values["balancing_cells"] = numbered_bits(int.from_bytes(data[:6], "little") % 2 ** (cells or 48))
        elif command == FLAGS:
            values |= alarms(ALARMS, data[:7])
        elif command == MODEL:
            values["model"] = text(_joined(parts, 7))
        elif not values:
            raise FrameError("mismatch", f"command {command:02X} is not a read that {self.name} has")
        return values

    def _note_signs(self) -> None:
        boards = ", ".join(str(board) for board, sign in sorted(self._signs.items()) if sign.is_a_puzzle)
        advice = (
            f"board {boards} does not show which way its current flows, so it counts as lost while one does. "
            'Compare with a clamp meter, and set current_sign to "normal" or "reversed"'
        )
        self.remark = advice if boards else None

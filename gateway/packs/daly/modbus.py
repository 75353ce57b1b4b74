"""The near-Modbus of the H, K, M and S series, for `packgate decode` only: its alarms are not known."""

import struct
from typing import NamedTuple

from gateway.model import Reading
from gateway.packs.binary import Block, Field
from gateway.packs.driver import FrameError
from gateway.packs.rtu import HOLDING, REQUEST_BYTES, Read, is_sound, reply_data

LONE, ASKED_AS, ANSWERS_AS = 0xD2, 0x80, 0x50  # the last two plus the board number


class Map(NamedTuple):
    """Register numbers."""

    sensors: int
    totals: int  # voltage, current, SOC
    counts: int  # of cells, of sensors
    remaining: int
    cycles: int
    switches: int  # charge, discharge
    mosfet: int | None = None


LONE_MAP, BOARD_MAP = Map(0x20, 0x28, 0x31, 0x30, 0x33, 0x35), Map(0x30, 0x38, 0x3C, 0x4B, 0x4C, 0x52, 0x5A)


def decode(request: bytes, reply: bytes) -> Reading:
    is_read = len(request) == REQUEST_BYTES and is_sound(request) and request[1] == HOLDING
    if not is_read or not (request[0] == LONE or 0 < request[0] - ASKED_AS <= 16):
        raise FrameError("malformed", "the request is not a read of daly with a good checksum")
    if reply == request:
        raise FrameError("echo", "the reply is a copy of the request")
    board, at = (1, LONE_MAP) if request[0] == LONE else (request[0] - ASKED_AS, BOARD_MAP)
    read, sender = Read(*struct.unpack(">BHH", request[1:6])), LONE if at is LONE_MAP else ANSWERS_AS + board
    block = Block(reply_data(sender, read, reply), 2 * read.start)
    values = block.values(
        {
            "voltage_v": Field(2 * at.totals, "H", 10),
            "current_a": Field(2 * at.totals + 2, "H", 10, zero=30000),
            "soc_pct": Field(2 * at.totals + 4, "H", 10),
            "remaining_ah": Field(2 * at.remaining, "H", 10),
            "cycles": Field(2 * at.cycles, "H"),
            "charge_enabled": Field(2 * at.switches + 1, "?"),
            "discharge_enabled": Field(2 * at.switches + 3, "?"),
            **({"mosfet_temperature_c": Field(2 * at.mosfet, "H", zero=40)} if at.mosfet else {}),
        }
    )
    if not read.start and (counts := block.get(Field(2 * at.counts, "2H"))):
        values["cell_voltages_mv"] = block.unpack(0, f"{at.sensors}H")[: counts[0]]
        values["cell_temperatures_c"] = tuple(
            raw - 40.0 for raw in block.unpack(2 * at.sensors, "8H")[: counts[1]]
        )
    return Reading(board, **values)

"""PACE boards on their inverter port, set to PACE_MODBUS. Register numbers are decimal."""

from collections.abc import Set
from typing import Any

from gateway.model import Reading, Thresholds
from gateway.packs.binary import cells_fit
from gateway.packs.driver import FrameError, Plan, RefusalError, Wiring
from gateway.packs.fields import bit, fitted, numbered_bits, signed, text
from gateway.packs.pace.alarms import pace_alarms
from gateway.packs.rtu import HOLDING, Read, Registers, RtuDriver, registers

LIVE = Read(HOLDING, 0, 37)
TOTALS, FLAGS, CELLS = Read(HOLDING, 0, 8), Read(HOLDING, 9, 4), Read(HOLDING, 15, 22)
THRESHOLDS, IDENTITY = Read(HOLDING, 60, 36), Read(HOLDING, 150, 20)  # as far as the oldest firmware has them
UNUSED = (0x0000, 0xFFFF)
FAULT_BITS = 0b0011_0111
TEMPERATURE_C, SUM_WITHIN_V = (-50, 150), 2.0


def _implausible(what: str) -> FrameError:
    """The port can be set to other register maps, which answer the same requests with a good CRC."""
    return FrameError("implausible", f"{what}; set the pack's RS485 protocol to PACE_MODBUS")


def _flags(words: Registers) -> dict[str, Any]:
    state = words[11]
    return {
        **pace_alarms(words[9], words[10], state & FAULT_BITS, charger_reversed=bit(state, 14)),
        "charge_enabled": bit(state, 10),
        "discharge_enabled": bit(state, 11),
        "limiter_on": bit(state, 12),
        "heater_on": bit(state, 15),
        "balancing_cells": numbered_bits(words[12]),
    }


def _temperatures(words: Registers) -> dict[str, Any]:
    measured_c = [signed(words[number]) / 10 for number in range(31, 37)]
    *sensors, mosfet, ambient = (c if TEMPERATURE_C[0] <= c <= TEMPERATURE_C[1] else None for c in measured_c)
    if None in sensors:
        raise _implausible("a cell temperature is impossible")
    return {
        "cell_temperatures_c": tuple(sensors),
        "mosfet_temperature_c": mosfet,
        "ambient_temperature_c": ambient,
    }


def _thresholds(words: Registers) -> Thresholds | None:
    if words[61] in UNUSED:
        return None
    return Thresholds(
        pack_high_v=words[61] / 1000,
        cell_high_mv=words[65],
        pack_low_v=words[69] / 1000,
        cell_low_mv=words[73],
        charge_current_a=min(abs(signed(words[number])) for number in (76, 77)),
        discharge_current_a=min(abs(signed(words[number])) for number in (79, 80)),
        charge_hot_c=signed(words[85]) / 10,
        discharge_hot_c=signed(words[88]) / 10,
        charge_cold_c=signed(words[91]) / 10,
        discharge_cold_c=signed(words[94]) / 10,
    )


class PaceModbus(RtuDriver):
    name = "pace-modbus"
    baud_rates = (9600,)
    addresses = range(1, 17)
    min_address = 1
    max_address = 247
    gap_s = 0.2
    silence_advice = (
        "use the RS485 socket beside CAN, with every pack's wired in parallel and its RS485 protocol set to "
        'PACE_MODBUS; the RS232 and link sockets need protocol = "pace"'
    )
    master_advice = "this is the link bus, or an inverter is polling: use the RS485 socket beside CAN, alone"

    def __init__(self, wiring: Wiring | None = None) -> None:
        super().__init__(wiring)
        self._in_parts: set[int] = set()  # packs that refuse a read across the reserved registers
        self._volts: dict[int, float] = {}

    def plan(self, address: int, works: Set[str]) -> Plan:
        once = (THRESHOLDS.query("thresholds", address), IDENTITY.query("identity", address))
        if address not in self._in_parts:
            return Plan((LIVE.query("live", address),), once=once)
        parts = (TOTALS.query("totals", address), CELLS.query("cells", address))
        if "cells" not in works:
            return Plan(parts)  # flags alone cannot reveal a wrong map
        return Plan((*parts, FLAGS.query("flags", address)), once=once)

    def decode(self, request: bytes, reply: bytes) -> list[Reading]:
        try:
            return super().decode(request, reply)
        except RefusalError as refusal:
            if refusal.final and request == LIVE.request(request[0]):
                self._in_parts.add(request[0])
            raise

    def _read(self, address: int, read: Read, data: bytes) -> Reading:
        if read.function != HOLDING:
            raise FrameError("mismatch", f"function {read.function} is not a read that {self.name} has")
        words = registers(read, data)
        values: dict[str, Any] = self._totals(address, words) if words.has(0, 7) else {}
        if words.has(15, 30):
            values["cell_voltages_mv"] = self._cells(words.span(15, 30), self._volts.get(address))
        if words.has(31, 36):
            values |= _temperatures(words)
        if words.has(9, 12):
            values |= _flags(words)
        if words.has(60, 95):
            values["thresholds"] = _thresholds(words)
        if words.has(150, 169):
            values |= {"firmware": text(words.ascii(150, 159)), "serial": text(words.ascii(160, 169))}
        return Reading(address, **values)

    def _totals(self, address: int, words: Registers) -> dict[str, Any]:
        if words[2] & 0xFF > 100:
            raise _implausible("the state of charge is above 100 %")
        self._volts[address] = words[1] / 100
        return {
            "current_a": signed(words[0]) * self.wiring.current_scale / 100,
            "voltage_v": words[1] / 100,
            "soc_pct": words[2] & 0xFF,
            "soh_pct": words[3] & 0xFF,
            "remaining_ah": words[4] / 100,
            "full_ah": words[5] / 100,
            "design_ah": words[6] / 100,
            "cycles": words[7],
        }

    def _cells(self, slots: tuple[int, ...], volts: float | None) -> tuple[int, ...]:
        """There is no cell count, and unused slots may hold junk: the pack voltage decides."""
        used = fitted(slots, UNUSED)
        for cells in (used[: self.wiring.cells], used) if volts else (used, used[: self.wiring.cells]):
            if cells_fit(cells, volts, SUM_WITHIN_V):
                return cells
        raise _implausible("the cell voltages are impossible, or do not add up to the pack's")

"""Serves the SunSpec map through pymodbus."""

import asyncio
import socket
from collections.abc import Callable

from pymodbus.constants import ExcCodes
from pymodbus.pdu import ExceptionResponse, ModbusPDU
from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from gateway.control.profile import Profile
from gateway.outputs.modbus import battery, sunspec
from gateway.outputs.modbus.settings import ModbusSettings
from gateway.outputs.serving import ServerOutput

READ_FUNCTIONS = (3, 4)  # holding and input registers: the same map
UNITS = (sunspec.UNIT, 0, 255)  # on TCP, the last two mean "the device at this address"
_EVERY_UNIT = 0  # to pymodbus


def _only_our_units(is_reply: bool, pdu: ModbusPDU) -> ModbusPDU:
    """Or a client that tries every unit would find a battery at each."""
    if not is_reply or pdu.dev_id in UNITS:
        return pdu
    return ExceptionResponse(pdu.function_code, ExcCodes.GATEWAY_NO_RESPONSE, pdu.dev_id, pdu.transaction_id)


class ModbusOutput(ServerOutput):
    section = "modbus"
    idle_s = 900.0  # a PLC may poll rarely on a connection that it keeps

    def __init__(self, settings: ModbusSettings, profile: Profile) -> None:
        super().__init__(settings)
        identity = battery.identity(profile, socket.gethostname())
        self._registers = self.on_demand(
            lambda now: sunspec.registers(identity | battery.points(now, profile))
        )

    def protocol_factory(self) -> Callable[[], asyncio.Protocol]:
        block = SimData(sunspec.BASE, values=self._registers(), datatype=DataType.REGISTERS, readonly=True)
        server = ModbusTcpServer(
            SimDevice(_EVERY_UNIT, block, action=self._refresh), trace_pdu=_only_our_units
        )
        # Left alone, pymodbus would also acknowledge file writes and diagnostic commands.
        server.decoder.pdu_table = {code: server.decoder.pdu_table[code] for code in READ_FUNCTIONS}
        return server.callback_new_connection

    async def _refresh(
        self, _function: int, _start: int, _address: int, _count: int, registers: list[int], _written: object
    ) -> None:
        """pymodbus calls this before each read, so one reply never mixes two snapshots."""
        fresh = self._registers()
        registers[: len(fresh)] = fresh

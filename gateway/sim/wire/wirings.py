"""Every way of wiring a stack that can be simulated, by name."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import NamedTuple

from gateway.model import Reading
from gateway.sim.port import PackBridge, PackPort, Port
from gateway.sim.wire import pylontech
from gateway.sim.wire.daly import DalyPacks
from gateway.sim.wire.eg4.lifepower import REVOV, LifepowerPacks
from gateway.sim.wire.eg4.ll import Eg4LlMasterLinkBus, Eg4LlPacks
from gateway.sim.wire.jbd.classic import JbdPacks
from gateway.sim.wire.jbd.up import JbdUpPacks
from gateway.sim.wire.jk import JkMasterLinkBus, JkPacks
from gateway.sim.wire.line import NO_FAULTS, Faults
from gateway.sim.wire.pace import over_ascii as pace
from gateway.sim.wire.pace.over_ascii import PaceLinkBus, PaceMasterLinkBus, PaceRs232
from gateway.sim.wire.pace.over_modbus import PaceModbus
from gateway.sim.wire.packs import Packs
from gateway.sim.wire.pylontech import PylontechStack
from gateway.sim.wire.seplos.v2 import SeplosV2Bus, SeplosV2InverterPort, SeplosV2MasterBus
from gateway.sim.wire.seplos.v3 import SeplosV3Linked, SeplosV3Pack

_Device = Callable[[Mapping[int, Reading]], Packs]


class Socket(NamedTuple):
    """Where one adapter is plugged in."""

    device: _Device
    baud: int
    turnaround_s: float


class Wiring(NamedTuple):
    protocol: str
    addresses: Sequence[int]  # of the largest stack; a smaller one has the first of them
    sockets: tuple[Socket, ...]
    summary: str
    fewest: int = 1
    capacities_ah: tuple[float, ...] = ()  # of successive packs, where the wiring is about a mixture

    @contextmanager
    def plugged(
        self,
        packs: Mapping[int, Reading],
        faults: Faults = NO_FAULTS,
        *,
        baud: int | None = None,
        tcp_port: int | None = None,
    ) -> Iterator[list[Port]]:
        """A pty for each socket; or bridges, from `tcp_port` upward (0: on any free ports)."""
        with ExitStack() as stack:
            ports: list[Port] = []
            for index, socket in enumerate(self.sockets):
                line = socket.device(packs), baud or socket.baud, socket.turnaround_s, faults
                port = (
                    PackPort(*line) if tcp_port is None else PackBridge(*line, tcp_port and tcp_port + index)
                )
                ports.append(stack.enter_context(port))
            yield ports

    def buses(self, ports: Sequence[Port]) -> list[dict[str, str | int]]:
        """The [[bus]] tables that read these ports."""
        return [{"port": port.path, "protocol": self.protocol, "baud": port.baud} for port in ports]


def _seplos(device: _Device) -> tuple[Socket]:
    return (Socket(device, 19200, 0.02),)


def _inverter_port(*, chained: bool) -> tuple[Socket]:
    return (
        Socket(partial(SeplosV2InverterPort, chained=chained), 9600, SeplosV2InverterPort.frame_gap_s + 0.02),
    )


def _pylontech(models: Sequence[pylontech.Model], baud: int = 115200) -> tuple[Socket]:
    return (Socket(partial(PylontechStack, models=models), baud, 0.075),)


def _pace(device: _Device) -> tuple[Socket]:
    return (Socket(device, 9600, 0.06),)


_V2, _MODULES, _PACE = range(16), range(2, 18), range(1, 16)

# The first wiring of each protocol bears its name, and is the one to prefer.
# fmt: off
WIRINGS = {
    "seplos-v2": Wiring("seplos-v2", _V2, _seplos(SeplosV2Bus),
        "Pack bus, no master"),
    "seplos-v2-old": Wiring("seplos-v2", _V2, _seplos(partial(SeplosV2Bus, summary=False)),
        "The same, with firmware that has no short summary"),
    "seplos-v2-chained": Wiring("seplos-v2", _V2, _inverter_port(chained=True),
        "A master; the CAN sockets of all packs chained"),
    "seplos-v2-totals": Wiring("seplos-v2", _V2, _inverter_port(chained=False),
        "A master; only its CAN socket, with the stack's totals"),
    "seplos-v2-listen": Wiring("seplos-v2", _V2, _seplos(SeplosV2MasterBus),
        "A master polling the pack bus; it cannot be seen there", fewest=2),
    "seplos-v2-both": Wiring("seplos-v2", _V2, _inverter_port(chained=False) + _seplos(SeplosV2MasterBus),
        "A master's CAN socket and its pack bus: two adapters", fewest=2),
    "seplos-v3": Wiring("seplos-v3", range(1), (Socket(SeplosV3Pack, 19200, 0.02),),
        "One pack alone, at address 0"),
    "seplos-v3-linked": Wiring("seplos-v3", range(1, 17), (Socket(SeplosV3Linked, 19200, 0.006),),
        "Linked packs, whose master polls and sends unasked"),
    "pylontech": Wiring("pylontech", _MODULES, _pylontech(pylontech.NEW),
        "A US2000C, US3000C or US5000 master"),
    "pylontech-old": Wiring("pylontech", _MODULES, _pylontech(pylontech.OLD),
        "A US2000B Plus or US3000 master"),
    "pylontech-mixed": Wiring("pylontech", _MODULES, _pylontech(pylontech.NEW),
        "74 Ah and 50 Ah modules in turn, under a US3000C", capacities_ah=(74, 50)),
    "pylontech-group": Wiring("pylontech", range(0x12, 0x20), _pylontech(pylontech.NEW),
        "A master whose DIP 2 has moved it to address 18"),
    "pylontech-clone": Wiring("pylontech", range(2, 3), _pylontech([pylontech.PACE_CLONE], 9600),
        "A PACE board in its Pylon mode"),
    "pace": Wiring("pace", _PACE, _pace(PaceRs232),
        "RS232 port of the master"),
    "pace-long": Wiring("pace", _PACE, _pace(partial(PaceRs232, layout=pace.LONG_TAILS)),
        "The same, with the longer blocks of newer firmware"),
    "pace-clone": Wiring("pace", _PACE, _pace(partial(PaceRs232, layout=pace.PLAIN, clone=True)),
        "The same, with a clone that must be asked pack by pack"),
    "pace-alone": Wiring("pace", range(1), _pace(PaceRs232),
        "RS232 port of one pack on DIP 0"),
    "pace-link": Wiring("pace", range(2, 16), _pace(PaceLinkBus),
        "Link bus, no pack on DIP 1"),
    "pace-listen": Wiring("pace", _PACE, _pace(PaceMasterLinkBus),
        "A master polling the link bus; it cannot be seen there", fewest=2),
    "pace-modbus": Wiring("pace-modbus", _PACE, _pace(PaceModbus),
        "Inverter ports of all packs in parallel"),
    "pace-modbus-split": Wiring("pace-modbus", _PACE, _pace(partial(PaceModbus, reserved=False)),
        "The same, with firmware that refuses reserved registers"),
    "jk": Wiring("jk", range(16), (Socket(JkPacks, 115200, 0.03),),
        "RS485-1 sockets of all packs in parallel"),
    "jk-link": Wiring("jk", range(1, 16), (Socket(JkPacks, 115200, 0.03),),
        "RS485-2, no pack on DIP 0"),
    "jk-listen": Wiring("jk", range(16), (Socket(JkMasterLinkBus, 115200, 0.03),),
        "RS485-2, whose master on DIP 0 polls and sends unasked"),
    "jbd-up": Wiring("jbd-up", range(16), (Socket(JbdUpPacks, 9600, 0.2),),
        "RS485-1 sockets of all packs in parallel"),
    "jbd-up-relayed": Wiring("jbd-up", range(1, 16), (Socket(partial(JbdUpPacks, relayed=True), 9600, 0.2),),
        "RS485-1 of a master, which answers for its slaves"),
    "eg4-ll": Wiring("eg4-ll", range(2, 18), (Socket(Eg4LlPacks, 9600, 0.01),),
        "RS485 sockets, no pack on address 1"),
    "eg4-ll-link": Wiring("eg4-ll", range(2, 18), (Socket(partial(Eg4LlPacks, link_bus=True), 19200, 0.002),),
        "Battery-Comm pair, no pack on address 1"),
    "eg4-ll-listen": Wiring("eg4-ll", range(1, 17), (Socket(Eg4LlMasterLinkBus, 19200, 0.002),),
        "A master polling the Battery-Comm pair; it cannot be seen there", fewest=2),
    "eg4-lifepower": Wiring("eg4-lifepower", range(1, 16), (Socket(LifepowerPacks, 9600, 0.1),),
        "Chained RS485 sockets, no pack on DIP 0"),
    "eg4-lifepower-7c": Wiring("eg4-lifepower", range(1, 16),
        (Socket(partial(LifepowerPacks, start=REVOV), 9600, 0.1),),
        "The same, with Revov's start byte"),
    "jbd": Wiring("jbd", range(1), (Socket(JbdPacks, 9600, 0.05),),
        "One board without an address"),
    "jbd-addressed": Wiring("jbd", range(16), (Socket(partial(JbdPacks, addressed=True), 9600, 0.05),),
        "Rack packs, their sockets by the LEDs in parallel"),
    "daly": Wiring("daly", range(1, 17), (Socket(DalyPacks, 9600, 0.04),),
        "A and B of all boards in parallel"),
    "daly-old": Wiring("daly", range(1, 17), (Socket(partial(DalyPacks, old=True), 9600, 0.04),),
        "The same, with the other sign and spare frames"),
}
# fmt: on

"""Finds out what is on a line: by listening first, and by asking only if nobody else is."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from typing import NamedTuple

from gateway.bus.clock import monotonic
from gateway.bus.exchange import Asker, BusyLineError
from gateway.bus.line import Line, open_line
from gateway.bus.listening import LISTEN_S, LONGEST_ROUND_S, Doubt, Overheard
from gateway.bus.symptoms import (
    ALIKE_TO_BE_A_MAKE,
    MASTER,
    NOISE,
    TURNAROUND_BYTES,
    Failures,
    Symptom,
    most_telling,
    unasked,
)
from gateway.bus.target import FAILURES_TO_GIVE_UP
from gateway.model import Reading
from gateway.packs import driver_class
from gateway.packs.driver import Driver, FrameError, Query, Wiring
from gateway.packs.ydt1363 import AsciiSplitter
from gateway.port import Port

BAUD_RATES = (19200, 9600, 115200)
PATIENT_TIMEOUT_S = 0.5
LIKELY = 4  # after so many silent addresses in a row, a pack is not expected
BETWEEN_PROTOCOLS_S = 0.2  # two requests run together can hold a third make's frame
#: A make comes before those that it can imitate, or for whose writes its own reads could be taken.
ORDER = (
    *("seplos-v2", "seplos-v3", "jk", "jbd-up", "pylontech", "pace", "pace-modbus"),
    *("eg4-ll", "eg4-lifepower", "daly", "jbd"),
)
JK_ADVICE = "On a JK, set UART1 to 001 in its app, and scan again"


class NothingFoundError(Exception):
    """Says what the line did instead, and what to try."""


class Finding(NamedTuple):
    driver: Driver
    packs: dict[int, Reading]  # by address; a master's totals are among them
    overheard: bool


def _drivers() -> Iterator[Driver]:
    """One for each protocol at each of its baud rates."""
    return (kind(Wiring(baud)) for kind in map(driver_class, ORDER) for baud in kind.baud_rates)


def _timeout_s(driver: Driver, *, patient: bool = True) -> float:
    return max(driver.latency_s, min(driver.timeout_s, PATIENT_TIMEOUT_S) * patient)


def _merge(packs: dict[int, Reading], readings: Iterable[Reading]) -> None:
    for reading in readings:
        packs[reading.address] = packs.get(reading.address, reading).updated(reading)


def _measured(packs: dict[int, Reading]) -> dict[int, Reading]:
    return {
        address: pack
        for address, pack in sorted(packs.items())
        if pack.current_a is not None or pack.voltage_v
    }


def _check_make(driver: Driver) -> None:
    if driver.unsupported:
        advice = f". {JK_ADVICE}" if "JK" in driver.unsupported.upper() else ""
        raise NothingFoundError(f"{Symptom('unsupported', driver.unsupported)}{advice}")


class Scan:
    """Until a reply has confirmed the make, only each plan's opening query is sent: a read to every make."""

    def __init__(self, port: Port, progress: Callable[[str], None]) -> None:
        self._port = port
        self._progress = progress
        self._is_bridge = port.is_bridge
        self._doubt = Doubt()
        self._failures = Failures()  # of the protocol and baud rate being tried
        self._free_s = 0.0  # for the next of them

    async def run(self) -> Finding:
        """Raises NothingFoundError, or PortError."""
        with suppress(BusyLineError):
            return await self._listen() or await self._search()
        if finding := await self._listen():
            return finding
        raise NothingFoundError(f"{MASTER}. It talks only now and then; unplug it from this line")

    async def _listen(self) -> Finding | None:
        """None only if the line is free."""
        noisy = False
        for baud in BAUD_RATES[:1] if self._is_bridge else BAUD_RATES:
            self._progress("Listening" + ("" if self._is_bridge else f" at {baud} baud"))
            async with open_line(self._port, baud, AsciiSplitter()) as line:
                traffic = unasked(await line.listen(LISTEN_S))
                if traffic == MASTER:
                    return await self._overhear(line, None if self._is_bridge else baud)
                noisy |= traffic == NOISE
        if noisy:
            raise NothingFoundError(
                f"{NOISE}. It comes unasked and holds no frame at 9600, 19200 or 115200 baud, so nothing "
                "was sent; unplug whatever else is on the line"
            )
        return None

    async def _overhear(self, line: Line, baud: int | None) -> Finding:
        self._progress("Another device is polling, so nothing will be sent; listening to it")
        kinds = map(driver_class, ORDER)
        ears = [
            (driver := kind(Wiring(baud)), driver.splitter(), Overheard(), dict[int, Reading]())
            for kind in kinds
        ]
        started_s, raw = monotonic(), bytes(line.raw)
        while True:
            for driver, splitter, overheard, packs in ears:
                for frame in splitter.feed(raw):
                    with suppress(FrameError):
                        readings = driver.overhear(frame)
                        overheard.note(readings, monotonic())
                        _merge(packs, readings)
            driver, _, overheard, packs = max(ears, key=lambda ear: len(_measured(ear[3])))
            elapsed_s = monotonic() - started_s
            if elapsed_s > (3 if overheard.round_ended else LONGEST_ROUND_S if overheard.any_pack else 6):
                break
            raw = await line.listen(0.25)
        for ear in ears:
            _check_make(ear[0])
        if not overheard.any_pack:
            raise NothingFoundError(
                f"{MASTER}, and no pack's values can be heard. If it is "
                "a pack (Seplos: DIP 5-8 set; PACE: DIP 1; JBD: RS485-2), use another socket or change its "
                "DIP switches; if it is an inverter, unplug it from this line. docs/wiring.md has the choices"
            )
        return Finding(driver, _measured(packs), overheard=True)

    async def _search(self) -> Finding:
        drivers = [d for d in _drivers() if not self._is_bridge or d.baud == d.baud_rates[0]]
        symptoms: list[Symptom] = []
        for thorough in (False, True):
            for driver in drivers:
                if not (addresses := driver.probes(thorough=thorough)):
                    continue
                if finding := await self._try(driver, addresses, thorough=thorough):
                    return finding
                symptoms.append(self._failures.symptom)
        # A probe that a pack merely declines says less about it than a reply that cannot be read.
        symptoms.sort(key=lambda symptom: symptom.detail.startswith("the pack answered"))
        raise NothingFoundError(str(most_telling(symptoms)))

    async def _try(self, driver: Driver, addresses: Iterable[int], *, thorough: bool) -> Finding | None:
        at = "" if self._is_bridge else f" at {driver.baud} baud"
        self._progress(f"Trying {driver.name}{at}{', other addresses' if thorough else ''}")
        async with open_line(self._port, driver.baud, driver.splitter()) as line:
            asker = Asker(line, driver, doubt=self._doubt)
            self._failures.clear()
            await asker.idle(self._free_s)
            for tried, address in enumerate(addresses):
                if await self._open(line, asker, driver, address, patient=not thorough and tried < LIKELY):
                    break
            else:
                self._free_s = line.last_byte_s + BETWEEN_PROTOCOLS_S  # a request's timeout is longer
                return None
        self._progress(f"A pack answers as {driver.name}{at}")
        return await self._list_packs(driver)

    async def _open(
        self, line: Line, asker: Asker, driver: Driver, address: int, *, patient: bool = True
    ) -> list[Reading]:
        """Asks again if a frame came back: the reply may have been damaged, or the plan changed."""
        timeout_s = _timeout_s(driver, patient=patient)
        for attempt in range(ALIKE_TO_BE_A_MAKE):
            request = driver.plan(address, frozenset()).vital[0].request
            try:
                return (await asker.ask(request, timeout_s, driver.decode)).value
            except (FrameError, TimeoutError) as error:
                self._failures.add(request, bytes(line.raw), error)
                was_framed = isinstance(error, FrameError) and error.kind not in (
                    "echo",
                    "no-frame",
                    "mismatch",
                )
                came_bytes = len(line.raw.replace(request, b"", 1))
                may_be_a_make = self._failures.needs_more and came_bytes > TURNAROUND_BYTES
                if not may_be_a_make:  # that must be asked in the same form
                    driver.unanswered(request)
                if not (may_be_a_make or (was_framed and not attempt)):
                    break
        return []

    async def _list_packs(self, driver: Driver) -> Finding:
        if self._is_bridge:
            driver = await self._behind_bridge(driver)
        packs: dict[int, Reading] = {}
        async with open_line(self._port, driver.baud, driver.splitter()) as line:
            asker, silent_in_a_row = Asker(line, driver, doubt=self._doubt), 0
            for address in _twice_where_likely(driver, packs):
                if driver.chain_starts and silent_in_a_row >= LIKELY and address not in driver.chain_starts:
                    continue
                readings = await self._open(line, asker, driver, address, patient=silent_in_a_row < LIKELY)
                silent_in_a_row = 0 if readings else silent_in_a_row + 1
                if readings and (not _measured(packs) or readings[0].whole_stack):
                    readings += await self._identify(asker, driver, address)
                elif readings:
                    readings += await self._count_cells(asker, driver, address)
                if news := sorted({r.address for r in readings if not r.whole_stack} - set(packs)):
                    self._progress(f"  found address {', '.join(map(str, news))}")
                _merge(packs, readings)
                if readings and address == driver.group_address and driver.group_answers_for_all:
                    break
        if not packs:
            raise NothingFoundError(
                "a pack answered once, and not again. Check the cable, and scan once more"
            )
        return Finding(driver, _measured(packs), overheard=False)

    async def _behind_bridge(self, driver: Driver) -> Driver:
        """A master's totals reveal a port whose baud rate, and so whose pace, is not the usual one."""
        for other in _drivers():
            if other.name == driver.name and other.group_address != driver.group_address:
                async with open_line(self._port, other.baud, other.splitter()) as line:
                    asker = Asker(line, other)
                    if await self._open(line, asker, other, other.group_address or 0):
                        return other
        return driver

    @staticmethod
    async def _count_cells(asker: Asker, driver: Driver, address: int) -> list[Reading]:
        """Where the opening query does not show them: packs of different counts cannot share a stack."""
        opening = driver.plan(address, frozenset()).vital[0]
        readings: list[Reading] = []
        for query in driver.plan(address, {opening.name}).vital[1:]:
            if query.name.startswith(("counts", "cells")):
                with suppress(FrameError, TimeoutError):
                    readings += (await asker.ask(query.request, _timeout_s(driver), driver.decode)).value
        return readings

    @staticmethod
    async def _identify(asker: Asker, driver: Driver, address: int) -> list[Reading]:
        """The model, cells and capacity, to choose a profile by. The make is confirmed by now."""
        opening = driver.plan(address, frozenset()).vital[0]
        plan = driver.plan(address, {opening.name})
        named: Iterable[Query] = (query for query in plan.once if query.name == "identity")
        readings: list[Reading] = []
        for query in (*filter(None, [plan.shortcut]), *plan.vital[1:], *plan.detail, *named, opening):
            for _ in range(FAILURES_TO_GIVE_UP if query.decisive else 1):
                with suppress(FrameError, TimeoutError):
                    readings += (await asker.ask(query.request, _timeout_s(driver), driver.decode)).value
                    break
        _check_make(driver)
        return readings


def _twice_where_likely(driver: Driver, packs: dict[int, Reading]) -> Iterator[int]:
    """Every address; a silent one again if it follows a pack, so that one lost reply hides nothing."""
    for address in (*filter(None, [driver.group_address]), *driver.addresses):
        yield address
        if address not in packs and (
            address - 1 in packs or address in (driver.group_address, driver.addresses[0])
        ):
            yield address

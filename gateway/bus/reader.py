"""Keeps one bus read for ever: opens the line, listens first, polls if the line is free."""

import asyncio
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Literal

from gateway.bus.clock import monotonic
from gateway.bus.exchange import Asker, BusyLineError
from gateway.bus.line import Line, open_line
from gateway.bus.listening import LISTEN_S, Overheard
from gateway.bus.scheduler import Outcome, Scheduler
from gateway.bus.settings import BusSettings
from gateway.bus.symptoms import MASTER, NOISE, TURNAROUND_BYTES, Failures, Symptom, unasked
from gateway.bus.target import Turn
from gateway.logs import log
from gateway.model import BusHealth, Exchange, Notice, Reading, Rejection, Source
from gateway.packs.driver import Driver, FrameError, RefusalError
from gateway.packs.passwords import concealed
from gateway.port import Port, PortError, PortInUseError

REOPEN_AFTER_S = 1.0
MASTER_GONE_AFTER_S = 6.0
SILENT_AFTER_S = 5.0
JUDGE_AFTER_S = 20.0  # at the latest, however few frames there are to go by
REOPEN_SILENT_BRIDGE_S, REOPEN_SILENT_PORT_S = 15.0, 120.0  # a hung one never says that it has gone
SHORT_TIMEOUT_S = 0.12


class BusReader:
    """`deliver` takes each exchange, and returns whether it cut a limit."""

    def __init__(
        self,
        settings: BusSettings,
        label: str,
        driver: Driver,
        deliver: Callable[[Exchange], bool],
        round_ended: Callable[[], None] = lambda: None,
        reject: Callable[[Rejection], None] = lambda _: None,
        port: Port | None = None,
    ) -> None:
        self.settings = settings
        self.label = label
        self._port = port or Port(settings.port, settings.rs485_rts)
        self._driver = driver
        self._deliver = deliver
        self._round_ended = round_ended
        self._reject = reject
        self._failures = Failures()  # since the last good reply
        self._symptom: Symptom | None = None
        self._state: Literal["closed", "starting", "polling", "listening"] = "starting"
        self._problem: Notice | None = None
        self._replies = self._replies_at_open = self._failed_opens = 0
        self._errors: Counter[str] = Counter()
        self._source = Source(label)
        self._heard_s = 0.0
        self._slowest_latency_s: float | None = None
        self.tried_to_open = asyncio.Event()
        #: The address of the pack nearest a limit.
        self.focus: int | None = None
        #: Whether a first round has ended, or the bus has shown that there will be none for now.
        self.settled = False
        self.had_valid_round = False

    @property
    def hidden_master(self) -> int | None:
        """The address of a pack that polls this line and cannot be read on it."""
        return self._driver.hidden_master if self._state == "listening" and self._source.overheard else None

    @property
    def health(self) -> BusHealth:
        errors, round_s = dict(self._errors), self._source.round_s
        port, protocol = self.settings.port, self._driver.name
        return BusHealth(self.label, port, protocol, self._state, self._replies, errors, round_s)

    @property
    def notices(self) -> tuple[Notice, ...]:
        if detail := self._driver.unsupported:
            return (Notice("no_replies", f"{self.settings.port}: {Symptom('unsupported', detail)}"),)
        remark = self._driver.remark and Notice("wiring", f"{self.settings.port}: {self._driver.remark}")
        return tuple(notice for notice in (self._problem, remark) if notice)

    async def run(self) -> None:
        """Raises PortInUseError if the port is taken at the start; survives everything else on the line."""
        while True:
            try:
                async with open_line(self._port, self._driver.baud, self._driver.splitter()) as line:
                    self.tried_to_open.set()
                    await self._read(line)
            except PortError as error:
                if isinstance(error, PortInUseError) and not self.tried_to_open.is_set():
                    raise PortInUseError(f"cannot open {self.settings.port}: {error}") from None
                self.tried_to_open.set()
                self._state = "closed"
                self._failed_opens += 1
                self._report("port_unavailable", str(error))
                self._settle(valid=False)
                await asyncio.sleep(REOPEN_AFTER_S)

    async def _read(self, line: Line) -> None:
        self._state, self._heard_s, self._replies_at_open = "starting", monotonic(), self._replies
        if self._failed_opens:
            log.info(f"{self.settings.port} is open again", failures=self._failed_opens)
            self._problem, self._failed_opens = None, 0
        scheduler: Scheduler | None = None
        while not self._seems_hung():
            await self._listen(line)
            self._state = "polling"
            scheduler = scheduler or Scheduler(self._driver, self.settings.addresses, monotonic())
            try:
                await self._poll(line, scheduler)
            except BusyLineError:
                self._errors["busy"] += 1

    def _seems_hung(self) -> bool:
        patience_s = REOPEN_SILENT_PORT_S
        if self._port.is_bridge:
            # One that was working is reopened before its packs go stale; a search needs longer.
            was_working = self._replies > self._replies_at_open
            pause_s = self._driver.master_round_s if self._source.overheard else 3 * self._source.turn_s
            patience_s = max(SILENT_AFTER_S, pause_s) if was_working else REOPEN_SILENT_BRIDGE_S
        return monotonic() - self._heard_s > patience_s

    async def _listen(self, line: Line) -> None:
        """Use what others ask for, and return only when the line is free for us."""
        overheard, free_at_s = Overheard(monotonic(), self._driver.master_round_s), 0.0
        while True:
            line.clear()
            until_s = monotonic() + LISTEN_S
            while (frame := await line.frame(until_s)) is not None and monotonic() < until_s + LISTEN_S:
                self._overhear(frame, overheard)
            traffic = unasked(bytes(line.raw), baud_is_proven=self._replies > 0)
            if traffic and not overheard.any_pack:
                self._reject(Rejection(monotonic(), self.label, b"", line.recordable, traffic.kind))
            if traffic == MASTER:
                # One stray frame costs one more listen; a master that goes on is given longer.
                free_at_s = monotonic() + (MASTER_GONE_AFTER_S - LISTEN_S if free_at_s else 0)
            if traffic is None and monotonic() >= free_at_s and self.settings.mode != "listen":
                return
            self._state = "listening"
            self._explain_listening(traffic, overheard)
            if not overheard.any_pack:
                self._settle(valid=False)
            if self._seems_hung():
                raise PortError("nothing of use was heard for a long time, so it is being reopened")

    def _overhear(self, frame: bytes, overheard: Overheard) -> None:
        try:
            readings = self._driver.overhear(frame)
        except FrameError as error:
            self._errors[error.kind] += 1
            if overheard.any_pack:  # otherwise the whole listen is kept
                kept = concealed(frame, self._driver.overheard_request)
                self._reject(Rejection(monotonic(), self.label, b"", kept, str(error)))
            return
        if readings:
            overheard.note(readings, monotonic())
            self._source = Source(self.label, overheard=True, round_s=overheard.round_s)
            request = self._driver.overheard_request
            self._hand_over(request, concealed(frame, request), self._driver.believed(readings))
            if overheard.round_ended:
                self._state = "listening"
                self._settle(valid=True)

    def _explain_listening(self, traffic: Symptom | None, overheard: Overheard) -> None:
        if monotonic() - self._heard_s < SILENT_AFTER_S and overheard.any_pack:
            self._problem = None  # a master that hides itself is reported as a missing pack
        elif traffic == MASTER and monotonic() - overheard.latest_s < self._driver.master_round_s:
            self._problem = None  # it is asking for packs that are not there
        elif traffic == MASTER:
            self._heard_s = monotonic()  # the line is alive, if of no use
            advice = f"If the packs do speak {self._driver.name}: {self._driver.master_advice}"
            self._report("foreign_master", f"{MASTER}. `packgate scan` names its protocol. {advice}")
        elif traffic == NOISE:
            self._report("line_noise", f"{NOISE}. It comes unasked, so the gateway stays silent")
        elif self.settings.mode == "listen":
            check = "Check that the master pack is on, and its cable"
            self._report("no_traffic", f'nobody is polling. {check}, or use mode = "auto"')

    async def _poll(self, line: Line, scheduler: Scheduler) -> None:
        asker = Asker(line, self._driver, self._errors)
        while not self._seems_hung():
            await asker.listen_if_in_doubt()  # now, so that the time is not taken for a pack's
            scheduler.focus = self.focus
            turn = scheduler.next_turn(monotonic())
            if scheduler.rounds_ended and not self.had_valid_round:
                self._settle(valid=not (scheduler.starting or self._driver.unsupported))
            if isinstance(turn, Turn):
                await self._take_turn(turn, line, asker, scheduler)
            else:
                await asker.idle(turn)

    async def _take_turn(
        self, turn: Turn, line: Line, asker: Asker, scheduler: Scheduler, *, is_repeat: bool = False
    ) -> None:
        started_s, request = monotonic(), turn.query.request
        try:
            answer = await asker.ask(request, self._timeout_s(patient=turn.patient), self._driver.decode)
        except (FrameError, TimeoutError) as error:
            outcome: Outcome = "refused" if isinstance(error, RefusalError) and error.final else "missed"
            if turn.target.present and turn.query.name in turn.target.answered:
                log.warning(f"{self.settings.port}: a reply was bad or missing", why=str(error) or "silence")
            self._driver.unanswered(request)
            scheduler.record(turn, outcome, started_s, monotonic())
            received = bytes(line.raw)
            if len(received.replace(request, b"", 1)) > TURNAROUND_BYTES or isinstance(error, RefusalError):
                self._reject(Rejection(monotonic(), self.label, request, line.recordable, str(error)))
            if not scheduler.has_packs:
                self._failures.add(request, received, error)
                self._explain_failures()
            return
        self._slowest_latency_s = max(answer.latency_s, 0.999 * (self._slowest_latency_s or 0.0))
        # A placeholder is a sound reply that says "no such pack"; a lone pack may answer in another's stead.
        by_address = turn.opens_visit and turn.target.address != self._driver.group_address
        found = any(not by_address or reading.address == turn.target.address for reading in answer.value)
        scheduler.record(turn, "answered" if found else "missed", started_s, monotonic())
        self._source = Source(self.label, False, *scheduler.pace_s)
        if answer.value:
            self._problem = self._symptom = None
            self._failures.clear()
            believed = self._driver.believed(answer.value)
            if self._hand_over(request, answer.frame, believed) and turn.purpose == "visit":
                scheduler.hurry(turn.target.address)
            if not (believed or is_repeat):
                await self._take_turn(turn, line, asker, scheduler, is_repeat=True)

    def _timeout_s(self, *, patient: bool) -> float:
        full_s = self._driver.timeout_s
        if patient:
            return full_s
        if self._slowest_latency_s is None:
            return full_s / 2
        return min(full_s, max(SHORT_TIMEOUT_S, 3 * self._slowest_latency_s))

    def _explain_failures(self) -> None:
        patience_s = JUDGE_AFTER_S if self._failures.needs_more else SILENT_AFTER_S
        symptom = self._failures.symptom
        is_news = not (self._problem and self._symptom and self._symptom.kind == symptom.kind)
        if is_news and monotonic() - self._heard_s > patience_s:
            advice = "" if symptom.kind == "unsupported" else f"; {self._driver.silence_advice}"
            if self._symptom:  # the notice goes on under the same code, which is no event
                log.warning(f"{self.settings.port}: {symptom}")
            self._report("no_replies", f"{symptom}{advice}. `packgate scan` can help")
            self._symptom = symptom

    def _hand_over(self, request: bytes, reply: bytes, readings: Sequence[Reading]) -> bool:
        self._heard_s = monotonic()
        self._replies += 1
        named = tuple((self.settings.pack_id(reading.address), reading) for reading in readings)
        return self._deliver(Exchange(self._heard_s, self._source, self._driver.name, request, reply, named))

    def _report(self, code: str, text: str) -> None:
        self._problem, self._symptom = Notice(code, f"{self.settings.port}: {text}"), None

    def _settle(self, *, valid: bool) -> None:
        if not self.settled or (valid and not self.had_valid_round):
            self.settled = True
            self.had_valid_round |= valid
            self._round_ended()

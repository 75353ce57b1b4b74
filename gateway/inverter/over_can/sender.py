"""Carries each report over CAN once, frame by frame, and listens in between."""

import threading
from collections.abc import Callable
from contextlib import suppress
from math import inf
from time import monotonic
from typing import NamedTuple

from gateway.inverter.content.dialects import Dialect
from gateway.inverter.content.values import Report
from gateway.inverter.line_signs import LineSigns
from gateway.inverter.over_can.adapter import Adapter, HeardFrame, trouble
from gateway.inverter.over_can.registry import open_adapter
from gateway.inverter.settings import InverterSettings
from gateway.model import InverterHealth, Notice
from gateway.threads import join_within

MAX_AGE_S = 1.5  # of a report whose frames are still sent
LEAVES_WITHIN_S = 0.03  # a frame on a working link
STUCK_S = 0.5
HUNG_S = 5.0
RESTART_AFTER_SILENCE_S = 30.0
_STUCK = {
    "can_unacknowledged": "the inverter is not acknowledging; check that it is on and set to a lithium "
    "battery on CAN, and check the cable, its pins, the terminators and the bit rate",
    "can_bus_off": "the adapter is bus-off; check the bit rate, the terminators and the cable for a "
    "short, then take the interface down and up (with `restart-ms 100` it recovers by itself)",
}


class _Offer(NamedTuple):
    report: Report | None
    is_cut: bool
    at_s: float
    renew: Callable[[], None] | None


class CanSender:
    def __init__(self, settings: InverterSettings, dialect: Dialect) -> None:
        self._settings, self._dialect = settings, dialect
        self._signs = LineSigns(settings.dialect)
        self._adapter: Adapter | None = None
        self._offered = threading.Condition()
        self._offer: _Offer | None = None
        self._closing = False
        self._unsent: list[int] = []
        self._sent_s = self._heard_s = self._started_s = self._cut_s = -inf
        self._untaken_since_s = self._busy_since_s = inf
        self._problem: Notice | None = None
        self._thread = threading.Thread(target=self._run, name="inverter", daemon=True)

    def start(self) -> None:
        self._thread.start()

    def offer(self, report: Report | None, *, is_cut: bool, renew: Callable[[], None] | None = None) -> None:
        with self._offered:
            is_cut = is_cut or bool(self._offer and self._offer.is_cut)
            self._offer = _Offer(report, is_cut, monotonic(), renew)
            self._untaken_since_s = min(self._untaken_since_s, self._offer.at_s)
            self._offered.notify()

    def stop(self, timeout_s: float) -> None:
        with self._offered:
            self._closing = True
            self._offered.notify()
        join_within(timeout_s, [self._thread])

    @property
    def health(self) -> InverterHealth:
        now_s, problem = monotonic(), self._problem
        if not problem and now_s - self._untaken_since_s > HUNG_S:
            problem = Notice("can_down", f"{self._settings.channel}: the adapter hangs; plug it in again")
        return InverterHealth(
            self._settings.dialect,
            link_up=not (self._adapter is None or problem or self._signs.lasts("can_refused", now_s)),
            heard=self._signs.lasts("inverter", now_s),
            notices=(*filter(None, [problem]), *self._signs.notices(now_s)),
        )

    def _run(self) -> None:
        while offer := self._take():
            try:
                self._carry(self._ready_for(offer), offer)
            except Exception as error:  # python-can's back ends agree on no exception
                self._problem = Notice("can_down", trouble(self._settings, error))
                self._close(discard=True)
        self._close(discard=self._problem is not None)

    def _take(self) -> _Offer | None:
        with self._offered:
            self._offered.wait_for(lambda: self._offer or self._closing)
            offer, self._offer, self._untaken_since_s = self._offer, None, inf
        return offer

    def _ready_for(self, offer: _Offer) -> Adapter:
        if self._adapter and (self._adapter.was_replaced or not self._revived(self._adapter, offer)):
            self._close(discard=True)
        if not self._adapter:
            self._adapter, self._started_s = open_adapter(self._settings, self._hear), monotonic()
        return self._adapter

    def _revived(self, adapter: Adapter, offer: _Offer) -> bool:
        """Many adapters show a fault only by silence. False if this one must be reopened."""
        if adapter.read_error:  # it costs no burst, if the adapter can still be opened and written to
            self._problem = Notice("can_down", trouble(self._settings, adapter.read_error))
            return False
        adapter.listen()
        now_s = monotonic()
        if offer.is_cut:
            self._cut_s = now_s
        if adapter.is_refusing:
            self._signs.note("can_refused", now_s)
        if adapter.is_refusing or now_s - max(self._heard_s, self._started_s) > RESTART_AFTER_SILENCE_S:
            self._started_s = now_s
            return adapter.restart()
        if self._heard_s < self._cut_s and now_s - self._heard_s > MAX_AGE_S:
            # The cable may be out, with the limits from before the cut still queued in the adapter.
            self._cut_s = -inf
            adapter.purge()
        return True

    def _close(self, *, discard: bool) -> None:
        adapter, self._adapter, self._busy_since_s = self._adapter, None, inf
        if adapter:
            with suppress(Exception):  # it may be gone already
                if discard:
                    adapter.discard_unsent()
            with suppress(Exception):
                adapter.close()

    def _carry(self, adapter: Adapter, offer: _Offer) -> None:
        dialect = self._dialect
        frames = dialect.burst(offer.report) if offer.report else {}
        if (idle_s := monotonic() - self._sent_s) > LEAVES_WITHIN_S:
            if adapter.busy:
                self._busy_since_s = inf  # discarding it is no sign of delivery
            adapter.discard_unsent()
        if frames and adapter.needs_probing and adapter.busy and idle_s > STUCK_S:
            # The frame that is waited for may have been lost, as in a bus-off. Only another can tell.
            self._send(adapter, dialect.name_id, frames[dialect.name_id])
        hurried = offer.is_cut and not dialect.strict_gap
        self._unsent = self._order(list(frames))
        while self._unsent:
            if not self._await_turn(adapter, 0.0 if hurried else dialect.gap_s, offer):
                break
            can_id = self._unsent.pop(0)
            self._send(adapter, can_id, frames[can_id])
            hurried &= can_id != dialect.limits_id
        adapter.listen()
        if not frames and not adapter.busy and monotonic() - self._started_s > STUCK_S:
            self._problem = None

    def _order(self, ids: list[int]) -> list[int]:
        """The limits keep their place. Next comes what the last burst had no time for, lest it starve."""
        if not ids:
            return []
        head = ids[: ids.index(self._dialect.limits_id) + 1]
        return list(dict.fromkeys([*head, *self._unsent, *ids]))

    def _send(self, adapter: Adapter, can_id: int, data: bytes) -> None:
        adapter.send(can_id, data)
        self._sent_s = monotonic()
        self._busy_since_s = min(self._busy_since_s, self._sent_s)

    def _await_turn(self, adapter: Adapter, gap_s: float, offer: _Offer) -> bool:
        """Until the last frame has left and the gap has passed. False if the offer is superseded or old."""
        wait_s = self._sent_s + gap_s - monotonic()
        while True:
            with self._offered:
                if self._offered.wait_for(lambda: self._offer, max(0.0, wait_s)):
                    return False
            adapter.listen()
            is_busy, now_s = adapter.busy, monotonic()
            if now_s - offer.at_s > MAX_AGE_S:
                if offer.renew:
                    offer.renew()
                return False
            if not is_busy:
                if self._busy_since_s < inf:
                    self._problem, self._busy_since_s = None, inf
                return True
            self._busy_since_s = min(self._busy_since_s, now_s)
            waited_s = now_s - self._busy_since_s
            if waited_s > STUCK_S:
                code = "can_bus_off" if adapter.bus_off else "can_unacknowledged"
                self._problem = Notice(code, f"{self._settings.channel}: {_STUCK[code]}")
                if self._closing:
                    return False
            wait_s = min(max(waited_s, 0.0005), 0.1)

    def _hear(self, frame: HeardFrame) -> None:
        self._heard_s = now_s = monotonic()
        self._signs.can_frame(frame.id, frame.data, now_s, is_local=frame.is_local)

"""Carries each snapshot to the inverter once, from a thread, since CAN adapters can block."""

import threading
from time import monotonic

import can

from gateway.control.profile import Profile
from gateway.inverter import pylontech
from gateway.inverter.settings import InverterSettings
from gateway.model import InverterHealth, Notice, Snapshot

BITRATE = 500_000
FRAME_GAP_S = 0.01
SEND_TIMEOUT_S = 0.05
HEARD_FOR_S = 10.0


class InverterLink:
    """Nothing here repeats a frame: if the control loop stops, so do the limits."""

    def __init__(self, settings: InverterSettings, profile: Profile) -> None:
        self._settings = settings
        self._bus: can.BusABC | None = None
        self._offered = threading.Condition()
        self._offer: tuple[Snapshot, bool] | None = None
        self._closing = False
        self._problem: str | None = None
        self._heard_s = -HEARD_FOR_S
        self._thread = threading.Thread(target=self._run, name="inverter", daemon=True)

    def start(self) -> None:
        self._thread.start()

    def send(self, snapshot: Snapshot, *, is_cut: bool = False) -> None:
        """Never blocks. Replaces whatever has not been sent yet."""
        with self._offered:
            self._offer = (snapshot, is_cut)
            self._offered.notify()

    def stop(self, timeout_s: float) -> None:
        """Finish the burst on offer, then close."""
        with self._offered:
            self._closing = True
            self._offered.notify()
        self._thread.join(timeout_s)

    @property
    def health(self) -> InverterHealth:
        notices = (Notice("can_down", f"{self._settings.channel}: {self._problem}"),) if self._problem else ()
        heard = monotonic() - self._heard_s < HEARD_FOR_S
        return InverterHealth(self._settings.dialect, self._problem is None, heard, notices)

    def _run(self) -> None:
        while True:
            with self._offered:
                self._offered.wait_for(lambda: self._offer or self._closing)
                offer, self._offer = self._offer, None
            if offer is None:
                self._close()
                return
            try:
                self._burst(*offer)
                self._problem = None
            except (can.CanError, OSError, ValueError) as error:
                self._problem = self._problem or str(error)
                self._close()

    def _burst(self, snapshot: Snapshot, hurried: bool) -> None:
        settings = self._settings
        bus = self._bus = self._bus or can.Bus(
            settings.channel, settings.interface, ignore_config=True, bitrate=BITRATE, sleep_after_open=0
        )
        if snapshot.totals and snapshot.limits:
            for frame in pylontech.burst(
                snapshot.totals, snapshot.limits, pack_missing=snapshot.packs_missing > 0
            ):
                bus.send(
                    can.Message(arbitration_id=frame.id, data=frame.data, is_extended_id=False),
                    SEND_TIMEOUT_S,
                )
                hurried &= frame.id != pylontech.LIMITS_ID
                with self._offered:
                    if self._offered.wait_for(lambda: self._offer, 0 if hurried else FRAME_GAP_S):
                        return
        for _ in range(64):
            if bus.recv(0) is None:
                break
            self._heard_s = monotonic()

    def _close(self) -> None:
        bus, self._bus = self._bus, None
        try:
            if bus:
                bus.shutdown()
        except (can.CanError, OSError) as error:
            self._problem = self._problem or str(error)

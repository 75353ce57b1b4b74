"""The inverter as the service sees it, whichever way it is reached."""

from collections.abc import Callable
from typing import Protocol

from gateway.control.profile import Profile
from gateway.inverter.content.make_rules import Reporter
from gateway.inverter.content.values import Report
from gateway.inverter.settings import InverterSettings
from gateway.model import InverterHealth, Snapshot


class Carrier(Protocol):
    """Does its I/O in a thread of its own, since adapters can block."""

    def start(self) -> None: ...

    def offer(self, report: Report | None, *, is_cut: bool, renew: Callable[[], None] | None = None) -> None:
        """A carrier that drops the report as too old calls `renew`."""

    def stop(self, timeout_s: float) -> None: ...

    @property
    def health(self) -> InverterHealth: ...


class InverterLink:
    """Nothing here repeats a limit: if the control loop stops, so do the limits."""

    def __init__(self, settings: InverterSettings, profile: Profile) -> None:
        self._reporter = Reporter(settings, profile)
        self._carrier = _carrier(settings, profile)

    def start(self) -> None:
        self._carrier.start()

    def send(self, snapshot: Snapshot, *, is_cut: bool = False) -> None:
        """Never blocks. Replaces whatever has not been sent yet."""
        self._carrier.offer(self._reporter.report(snapshot), is_cut=is_cut)

    def send_last(self, parting: Callable[[], Snapshot]) -> None:
        """No later snapshot makes up for this one. If it grows old unsent, `parting` is asked once more."""
        report = self._reporter.report(parting())
        self._carrier.offer(report, is_cut=True, renew=lambda: self.send(parting(), is_cut=True))

    def stop(self, timeout_s: float) -> None:
        """Gets the last snapshot out if that can be done in time, then closes."""
        self._carrier.stop(timeout_s)

    @property
    def health(self) -> InverterHealth:
        health = self._carrier.health
        return health._replace(notices=(*health.notices, *self._reporter.notices))


def _carrier(settings: InverterSettings, profile: Profile) -> Carrier:
    if dialect := settings.make.frames:
        from gateway.inverter.over_can.sender import CanSender

        return CanSender(settings, dialect)
    from gateway.inverter.over_rs485.responder import Rs485Responder

    return Rs485Responder(settings, profile)

"""What the service needs from an output."""

from collections.abc import Sequence

from gateway.model import Event, Exchange, Notice, Rejection, Snapshot


class Output:
    """Every method is called on the control loop and must return at once; slow work belongs in a thread."""

    #: What the owner should know about this output's own health.
    notices: tuple[Notice, ...] = ()
    #: Whether remote commands can arrive through it just now.
    takes_commands = False

    def start(self) -> None:
        pass

    def publish(self, snapshot: Snapshot, events: Sequence[Event]) -> None:
        """Each second, and at once when a limit is cut."""

    def record(self, exchange: Exchange) -> None:
        """Each reply from the packs."""

    def record_rejection(self, rejection: Rejection) -> None:
        """Each reply, or stretch of traffic, that could not be used."""

    def stop(self) -> None:
        """Called once, off the loop. May take up to a second."""

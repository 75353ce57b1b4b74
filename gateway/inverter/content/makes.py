"""Every value of `dialect`: which frames that make takes, and how it is stopped safely."""

from typing import Literal, NamedTuple

from gateway.inverter.content import dialects
from gateway.inverter.content.dialects import Dialect

Escalation = Literal["none", "alarm", "silence", "alarm-then-silence"]


class Make(NamedTuple):
    frames: Dialect | None  # None: it asks over RS485
    #: What follows a long time of zero limits with no data, lest a frozen SOC run the stack down.
    escalation: Escalation = "alarm"
    #: The charge voltage when the packs are lost, against the battery's last voltage.
    lost_voltage: Literal["unchanged", "above", "level"] = "unchanged"
    #: It switches off on any protection, so one that stops only one direction is sent as a warning.
    soften_protections: bool = False
    zero_a: float = 0.0  # how it must be told "no current"
    leaks: bool = False  # it goes on charging at a limit of zero, unless the voltage comes down too


_DEYE = Make(dialects.PYLONTECH, lost_voltage="above", soften_protections=True)
_LUXPOWER = Make(dialects.LUXPOWER)
_V2 = Make(dialects.PYLONTECH_V2)
_RS485 = Make(None, soften_protections=True)

MAKES: dict[str, Make] = {
    "pylontech": Make(dialects.PYLONTECH),
    "pylontech-v2": _V2,
    "victron": Make(dialects.VICTRON, "none", leaks=True),
    "sma": Make(dialects.SMA, lost_voltage="above", soften_protections=True),
    "deye": _DEYE,
    "sunsynk": _DEYE,
    "sol-ark": _DEYE._replace(frames=dialects.SOL_ARK),
    "luxpower": _LUXPOWER,
    "eg4": _LUXPOWER,
    "growatt": Make(dialects.GROWATT, "silence"),
    "growatt-spf": Make(dialects.PYLONTECH, "silence"),
    "solis": _V2,
    "goodwe": _V2,
    "studer": _V2,
    "schneider": _V2,
    "sofar": Make(dialects.PYLONTECH, "alarm-then-silence", lost_voltage="level", zero_a=0.1),
    "pylontech-rs485": _RS485,
    "voltronic": _RS485,
    "mpp-solar": _RS485,
    "srne": _RS485,
    "easun": _RS485,
}

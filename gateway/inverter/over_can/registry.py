"""Which kind of adapter serves an `interface`."""

from gateway.inverter.over_can.adapter import Adapter, Hear
from gateway.inverter.over_can.slcan import Slcan
from gateway.inverter.settings import InverterSettings


def open_adapter(settings: InverterSettings, hear: Hear) -> Adapter:
    if settings.interface == "slcan":  # no need to load python-can
        return Slcan(settings, hear)
    from gateway.inverter.over_can.python_can import PythonCan, SocketCan

    return (SocketCan if settings.interface == "socketcan" else PythonCan)(settings, hear)

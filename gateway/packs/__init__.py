"""Pack protocols: bytes in, readings out. No I/O and no clock."""

from importlib import import_module

from gateway.packs.driver import Driver

# Imported on demand, so that an ASCII stack does not pay for pymodbus.
PROTOCOLS = {
    "seplos-v2": "seplos_v2.SeplosV2",
    "seplos-v3": "seplos_v3.SeplosV3",
    "pylontech": "pylontech.Pylontech",
    "pace": "pace.Pace",
    "pace-modbus": "pace_modbus.PaceModbus",
}


def driver_class(protocol: str) -> type[Driver]:
    module, name = PROTOCOLS[protocol].split(".")
    found: type[Driver] = getattr(import_module(f"{__name__}.{module}"), name)
    return found

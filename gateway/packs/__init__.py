"""Pack protocols: bytes in, readings out. No I/O and no clock."""

from importlib import import_module

from gateway.packs.driver import Driver

# Imported on demand, so that an ASCII stack does not pay for pymodbus.
PROTOCOLS = {
    "seplos-v2": "seplos.v2.SeplosV2",
    "seplos-v3": "seplos.v3.SeplosV3",
    "pylontech": "pylontech.protocol.Pylontech",
    "pace": "pace.over_ascii.Pace",
    "pace-modbus": "pace.over_modbus.PaceModbus",
    "jk": "jk.protocol.Jk",
    "jbd-up": "jbd.up.JbdUp",
    "eg4-ll": "eg4.ll.Eg4Ll",
    "eg4-lifepower": "eg4.lifepower.Eg4Lifepower",
    "jbd": "jbd.classic.Jbd",
    "daly": "daly.protocol.Daly",
}


def driver_class(protocol: str) -> type[Driver]:
    module, name = PROTOCOLS[protocol].rsplit(".", 1)
    found: type[Driver] = getattr(import_module(f"{__name__}.{module}"), name)
    return found

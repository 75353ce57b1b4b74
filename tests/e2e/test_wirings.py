"""Every wiring from its simulated packs to CAN, on the real process.

These tests mostly wait for slow lines, so each runs several gateways side by side.
"""

import struct
from concurrent.futures import ThreadPoolExecutor
from itertools import cycle

import pytest

from gateway.sim.healthy import healthy
from gateway.sim.wire.line import NO_FAULTS, Faults
from gateway.sim.wire.wirings import WIRINGS
from tests.support.bench import cells
from tests.support.patience import WITH_A_MASTER, patched
from tests.support.rig import PACKGATE, Rig, wait_for

# Profile, cells and capacity: by wiring, or else by its protocol. Each allows 0.5C.
PACKS = {
    "seplos-v2": ("seplos-polo", 16, 100),
    "seplos-v3": ("generic-lfp-16s", 16, 150),
    "pylontech": ("pylontech-us5000", 15, 100),
    "pylontech-old": ("pylontech-us3000", 15, 74),
    "pylontech-mixed": ("pylontech-us3000c", 15, None),
    "pylontech-group": ("pylontech-us2000c", 15, 50),
    "pylontech-clone": ("generic-lfp-16s", 16, 120),
    "pace": ("superpack-100", 16, 100),
    "pace-modbus": ("superpack-100", 16, 100),
    "pace-modbus-split": ("generic-lfp-15s", 15, 80),
    "jk": ("generic-lfp-16s", 16, 200),
    "jbd-up": ("eco-worthy-100", 16, 100),
    "eg4-ll": ("eg4-ll", 16, 100),
    "eg4-lifepower": ("generic-lfp-16s", 16, 100),
    "jbd": ("generic-lfp-16s", 16, 100),
    "daly": ("generic-lfp-16s", 16, 120),
}
HIDDEN_MASTER = ("seplos-v2-listen", "pace-listen", "eg4-ll-listen")


class Site:
    """A gateway on one wiring, whose packs each give 0.1C."""

    def __init__(self, rig, name, count=None, *, faults=NO_FAULTS, tcp_port=None, **stack):
        wiring = WIRINGS[name]
        profile, self.cell_count, capacity_ah = PACKS.get(name) or PACKS[wiring.protocol]
        sizes = zip(wiring.addresses[:count], cycle(wiring.capacities_ah or [capacity_ah]), strict=False)
        self.name = name
        self.packs = {
            address: healthy(address, cells=self.cell_count, capacity_ah=ah, current_a=-ah / 10)
            for address, ah in sizes
        }
        folder = rig.folder / f"{name}-{len(list(rig.folder.iterdir()))}"
        folder.mkdir()
        self.rig = Rig(folder, rig.stack)
        self.ports = rig.stack.enter_context(wiring.plugged(self.packs, faults, tcp_port=tcp_port))
        self.with_master = [port for port in self.ports if hasattr(port.device, "round")]
        command = patched(WITH_A_MASTER) if self.with_master else PACKGATE
        self.rig.run(command=command, stack={"profile": profile} | stack, bus=wiring.buses(self.ports))

    def shows(self, packs=None):
        """Waits until CAN describes exactly these packs; all, if none are named."""
        packs = list(self.packs.values() if packs is None else packs)
        capacity_ah, latest = sum(pack.full_ah for pack in packs), self.rig.can.latest
        self.rig.told(charge_a=capacity_ah / 2, discharge_a=capacity_ah / 2)
        measured = struct.pack("<hhh", 330 * self.cell_count, -capacity_ah, 220)
        wait_for(lambda: (latest.get(0x356), latest[0x359][4]) == (measured, len(packs)))
        assert latest[0x355][:2] == b"\x32\x00", self.name

    def says(self, text):
        wait_for(lambda: text in self.rig.log)

    def was_polite(self):
        for port in self.ports:
            assert not port.device.writes, self.name
        for port in self.with_master:
            assert port.line.gateway_bytes == 0, self.name


@pytest.mark.parametrize("half", [slice(18), slice(18, None)], ids=["first half", "second half"])
def test_every_wiring_reaches_can_at_its_largest(rig, half):
    names = list(WIRINGS)[half]
    sites = [Site(rig, name) for name in names]
    for site in sites:
        visible = list(site.packs.values())[site.name in HIDDEN_MASTER :]
        site.shows(visible)
        site.full = visible[len(visible) > 1].address
        high = cells(3605, site.cell_count)
        site.packs[site.full] = site.packs[site.full]._replace(
            cell_voltages_mv=high, voltage_v=sum(high) / 1000
        )
    for site in sites:
        wait_for(lambda can=site.rig.can: (told := can.told).charge_a == 0 and told.discharge_a > 0)
        site.was_polite()
        site.says("not every pack can be seen" if site.name == "seplos-v2-totals" else f"(pack {site.full}")
        assert ("the stack is incomplete" in site.rig.log) == (site.name in HIDDEN_MASTER), site.name


def test_every_protocol_works_through_an_untidy_bridge(rig):
    faults = Faults(echo=True, stray_bytes=True, corrupt=0.04, missing=0.04)
    names = ("seplos-v2", "seplos-v3-linked", "pylontech", "pace", "pace-modbus")
    for site in [Site(rig, name, 3, faults=faults, tcp_port=0) for name in names]:
        site.shows()
        site.was_polite()


def test_packs_leave_and_return(rig):
    """The middle one, so that a gap remains: a placeholder, an error code or silence."""
    names = ("seplos-v3-linked", "pylontech", "pace", "pace-modbus")
    sites, gone = [Site(rig, name, 3, stale_after_s=5) for name in names], []
    for site in sites:
        site.shows()
        gone.append(site.packs.pop(sorted(site.packs)[1]))
    for site, pack in zip(sites, gone, strict=True):
        site.shows()
        site.says(f"pack {pack.address}: it has stopped answering")
        site.packs[pack.address] = pack
    for site in sites:
        site.shows()


def test_two_buses_of_different_makes_are_one_stack(rig):
    small = {address: healthy(address, current_a=10) for address in (0, 1)}
    large = {address: healthy(address, capacity_ah=200, current_a=20) for address in (1, 2)}
    buses = []
    for name, packs in (("seplos-v2", small), ("daly-old", large)):
        [bus] = WIRINGS[name].buses(rig.stack.enter_context(WIRINGS[name].plugged(packs)))
        buses.append(bus | {"name": name})
    rig.run(stack={"profile": "generic-lfp-16s"}, bus=buses)
    rig.told(charge_a=300, discharge_a=300)
    wait_for(lambda: rig.can.latest.get(0x356, b"")[2:4] == struct.pack("<h", 600))
    large[1] = large[1]._replace(cell_voltages_mv=cells(2890))
    rig.told(charge_a=300, discharge_a=0)


def cell(millivolts):
    return {"cell_voltages_mv": cells(millivolts, 15)}


def module(volts):
    """With cells that no row of their own objects to, as far as the voltage allows."""
    return {"cell_voltages_mv": (min(3460, round(volts * 1000 / 15)),) * 15, "voltage_v": volts}


def sensor(celsius):
    return {"cell_temperatures_c": (22, celsius, 22, 22)}


def gauge(soc_pct):
    return {"soc_pct": soc_pct}


# Pylontech's table for one 50 Ah module: each row at its threshold, then at its release, as
# (value, charge A, discharge A). Every step changes a limit, so none can pass by standing still.
# fmt: off
WALKS = (
    (cell, [(3500, 5, 25), (3550, 1, 25), (3600, 0, 25), (3570, 1, 25), (3520, 5, 25), (3470, 25, 25)]),
    (cell, [(3100, 25, 0), (2900, 5, 0), (3000, 25, 0), (3200, 25, 25)]),
    (module, [(51.0, 10, 25), (53.5, 0, 25), (53.0, 10, 25), (50.5, 25, 25)]),
    (module, [(47.0, 25, 0), (44.5, 5, 0), (46.0, 25, 0), (48.5, 25, 25)]),
    (sensor, [(40, 10, 10), (50, 2.5, 0), (45, 10, 10), (35, 25, 25)]),
    (sensor, [(10, 10, 25), (0, 2.5, 5), (-10, 2.5, 0), (-8, 2.5, 5), (2, 10, 25), (12, 25, 25)]),
    (gauge, [(90, 10, 25), (88, 25, 25), (10, 25, 0), (12, 25, 25)]),
)
# fmt: on


def test_the_pylontech_table_is_seen_on_can_row_by_row(rig):
    sites = [Site(rig, "pylontech-old", 1, profile="pylontech-us2000b-plus") for _ in WALKS]

    def walk(site, change, steps):
        site.rig.told(charge_a=25, discharge_a=25)
        for value, charge_a, discharge_a in steps:
            site.packs[2] = healthy(2, cells=15, capacity_ah=50, **change(value))
            site.rig.told(charge_a=charge_a, discharge_a=discharge_a)

    with ThreadPoolExecutor(len(WALKS)) as walkers:
        list(walkers.map(walk, sites, *zip(*WALKS, strict=True)))

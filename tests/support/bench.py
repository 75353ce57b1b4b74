"""The controller in virtual time, fed with readings directly."""

from gateway.control.controller import Controller
from gateway.control.profile import built_in
from gateway.control.settings import ChargingSettings, FailsafeSettings, Policy, StackSettings
from gateway.model import Source
from gateway.sim.healthy import healthy

HOUR_S, DAY_S = 3600, 86400


def policy(profile="seplos-polo", charging=None, failsafe=None, **stack):
    return Policy(
        built_in(profile),
        StackSettings(profile=profile, **stack),
        ChargingSettings(**({"mode": "table"} | (charging or {}))),
        FailsafeSettings(**(failsafe or {})),
    )


class Bench:
    """`packs` is what each address reports; delete an entry to silence it."""

    def __init__(self, count=1, profile="seplos-polo", **settings):
        self.controller = Controller(policy(profile, **settings))
        self.controller.ready = True
        self.packs = {}
        self.now_s = 1000.0
        for address in range(count):
            self.set(address)

    def set(self, address, **values):
        profile = self.controller.policy.profile
        values = {"cells": profile.cells, "capacity_ah": profile.capacity_ah or 100.0} | values
        self.packs[address] = healthy(address, **values)

    def run(self, seconds=1):
        """Reads every pack once a second, and returns the last snapshot."""
        for _ in range(seconds):
            self.now_s += 1
            for address, reading in self.packs.items():
                self.controller.take(str(address), reading, Source(), self.now_s)
            snapshot = self.controller.step(self.now_s)
        return snapshot

    def currents(self, seconds=10):
        """The charge and discharge limits once they have had time to rise."""
        limits = self.run(seconds).limits
        return round(limits.charge_a.value, 3), round(limits.discharge_a.value, 3)


def cells(odd_mv, count=16, rest_mv=3300, number=7):
    """Cell voltages in which one cell stands out."""
    return tuple(odd_mv if index == number else rest_mv for index in range(1, count + 1))


def managed(count=2, profile="seplos-polo", stack=None, **charging):
    return Bench(count, profile, charging={"mode": "managed"} | charging, **(stack or {}))


def set_all(bench, cell_mv=None, **values):
    if cell_mv:
        values["cell_voltages_mv"] = (cell_mv,) * bench.controller.policy.profile.cells
    for address in list(bench.packs):
        bench.set(address, **values)


def after(bench, seconds, step_s=60):
    """Long waits in long steps: nothing may depend on the interval."""
    for _ in range(round(seconds / step_s)):
        bench.now_s += step_s - 1
        snapshot = bench.run()
    return snapshot


def restart(bench):
    before = bench.controller
    bench.controller = Controller(before.policy, memory=before.remember())
    bench.controller.ready = True


def floating(soc_pct=99.0, **charging):
    bench = managed(**charging)
    set_all(bench, 3450, soc_pct=soc_pct, current_a=2.0)
    assert after(bench, 720).phase == "float"
    set_all(bench, 3450, soc_pct=soc_pct)
    return bench


def notices(snapshot):
    return {notice.code: notice for notice in snapshot.notices}

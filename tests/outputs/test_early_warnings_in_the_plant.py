"""A quick part of benchmarks/early_warnings.py: four faults in one stack, and a healthy one."""

from random import Random

from benchmarks.early_warnings import Finding, findings, healthy, stack
from gateway.sim.plant.faults import Fault


def test_each_planted_fault_is_named_and_nothing_else():
    faults = [
        Fault("cable", 5, pack=0),
        Fault("weak_cell", 0.85, pack=1, cell=4),
        Fault("runner", -6, pack=2, cell=11),
        Fault("gauge", 15, pack=2),
    ]
    assert set(findings(stack(Random(1), 3, faults), days=1)) == {
        Finding("current_too_low", "0", ()),
        Finding("cell_weak", "1", (4,)),
        Finding("cell_unbalanced", "2", (11,)),
        Finding("gauge_disagrees", "2", ()),
    }


def test_a_healthy_stack_raises_nothing():
    assert healthy(1, sizes=(3,), days=1) == {}

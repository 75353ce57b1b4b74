"""Profiles that go by the capacity that a pack reports, the examples in config/, and those in the docs."""

import re
from pathlib import Path

import pytest

from gateway.config.loading import load
from gateway.control.profile import Watch, built_in, built_in_names
from tests.support.bench import Bench

ROOT = Path(__file__).parents[2]


@pytest.mark.parametrize("name", built_in_names())
def test_every_profile_has_an_example_that_is_valid(name):
    assert load(ROOT / "config" / f"{name}.toml").policy.profile == built_in(name)


def pack_limits_a(profile, capacities_ah, **values):
    bench = Bench(0, profile)
    for address, capacity_ah in enumerate(capacities_ah):
        bench.set(address, capacity_ah=capacity_ah, design_ah=None, **values)
    return [round(pack.charge_a.value, 2) for pack in bench.run().packs]


@pytest.mark.parametrize("model", ["us2000c", "us3000", "us3000c", "us5000"])
def test_a_mixed_pylontech_stack_is_right_module_by_module(model):
    assert pack_limits_a(f"pylontech-{model}", (100, 74, 50)) == [50, 37, 25]
    assert pack_limits_a(f"pylontech-{model}", (100, 74, 50), cell_temperatures_c=(8,) * 4) == [20, 14.8, 10]


@pytest.mark.parametrize("profile", ["generic-lfp-15s", "generic-lfp-16s"])
def test_a_generic_pack_gets_half_its_capacity_up_to_100_a(profile):
    assert pack_limits_a(profile, (40, 160, 314)) == [20, 80, 100]


def test_15_cells_get_the_same_voltages_per_cell_as_16():
    def per_cell_v(profile):
        volts = [
            *profile.voltage.model_dump().values(),
            profile.force_charge.start_v,
            profile.force_charge.stop_v,
        ]
        volts += [v for row in profile.rows if row.watches == Watch.PACK_V for v in (row.at, row.release)]
        return [v / profile.cells for v in volts]

    expected = per_cell_v(built_in("generic-lfp-16s"))
    assert per_cell_v(built_in("generic-lfp-15s")) == pytest.approx(expected, abs=0.005)


def test_the_profile_in_the_docs_works(tmp_path):
    profile, stack = re.findall(r"```toml\n(.*?)```", (ROOT / "docs/packs.md").read_text(), re.DOTALL)
    (tmp_path / "my-packs.toml").write_text(profile)
    (tmp_path / "packgate.toml").write_text(stack + '[[bus]]\nport = "/dev/ttyUSB0"\n')
    policy = load(tmp_path / "packgate.toml").policy
    assert (policy.profile.stop(Watch.COLDEST_CELL_C), policy.charge_v.value) == (5, 55.6)

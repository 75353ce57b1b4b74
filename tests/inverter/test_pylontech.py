import pytest

from gateway.inverter import pylontech
from gateway.model import Extreme, Limit, Limits, Reason, Totals
from tests.support.recordings import cases


@pytest.mark.parametrize("line", cases("inverter-can", where=lambda line: line["dialect"] == "pylontech"))
def test_real_bursts_are_reproduced_from_their_values(line):
    values, cell = line["expect"], Extreme(3300, "1")
    keys = (
        "charge_current_limit_a",
        "discharge_current_limit_a",
        "charge_voltage_limit_v",
        "discharge_voltage_limit_v",
    )
    soc_pct = values.get("soc_pct", 0)
    limits = Limits(*(Limit(values[key], Reason("", "")) for key in keys), soc_pct)
    stack = Totals(
        *(
            values.get("voltage_v", 0),
            values.get("current_a", 0),
            soc_pct,
            100,
            values.get("module_count", 1),
            15,
        ),
        *(cell, cell, values.get("soh_pct"), None, values.get("temperature_c")),
    )
    sent = [
        f"{frame.id:03X}#{frame.data.hex().upper()}"
        for frame in pylontech.burst(stack, limits, pack_missing=False)
    ]
    assert [frame for frame in sent if frame[:3] in {real[:3] for real in line["frames"]}] == line["frames"]

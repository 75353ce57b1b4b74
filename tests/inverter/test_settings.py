import subprocess
import sys

import pytest
from pydantic import ValidationError

from gateway.control.settings import Policy, StackSettings
from gateway.inverter.settings import InverterSettings
from tests.inverter.stacks import PROFILE
from tests.support.bench import policy


@pytest.mark.parametrize(
    ("written", "dialect"), [("Sol-Ark", "sol-ark"), ("solark", "sol-ark"), ("GoodWe", "goodwe")]
)
def test_a_make_is_taken_as_its_owner_writes_it(written, dialect):
    assert InverterSettings(dialect=written).dialect == dialect


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"dialect": "victrom"}, "did you mean 'victron'"),
        ({"interface": "udp_multicast"}, "reaches no inverter"),
        ({"interface": "socketcam"}, "did you mean 'socketcan'"),
        ({"options": {"interface": "virtual"}}, "cannot be set here"),
        ({"dialect": "voltronic"}, "give the `port`"),
        ({"dialect": "srne", "port": "/dev/ttyUSB1", "channel": "can0"}, "and no `interface`"),
        ({"dialect": "easun", "port": "socket://bridge"}, "socket://host:port"),
        ({"dialect": "growatt", "port": "/dev/ttyUSB1"}, "growatt is a CAN dialect"),
        ({"dc_feed_in": True}, 'only to dialect = "victron"'),
        ({"escalation": "alarms"}, "did you mean 'alarm'"),
        ({"voltage_offset_v": 40}, "less than or equal to 1"),
    ],
)
def test_mistakes_name_their_fix(keys, words):
    with pytest.raises(ValidationError, match=words):
        InverterSettings(**keys)


def test_the_offset_must_keep_the_charge_voltage_inside_the_profile():
    high = policy(charge_voltage_v=56.5)
    assert not list(InverterSettings(voltage_offset_v=0.3).faults(high))
    (fault,) = InverterSettings(voltage_offset_v=0.4).faults(high)
    assert fault.endswith("use -1 to 0.3 V")
    (fault,) = InverterSettings(voltage_offset_v=-0.5).faults(policy(float_voltage_v=51.4))
    assert fault.endswith("use -0.2 to 1 V")


def test_an_sma_is_refused_a_24_volt_battery():
    halved = PROFILE.voltage.model_copy(update={key: volts / 2 for key, volts in PROFILE.voltage})
    small = Policy(PROFILE.model_copy(update={"voltage": halved}), StackSettings(profile="small"))
    assert "41 to 63 V" in next(InverterSettings(dialect="sma").faults(small))
    assert not list(InverterSettings(dialect="victron").faults(small))


def test_python_can_is_not_loaded_before_it_is_needed():
    code = """if True:
        import sys
        from gateway.control.profile import built_in
        from gateway.inverter import diagnosis, link, settings
        settings.InverterSettings(interface="slcan")
        link.InverterLink(settings.InverterSettings(dialect="srne", port="/dev/x"), built_in("seplos-polo"))
        sys.exit("can" in sys.modules)
    """
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0

"""Configurations as people save them, and as they get them wrong."""

import pytest
from click.testing import CliRunner
from hypothesis import given
from hypothesis import strategies as st

from gateway.cli import main
from gateway.config.loading import load
from gateway.config.schema import ConfigError

GOOD = """# Küche, 25 °C
[stack]
profile = "seplos-polo-r"
charge_voltage_v = 55.4
charge_current_a = 40

[[bus]]
port = "/dev/ttyUSB0"
protocol = "seplos-v2"
addresses = [0, 1]
"""


@pytest.fixture
def check(tmp_path):
    def run(content):
        path = tmp_path / "packgate.toml"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return CliRunner().invoke(main, ["check", "--config", str(path)])

    return run


def test_it_shows_the_limits_that_the_file_implies(check):
    result = check(GOOD)
    assert result.exit_code == 0
    assert "charge 55.4 V" in result.stdout and "40 A per pack" in result.stdout
    assert "HV2" in result.stdout and "10.4" in result.stdout


def test_a_current_for_an_example_size_says_so_on_its_own_line(check):
    sized_by_the_pack = '[stack]\nprofile = "pylontech-us3000c"\n{}[[bus]]\nport = "/dev/ttyUSB0"\n'
    assert "Charge      50 A per pack of 100 Ah\n" in check(sized_by_the_pack.format("")).stdout
    assert "Charge      37 A per pack\n" in check(sized_by_the_pack.format("capacity_ah = 74\n")).stdout


@pytest.mark.parametrize(
    "content",
    [
        *(
            GOOD.encode(name)
            for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "cp850")
        ),
        *(GOOD.replace("\n", end) for end in ("\r\n", "\r", "\r\r\n")),
        GOOD.replace("seplos-polo-r", "Seplos-POLO-R").replace("seplos-v2", " SEPLOS-V2"),
        GOOD.replace("55.4", '"55.4"').replace("40", '" 40 "').replace("[0, 1]", '["0", "1"]'),
    ],
    ids=lambda _: "",
)
def test_any_way_of_saving_it_means_the_same(check, content):
    assert check(content).stdout == check(GOOD).stdout


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (
            "charge_current_a",
            "charge_curent_a",
            "stack.charge_curent_a: unknown key; did you mean charge_current_a?",
        ),
        ("55.4", "55,4", "line 4 (charge_voltage_v): a decimal comma"),
        ("55.4", '"55,4"', "stack.charge_voltage_v: write a plain number with a decimal point"),
        ("55.4", "55.4 V", "line 4 (charge_voltage_v): a unit after the number"),
        ('"seplos-polo-r"', "\u201cseplos-polo-r\u201d", "line 3 (profile): curly quotes"),
        ('"seplos-polo-r"', "seplos-polo-r", "line 3 (profile): text without quotes"),
        ("[stack]", "```toml\n[stack]", "line 2: a code fence"),
        ("55.4", "nan", "stack.charge_voltage_v: nan and inf"),
        ("40", "true", "stack.charge_current_a: true and false are no use"),
        ("55.4", "57", "stack.charge_voltage_v: 57 is outside"),
        ("40", "96", "use 0 to 95 A per pack"),
        ("[0, 1]", "[0, 1, 1]", "bus[1].addresses: duplicate address 1"),
        ("[0, 1]", "[0, 16]", "bus[1].addresses: seplos-v2 has 0 to 15, not 16"),
        ("[0, 1]", '[1]\n[[bus]]\nport = "/dev/b"\naddresses = [1]', "bus[2].addresses: duplicate address 1"),
        ("[0, 1]", '[1]\n[[bus]]\nport = "/dev/ttyUSB0"', "bus[2].port: bus[1] has the same port"),
        ("[0, 1]", '[1]\n[inverter]\nchannel = "/dev/ttyUSB0"', "inverter.channel: bus[1] has the same port"),
        ("[0, 1]", '[1]\nstate_dir = "/x"', "it belongs at the top of the file"),
        ("[0, 1]", "[1]\nstale_after_s = 5", "it belongs under [stack]"),
        ("[[bus]]", "[bus]", "double brackets"),
        ("polo-r", "pollo-r", "did you mean 'seplos-polo-r'?"),
        ("/dev/ttyUSB0", "socket://bridge", "socket://host:port"),
        ("40\n", "40\ncharge_current_a = 41\n", "line 6 (charge_current_a): this is given twice"),
        ("# K", "#" * 1_000_000, "over 1 MB"),
    ],
    ids=lambda value: value[:30],
)
def test_a_fault_is_refused_once_with_its_place_and_its_fix(check, old, new, message):
    result = check(GOOD.replace(old, new))
    assert (result.exit_code, result.stdout) == (2, "")
    assert message in result.stderr and result.stderr.count("\n  - ") == 1


def test_all_faults_come_at_once(check):
    broken = GOOD.replace("55.4", "59\nflot_voltage_v = 54\ncapacity_ah = 1,5").replace("[0, 1]", "[1, 1]")
    faults = check(broken).stderr
    assert all(word in faults for word in ("59 is outside", "flot_voltage_v", "decimal comma", "duplicate"))


@pytest.mark.parametrize(
    "line",
    ["password = hunter2", "password = \u201chunter2\u201d", 'pasword = "hunter2"', 'password = ["hunter2"]'],
)
def test_no_message_shows_a_password(check, line):
    result = check(f'{GOOD}[mqtt]\nusername = "me"\n{line}\n')
    assert result.exit_code == 2 and "hunter2" not in result.output


def test_a_value_in_an_unknown_code_page_is_not_guessed(check):
    assert "save the file as UTF-8" in check(GOOD.replace("ttyUSB0", "kühl").encode("cp1252")).stderr


def test_a_profile_of_ones_own_is_found_beside_the_configuration_and_checked(check, tmp_path):
    config = GOOD.replace("seplos-polo-r", "mine.toml")
    (tmp_path / "mine.toml").write_text('extends = "seplos-polo"\ntitle = "Mine"\ncapacity_ah = 280')
    assert "Mine: 16 cells, 280 Ah" in check(config).stdout
    (tmp_path / "mine.toml").write_text('extends = "seplos-polo"\ncells = 15')
    assert "stack.profile: for 15 cells the voltages must lie within" in check(config).stderr


def test_a_missing_file_says_where_to_get_one(tmp_path):
    result = CliRunner().invoke(main, ["check", "--config", str(tmp_path / "none.toml")])
    assert result.exit_code == 2 and "packgate scan" in result.stderr


@given(start=st.integers(0, len(GOOD)), size=st.integers(0, 20), junk=st.binary(max_size=20))
def test_damage_gives_a_configuration_or_its_own_error(tmp_path_factory, start, size, junk):
    path = tmp_path_factory.getbasetemp() / "damaged.toml"
    path.write_bytes(GOOD.encode()[:start] + junk + GOOD.encode()[start + size :])
    try:
        assert load(path).policy.charge_v.value <= 56.8
    except ConfigError as error:
        assert error.faults

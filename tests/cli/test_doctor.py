import socket
import subprocess

import pytest

from gateway.sim.broker import LOOPBACK, free_port
from tests.support.rig import PACKGATE, toml


def doctor(folder, more):
    path = folder / "packgate.toml"
    settings = {"state_dir": str(folder), "stack": {"profile": "seplos-polo"}}
    path.write_text(toml(settings | {"bus": [{"port": str(folder / "unplugged")}]}) + f"\n{more}\n")
    path.chmod(0o644)
    return subprocess.run([*PACKGATE, "doctor", "--config", path], capture_output=True, text=True)


def test_a_taken_web_port_is_first_put_down_to_a_running_gateway(tmp_path):
    with socket.create_server((LOOPBACK, 0)) as taken:
        listen = f"{LOOPBACK}:{taken.getsockname()[1]}"
        result = doctor(tmp_path, f'[web]\nlisten = "{listen}"')
    assert result.returncode == 1 and f"MEND  [web] {listen} is in use; stop the gateway" in result.stdout


def test_a_host_that_is_no_name_is_a_finding(tmp_path):
    result = doctor(tmp_path, '[web]\nlisten = "b\u00fcro..lan:8080"')  # refused before any look-up
    assert "MEND  [web] cannot listen on" in result.stdout and "Traceback" not in result.stderr


def test_an_address_is_named_only_as_it_is_written_which_a_report_can_hide(tmp_path):
    result = doctor(tmp_path, f'[web]\nlisten = "[::ffff:{LOOPBACK}]:{free_port()}"')  # neither IPv4 nor IPv6
    assert "MEND  [web] cannot listen on" in result.stdout and result.stdout.count("::ffff:") == 1


@pytest.mark.parametrize(
    ("line", "is_exposed"),
    [('password="x"', True), ('  password = "x"', True), ('# password = "x"', False)],
)
def test_a_password_that_anybody_may_read_is_found_however_it_is_written(rig, tmp_path, line, is_exposed):
    port = rig.free_port()
    result = doctor(tmp_path, f'[mqtt]\nhost = "{LOOPBACK}"\nport = {port}\nusername = "me"\n{line}')
    assert "is valid" in result.stdout and ("anybody may read it" in result.stdout) == is_exposed

import socket
import subprocess

from gateway.sim.broker import LOOPBACK
from tests.support.rig import PACKGATE, toml


def test_a_taken_web_port_is_first_put_down_to_a_running_gateway(tmp_path):
    path = tmp_path / "packgate.toml"
    settings = {"state_dir": str(tmp_path), "stack": {"profile": "seplos-polo"}}
    settings["bus"] = [{"port": str(tmp_path / "unplugged")}]
    with socket.create_server((LOOPBACK, 0)) as taken:
        listen = f"{LOOPBACK}:{taken.getsockname()[1]}"
        path.write_text(toml(settings | {"web": {"listen": listen}}))
        result = subprocess.run([*PACKGATE, "doctor", "--config", path], capture_output=True, text=True)
    assert result.returncode == 1 and f"MEND  [web] {listen} is in use; stop the gateway" in result.stdout

"""The package as a user gets it: from a wheel, away from the checkout."""

import subprocess
import sys
import zipfile
from pathlib import Path

from gateway.sim.healthy import healthy
from gateway.sim.wire.seplos.v2 import SeplosV2Bus

ROOT = Path(__file__).parents[2]


def test_run_and_demo_work_from_a_wheel(rig):
    subprocess.run(
        [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", rig.folder], cwd=ROOT, check=True
    )
    site = rig.folder / "site"
    zipfile.ZipFile(next(rig.folder.glob("*.whl"))).extractall(site)
    start = f"import sys; sys.path.insert(0, {str(site)!r}); from gateway import cli; "
    start += f"assert cli.__file__.startswith({str(site)!r}); sys.modules['amqtt'] = None; cli.main()"
    command = (sys.executable, "-c", start)

    rig.run(command=command, bus=[{"port": rig.packs(SeplosV2Bus({0: healthy(0)})), "addresses": [0]}])
    rig.told(charge_a=50)

    options = ("--seconds=60", f"--web={rig.free_port()}")
    with subprocess.Popen(
        [*command, "demo", *options], cwd=rig.folder, stdout=subprocess.PIPE, text=True
    ) as demo:
        lines = []
        for line in demo.stdout:
            lines.append(line)
            if line.startswith("16 packs") and "The inverter reads on CAN" in line:
                break
        demo.terminate()  # only once: a second signal could find its handler gone
        lines += demo.stdout
    assert demo.returncode == 0
    assert "install the extra `packgate[demo]`" in "".join(lines)
    assert any(line.startswith("16 packs") for line in lines)

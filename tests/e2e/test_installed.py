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

    with subprocess.Popen(
        [*command, "demo", "--seconds=60"], cwd=rig.folder, stdout=subprocess.PIPE, text=True
    ) as demo:
        lines = []
        for line in demo.stdout:
            lines.append(line)
            if "The inverter reads on CAN" in line:
                demo.terminate()
    assert demo.returncode == 0
    assert "install the extra `packgate[demo]`" in "".join(lines)
    assert any(line.startswith("16 packs") for line in lines)

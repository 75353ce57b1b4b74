"""Checks that packgate installs on a Raspberry Pi with no compiler: every dependency as a wheel.

Asks the package index, through pip, for the locked versions. Installs nothing.
"""

import json
import subprocess
import sys
import tempfile
import tomllib
from itertools import product
from pathlib import Path

ROOT = Path(__file__).parents[1]
MACHINES = ("armv7l", "aarch64")
GLIBC_MINOR = {"3.11": 36, "3.13": 41}  # by Python: Raspberry Pi OS 12 and 13


def resolve(requirements: list[str], machine: str, python: str) -> list[str]:
    """The names of the wheels that pip would take. Raises CalledProcessError if one is missing."""
    tags = ["manylinux2014", *(f"manylinux_2_{minor}" for minor in range(17, GLIBC_MINOR[python] + 1))]
    with tempfile.TemporaryDirectory() as target:
        command = [
            *(sys.executable, "-m", "pip", "install", "--dry-run", "--quiet", "--report=-"),
            *("--ignore-installed", "--only-binary=:all:", f"--target={target}"),
            f"--python-version={python}",
            *(f"--platform={tag}_{machine}" for tag in tags),
            f"--constraint={ROOT / 'requirements.lock'}",
        ]
        report = subprocess.run([*command, *requirements], stdout=subprocess.PIPE, check=True).stdout
    return [item["download_info"]["url"].rpartition("/")[2] for item in json.loads(report)["install"]]


def main() -> int:
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())
    requirements = project["project"]["dependencies"] + project["build-system"]["requires"]
    status = 0
    for machine, python in product(MACHINES, GLIBC_MINOR):
        try:
            wheels = resolve(requirements, machine, python)
        except subprocess.CalledProcessError:
            outcome, status = "FAILED, for the reason above", 1
        else:
            compiled = sorted(wheel.partition("-")[0] for wheel in wheels if machine in wheel)
            outcome = f"{len(wheels)} wheels; compiled: {', '.join(compiled)}"
        print(f"{machine}, Python {python}: {outcome}", flush=True)
    return status


if __name__ == "__main__":
    sys.exit(main())

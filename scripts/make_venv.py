"""Creates a virtual environment with pip in it, without root.

Debian's bare `python3` has neither ensurepip nor pip (they are in python3-venv), so there pip's
own wheel is fetched from the package index, checked against its hash, and installs itself.
"""

import hashlib
import os
import re
import subprocess
import sys
import tempfile
import venv
from importlib.util import find_spec
from pathlib import Path
from urllib.parse import urljoin
from urllib.request import urlopen

PIP_WHEEL = "pip-25.2-py3-none-any.whl"
PIP_SHA256 = "6d67a2b4e7f14d8b31b8b52648866fa717f45a1eb70e83002f4331d07e953717"


def fetch_pip(folder: Path) -> Path:
    index = os.environ.get("PIP_INDEX_URL", "https://pypi.org/simple").rstrip("/") + "/pip/"
    with urlopen(index, timeout=60) as page:
        link = re.search(rf'href="([^"]*{re.escape(PIP_WHEEL)})', page.read().decode())
    if not link:
        sys.exit(f"{index} does not list {PIP_WHEEL}. Install python3-venv and try again.")
    with urlopen(urljoin(index, link[1]), timeout=60) as download:
        wheel = download.read()
    if hashlib.sha256(wheel).hexdigest() != PIP_SHA256:
        sys.exit(f"{PIP_WHEEL} arrived damaged. Try again, or install python3-venv.")
    (folder / PIP_WHEEL).write_bytes(wheel)
    return folder / PIP_WHEEL


def main(target: Path) -> None:
    if sys.version_info < (3, 11):  # noqa: UP036
        sys.exit("packgate needs Python 3.11 or later. Choose one with `make PYTHON=python3.11 ...`.")
    has_pip = find_spec("ensurepip") is not None
    venv.create(target, with_pip=has_pip, symlinks=True)
    if not has_pip:
        with tempfile.TemporaryDirectory() as folder:
            try:
                wheel = fetch_pip(Path(folder))
            except OSError as error:
                sys.exit(f"Cannot fetch pip ({error}). Check the network, or install python3-venv.")
            install = [target / "bin/python", wheel / "pip", "install", "--quiet", "--no-index", wheel]
            subprocess.run(install, check=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]))

"""Stands in for pip in the upgrades that are meant to fail, since pip takes minutes under emulation.

The new release is the installed one, with the line FAULT added to its module FAULTY_MODULE.
"""

import os
import sys
from pathlib import Path
from subprocess import run


def main(old: Path, new: Path) -> None:
    run(["cp", "--archive", "--link", old / "lib", new], check=True)
    command = new / "bin/packgate"
    command.write_text((old / "bin/packgate").read_text().replace(str(old), str(new)))
    command.chmod(0o755)
    (module,) = new.glob(f"lib/*/site-packages/gateway/{os.environ['FAULTY_MODULE']}")
    text = module.read_text()
    module.unlink()  # it is a link to the installed file
    module.write_text(text + os.environ["FAULT"])


if __name__ == "__main__":
    main(Path("/opt/packgate/current").resolve(), Path(sys.argv[sys.argv.index("--python") + 1]).parents[1])

"""What the history writes to a card in a day, counted below the file system, and what else it costs.

    sudo python -m benchmarks.history [--days N] [--cuts]

It makes an ext4 file system of its own on a loop device, and reads that device's counter, so the journal
and all other metadata count. Time is virtual, so the file system is synced after each save, as it would have
been by the next. The month is full from the start, and each cell of 16 packs has evidence.
"""

import argparse
import subprocess
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from gateway.model import Event, Snapshot
from gateway.outputs.early_warnings.output import EarlyWarnings
from gateway.outputs.history.file import FILE_NAME, HistoryFile
from gateway.outputs.history.output import HistoryOutput
from gateway.outputs.history.plots import Plots
from gateway.outputs.history.records import Contents
from gateway.sim.plant.loop import ClosedLoop, Scenario
from gateway.sim.plant.site import Site

PACKS, DAY_S, STEP_S, SECTOR_BYTES = 16, 86400, 5, 512
CUT = Event("cut_to_zero", "warning", "discharge stopped")


def run(*command: object) -> str:
    return subprocess.run(list(map(str, command)), check=True, stdout=subprocess.PIPE, text=True).stdout


@contextmanager
def card() -> Iterator[tuple[Path, Path]]:
    """Where it is mounted, and the kernel's statistics for it."""
    with tempfile.TemporaryDirectory() as folder:
        image, mounted = Path(folder, "card"), Path(folder, "mounted")
        mounted.mkdir()
        run("mkfs.ext4", "-q", "-b4096", "-Elazy_itable_init=0,lazy_journal_init=0", image, "256M")
        run("mount", "-o", "loop,noatime", image, mounted)
        try:
            device = Path(run("findmnt", "-no", "SOURCE", mounted).strip()).name
            yield mounted, Path("/sys/block", device, "stat")
        finally:
            run("umount", mounted)


def a_day(warnings: EarlyWarnings) -> list[Snapshot]:
    """Of the plant, one for each step. Only the warnings see the packs, which would fill the memory."""
    day: list[Snapshot] = []
    loop = ClosedLoop(Scenario(packs=PACKS, site=Site(clouds=True)))
    start_s = loop.plant.now_s
    for snapshot in loop.run(1):
        warnings.publish(snapshot, ())
        day += [replace(snapshot, packs=())] * (int((snapshot.at_s - start_s) // STEP_S) - len(day))
    return day


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--days", type=int, default=2)
    parser.add_argument("--cuts", action="store_true", help="a cut in every step, which hastens saving")
    options = parser.parse_args()
    warnings, plots = EarlyWarnings(), Plots("this")
    day = a_day(warnings)
    evidence = warnings.remember()

    def at(at_s: int) -> Snapshot:
        return replace(day[at_s // STEP_S % len(day)], at_s=at_s)

    earlier = Plots("earlier", lambda: time.time() - time.monotonic() - 31 * DAY_S)
    for at_s in (*range(0, 29 * DAY_S, 601), *range(29 * DAY_S, 30 * DAY_S, STEP_S)):
        earlier.add(at(at_s))
    with card() as (folder, statistics):

        def written_bytes() -> int:
            run("sync", "--file-system", folder)
            return int(statistics.read_text().split()[6]) * SECTOR_BYTES

        HistoryFile(folder).save(Contents(earlier.boots(), evidence), 0)
        history = HistoryOutput(folder, plots, warnings)
        history.start()
        history.wait_for_disk(60)
        before_bytes, size_bytes, largest_bytes, saves, used_s, longest_s = written_bytes(), 0, 0, 0, 0.0, 0.0
        for at_s in range(0, options.days * DAY_S, STEP_S):
            snapshot, began_s = at(at_s), time.thread_time()
            history.publish(snapshot, [CUT] * options.cuts)
            took_s = time.thread_time() - began_s
            used_s, longest_s = used_s + took_s, max(longest_s, took_s)
            history.wait_for_disk(60)
            if size_bytes != (size_bytes := (folder / FILE_NAME).stat().st_size):
                saves, largest_bytes = saves + 1, max(largest_bytes, size_bytes)
                written_bytes()
        history.stop(timeout_s=60)
        assert not history.notices, history.notices
        day_bytes = (written_bytes() - before_bytes) / options.days
    cells = sum(len(pack.by_number) for pack in warnings.evidence.cells.values())
    print(f"{day_bytes / 1e6:.1f} MB a day reach the device, in {saves / options.days:.0f} saves")
    print(f"the file, with evidence on {cells} cells: at most {largest_bytes / 1e3:.0f} kB")
    mean_s = used_s / (options.days * DAY_S / STEP_S)
    print(f"on the control loop: {mean_s * 1e6:.0f} µs a snapshot, at most {longest_s * 1e3:.1f} ms")


if __name__ == "__main__":
    main()

"""What the black box and the early warnings cost with 16 packs that give ten replies a second.

    python -m benchmarks.black_box

Readings come from the simulated plant and cross the simulated Seplos wire. Time is virtual.
"""

import tempfile
import time
import tracemalloc
from dataclasses import replace
from itertools import cycle
from pathlib import Path

from gateway.model import Event, Exchange, Source
from gateway.outputs.blackbox.output import BlackboxOutput
from gateway.outputs.blackbox.recording import setup_document
from gateway.outputs.blackbox.settings import BlackboxSettings
from gateway.outputs.early_warnings.output import EarlyWarnings
from gateway.packs.seplos.v2 import SUMMARY, TELEMETRY, SeplosV2
from gateway.packs.ydt1363 import Frame
from gateway.sim.plant.loop import ClosedLoop, Scenario
from gateway.sim.wire.seplos.v2 import SeplosV2Bus

PACKS, SECONDS, HOUR_S = 16, 150, 3600
ALARM = Event("alarm", "warning", "warning: cell_imbalance", "3")
CLEARED = Event("cleared", "info", "cleared: warning cell_imbalance", "3")


def traffic(loop):
    """For each second, a snapshot and ten pairs of request and reply."""
    addresses, packs = cycle(range(PACKS)), {}
    for second, snapshot in enumerate(loop.run(SECONDS / 86400)):
        packs.update((pack.reading.address, pack.reading) for pack in snapshot.packs)
        wire = SeplosV2Bus(packs)
        asked = [Frame(0x20, next(addresses), SUMMARY) for _ in range(8)]
        asked += [Frame(0x20, a, TELEMETRY, bytes([a])) for a in (second % 8, second % 8 + 8)]
        yield snapshot, [(frame.encode(), b"".join(wire.hear(frame.encode()))) for frame in asked]


def play(output, seconds, count, events=lambda second: ()):
    """Returns the CPU time that this thread spent in the output."""
    driver, used_s = SeplosV2(), 0.0
    for second, (snapshot, frames) in zip(range(count), cycle(seconds)):
        exchanges = []
        for turn, (request, reply) in enumerate(frames, -9):
            readings = tuple((str(each.address), each) for each in driver.decode(request, reply))
            at_s, source = second + turn / 10.01, Source("bus1", False, 1.6, 0.1)
            exchanges.append(Exchange(at_s, source, driver.name, request, bytes(bytearray(reply)), readings))
        snapshot, before_s = replace(snapshot, at_s=second), time.thread_time()
        for exchange in exchanges:
            output.record(exchange)
        output.publish(snapshot, events(second))
        used_s += time.thread_time() - before_s
    return used_s


def written_bytes():
    return int(Path("/proc/self/io").read_text().split()[3])  # wchar


def main():
    loop = ClosedLoop(Scenario(packs=PACKS, start_h=9), longest_step_s=1)
    seconds = list(traffic(loop))
    print(f"early warnings: {100 * play(EarlyWarnings(), seconds, 1200) / 1200:.4f} % of a core")

    def run(count, events=lambda second: ()):
        with tempfile.TemporaryDirectory() as folder:
            box = BlackboxOutput(BlackboxSettings(), Path(folder), setup_document(loop.policy, []))
            box.start()
            before, others_s = written_bytes(), time.process_time() - time.thread_time()
            used_s = play(box, seconds, count, events)
            box.stop(timeout_s=60)
            writer_s = time.process_time() - time.thread_time() - others_s
            return used_s, writer_s, Path(folder, "blackbox.db").stat().st_size, written_bytes() - before

    used_s, _, empty_bytes, _ = run(1200)
    print(f"black box, quiet: {100 * used_s / 1200:.4f} % of a core")
    _, writer_s, size_bytes, _ = run(SECONDS, lambda second: [ALARM] * (second == SECONDS - 1))
    print(f"one recording: {(size_bytes - empty_bytes) / 1e3:.0f} kB, {writer_s * 1e3:.0f} ms in its thread")
    used_s, writer_s, size_bytes, wrote_bytes = run(HOUR_S, lambda second: [(ALARM, CLEARED)[second % 2]])
    print(
        f"an alarm that flaps each second, for an hour: {wrote_bytes / 60e3:.0f} kB written a minute, "
        f"the file at {size_bytes / 1e3:.0f} kB, {100 * (used_s + writer_s) / HOUR_S:.4f} % of a core"
    )
    tracemalloc.start()
    run(SECONDS, lambda second: [ALARM] * (second == SECONDS - 1))
    print(f"memory, at the peak of making a recording: {tracemalloc.get_traced_memory()[1] / 1e6:.1f} MB")


if __name__ == "__main__":
    main()

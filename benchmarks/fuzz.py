"""Coverage-guided fuzzing of every parser that packgate has of its own.

    pip install atheris
    python -m benchmarks.fuzz TARGET [-max_total_time=300]

A target fails if it raises anything but its own error. Inputs that do are saved in the current folder.
"""

import gzip
import json
import sys
import tempfile
from contextlib import suppress
from functools import partial
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["gateway"]):
    from gateway.config import loading
    from gateway.config.schema import ConfigError
    from gateway.control.controller import Controller
    from gateway.control.remote import CAPS, OTHERS, SOC_BOUNDS_PCT, SWITCHES
    from gateway.inverter.content import dialects
    from gateway.inverter.content.pylontech_rs485 import Battery
    from gateway.inverter.content.values import plain_report
    from gateway.inverter.line_signs import LineSigns
    from gateway.inverter.over_can.slcan import Slcan
    from gateway.inverter.over_rs485.listener import Listener
    from gateway.inverter.settings import InverterSettings
    from gateway.model import Source
    from gateway.outputs.blackbox import export, replay
    from gateway.outputs.documents import pack_document, stack_document
    from gateway.packs import PROTOCOLS, driver_class
    from gateway.packs.driver import FrameError
    from gateway.packs.passwords import concealed
    from gateway.packs.ydt1363 import Frame, parse
    from gateway.state import StateFile

    DRIVERS = {name: driver_class(name) for name in PROTOCOLS}


from gateway.sim.healthy import healthy
from gateway.sim.port import Pty
from gateway.sim.wire.wirings import WIRINGS
from tests.packs.test_contract import every_request
from tests.support.bench import Bench, policy
from tests.support.envelopes import ENVELOPES, OVERHEARD

ROOT = Path(__file__).parents[1]
FOLDER = Path(tempfile.mkdtemp(prefix="packgate-fuzz-"))
POLICY = policy(charging={"mode": "managed"})


def pack_protocol(name):
    """The first byte picks the request; the rest is raw bytes, and also a payload in a sound envelope."""
    kind, wiring = DRIVERS[name], WIRINGS[name]
    driver = kind(driver_class(name)().wiring._replace(mode="master"))
    address = driver.addresses[0]
    requests = every_request(driver) + [driver.history_request(address, 0) for _ in range(driver.has_history)]
    requests += OVERHEARD.get(name, [])
    (enveloped, payload_of), whole = ENVELOPES[name], healthy(address)

    def target(data):
        driver, request = kind(), requests[data[0] % len(requests) if data else 0]
        splitter, readings = driver.splitter(), []
        for frame in (*splitter.feed(data[1:40]), *splitter.feed(data[40:])):
            with suppress(FrameError):
                readings += driver.overhear(frame)
        for reply in (data[1:], *[enveloped(request, data[1:])] * 2):
            with suppress(FrameError):
                readings += driver.believed(driver.decode(request, reply))
        assert len(concealed(data)) == len(data)
        if readings:  # whatever decodes must also get through the limits, an encoder and JSON
            controller = Controller(POLICY)
            controller.ready = True
            for now_s, reading in enumerate((whole, *readings[:3])):
                controller.take(str(reading.address), reading, Source(), now_s)
                snapshot = controller.step(now_s)
            # A pack that shows too few cells is told a voltage that suits them.
            fewest = min(16, *(len(each.cell_voltages_mv or whole.cell_voltages_mv) for each in readings))
            assert 0 <= snapshot.limits.charge_a.value <= 50 * 255
            assert 3 * fewest <= snapshot.limits.charge_v.value <= 56
            dialects.SMA.burst(plain_report(snapshot))
            json.dumps([stack_document(snapshot), *map(pack_document, snapshot.packs)], allow_nan=False)

    device = wiring.sockets[0].device({each: healthy(each) for each in wiring.addresses[:2]})
    replies = [(bytes([index]), b"".join(device.hear(request))) for index, request in enumerate(requests)]
    payloads = [first + payload_of(reply) for first, reply in replies if reply]
    return target, payloads + [
        first + request + reply for (first, reply), request in zip(replies, requests, strict=True)
    ]


def configuration():
    """The same bytes as a configuration, and as a profile of the user's own."""
    (FOLDER / "own.toml").write_text('[stack]\nprofile = "./fuzzed.toml"\n[[bus]]\nport = "/dev/null"')

    def target(data):
        (FOLDER / "fuzzed.toml").write_bytes(data)
        for name in ("fuzzed.toml", "own.toml"):
            with suppress(ConfigError):
                loading.load(FOLDER / name)

    samples = (*ROOT.glob("config/*.toml"), *ROOT.glob("gateway/control/profiles/*.toml"))
    texts = [path.read_bytes() for path in samples]
    return target, texts + [text.replace(b"\n# [", b"\n[").replace(b"\n# ", b"\n") for text in texts]


def state():
    def target(data):
        (FOLDER / "state.json").write_bytes(data)
        bench = Bench(1)
        bench.controller = Controller(POLICY, memory=StateFile(FOLDER).load())
        for now_s in (0, 20):
            bench.controller.step(now_s)
        bench.controller.ready = True
        assert 0 <= bench.run().limits.charge_a.value <= 50
        bench.controller.remember()

    empty = Bench(1, charging={"mode": "managed"})
    empty.set(0, cell_voltages_mv=(2850,) * 16, soc_pct=1)
    empty.run(3)
    return target, [json.dumps({"version": 1, **empty.controller.remember().model_dump()}).encode()]


def commands():
    names = (*SWITCHES, *CAPS, *SOC_BOUNDS_PCT, *OTHERS)

    def target(data):
        bench = Bench(1)
        for line in data.splitlines()[:4]:
            with suppress(ValueError):
                bench.controller.remote.command(
                    names[sum(line[:1]) % len(names)], line[1:].decode(errors="replace")
                )
        assert all(0 <= limit_a <= 50 for limit_a in bench.currents(1))
        bench.controller.remember()

    return target, [b"\0OFF\n\x0242.5\n\x0480\n\x06PRESS"]


def inverter_rs485():
    settings = InverterSettings(dialect="pylontech-rs485", port="/dev/null")
    battery, report = Battery(settings, POLICY.profile), plain_report(Bench(2).run())

    def target(data):
        listener = Listener(settings, LineSigns(settings.dialect))
        for now_s, raw in enumerate((data, Frame(*data[:3].ljust(3), data[3:2000]).encode())):
            if (request := listener.hear(raw, 9.0 * now_s)) and (reply := battery.answer(request, report)):
                assert parse(reply).code == 0

    return target, [Frame(0x20, 2, code, b"\2").encode() for code in (0x42, 0x4F, 0x61, 0x63, 0x92)]


def slcan():
    port, hearing = Pty(), LineSigns("luxpower")
    adapter = Slcan(
        InverterSettings(interface="slcan", channel=port.path),
        lambda frame: hearing.can_frame(frame.id, frame.data, 0.0, is_local=False),
    )

    def target(data):
        port.write(data[:1000])
        adapter.listen()

    return target, [b"t30580000000000000000\rt30781234567856494300\rT00000305100\r"]


def black_box_export():
    def target(data):
        (FOLDER / "export.json").write_bytes(data)
        with suppress(export.ExportError):
            replay.replay(export.load(FOLDER / "export.json"))

    samples = [json.loads(gzip.decompress(path.read_bytes())) for path in ROOT.glob("tests/replays/*.gz")]
    short = (
        {key: value[:4] if isinstance(value, list) else value for key, value in each.items()}
        for each in samples
    )
    return target, [json.dumps(each, separators=(",", ":")).encode() for each in short]


TARGETS = {name: partial(pack_protocol, name) for name in PROTOCOLS} | {
    "configuration": configuration,
    "state": state,
    "commands": commands,
    "inverter-rs485": inverter_rs485,
    "slcan": slcan,
    "export": black_box_export,
}

if __name__ == "__main__":
    if sys.argv[1:2] not in ([name] for name in TARGETS):
        sys.exit(f"{__doc__}\nThe targets are: {', '.join(TARGETS)}")
    fuzz_one, seeds = TARGETS[sys.argv[1]]()
    assert seeds, "without samples, the fuzzer would never get past the first check"
    (FOLDER / "corpus").mkdir()
    for number, seed in enumerate(seeds):
        (FOLDER / "corpus" / str(number)).write_bytes(seed)
    atheris.Setup([sys.argv[0], "-max_total_time=300", *sys.argv[2:], str(FOLDER / "corpus")], fuzz_one)
    atheris.Fuzz()

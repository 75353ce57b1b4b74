"""`packgate run` as a process: a Seplos stack in, Pylontech CAN and Home Assistant out."""

import json
import signal

from gateway.packs.ydt1363 import AsciiSplitter, Frame
from gateway.sim.healthy import healthy
from gateway.sim.wire.seplos.v2 import SeplosV2Bus
from tests.support.bench import cells
from tests.support.patience import AT_EXIT, patched
from tests.support.recordings import recorded
from tests.support.rig import wait_for


class Replay:
    """Answers at address 0 with recorded replies, and refuses whatever it has no recording of."""

    def __init__(self, *line_ids):
        lines = [recorded("seplos-v2", line_id) for line_id in line_ids]
        self.replies = {line["request"][7:9].encode(): line["response"].encode() + b"\r" for line in lines}
        self.splitter = AsciiSplitter()

    def hear(self, data):
        for request in self.splitter.feed(data):
            if request[3:5] == b"00":
                yield self.replies.get(request[7:9], Frame(0x20, 0, 0x04).encode())


def test_recorded_replies_become_can_frames_and_mqtt_messages(rig):
    pack = Replay("v2-42-16s-discharging", "v2-44-16s-discharging", "v2-47-16s", "v2-51-sp15")
    port = rig.broker()
    heard = rig.subscribe(port)
    process = rig.run(bus=[{"port": rig.packs(pack), "addresses": [0]}], mqtt={"port": port})

    def sent():
        return [f"{frame.id:X}#{frame.data.hex()}" for frame in list(rig.can.frames)]

    burst = [
        "359#0000000001504e",
        "351#2802f401f401e001",  # 55.2 V, 50 A, 50 A, 48.0 V
        "355#4f006400",  # 79 %, 100 %
        "356#a014bcfff600",  # 52.80 V, -6.8 A, 24.6 °C
        "35C#c000",
        "35E#50594c4f4e202020",
    ]
    wait_for(
        lambda: " ".join(burst) in " ".join(sent()) or set(sent()) - set(burst)
    )  # a stall cuts one short
    assert set(sent()) == set(burst)

    wait_for(lambda: heard.json("packgate/pack/0/state").get("firmware") == "2.07")
    expected = recorded("seplos-v2", "v2-42-16s-discharging")["expect"][0]
    state = heard.json("packgate/pack/0/state")
    assert all(
        state[key] == value for key, value in expected.items() if key != "design_ah"
    )  # 0x47 is another pack's
    stack = heard.json("packgate/stack/state")
    assert [stack[key] for key in ("voltage_v", "current_a", "power_w", "soc_pct")] == [
        52.8,
        -6.76,
        -357,
        78.7,
    ]
    assert (stack["packs_online"], stack["charge_current_limit_a"]) == (1, 50)
    for topic in ("packgate/status", "packgate/pack/0/availability"):
        wait_for(lambda topic=topic: heard.latest.get(topic) == "online")
    stack_device, pack_device = (
        heard.json(topic)["device"]
        for topic in sorted(heard.latest)
        if topic.startswith("homeassistant/device/")
    )
    assert pack_device["via_device"] in stack_device["identifiers"]

    process.kill()
    wait_for(lambda: heard.latest["packgate/status"] == "offline")


def test_cuts_lost_packs_and_a_clean_stop_reach_the_inverter(rig):
    packs = {address: healthy(address) for address in range(16)}
    port = rig.broker()
    heard = rig.subscribe(port)
    process = rig.run(
        "--log-format=json",
        command=patched(AT_EXIT),
        stack={"profile": "seplos-polo", "stale_after_s": 5},
        bus=[{"port": rig.packs(SeplosV2Bus(packs))}],
        mqtt={"port": port},
    )
    rig.told(charge_a=800, discharge_a=800)

    packs[9] = healthy(9, cell_voltages_mv=cells(3605))
    rig.told(charge_a=0, discharge_a=800)
    wait_for(lambda: "(pack 9, cell 7)" in heard.json("packgate/stack/state").get("charge_limit_reason", ""))
    wait_for(lambda: rig.can.latest.get(0x35C) == b"\x40\x00")
    packs[9] = healthy(9)
    rig.told(charge_a=800)

    gone = packs.pop(3)
    rig.told(charge_a=750, discharge_a=750)
    wait_for(lambda: heard.latest["packgate/pack/3/availability"] == "offline")
    assert (rig.can.latest[0x359][:5], heard.latest["packgate/pack/4/availability"]) == (
        b"\0\0\0\x08\x0f",
        "online",
    )
    packs[3] = gone
    rig.told(charge_a=800, discharge_a=800)

    process.send_signal(signal.SIGTERM)
    assert process.wait(30) == 0
    rig.told(charge_a=0, discharge_a=800, charge_v=55.2)
    wait_for(lambda: heard.latest["packgate/status"] == "offline")
    lines = [json.loads(line)["event"] for line in rig.log.splitlines()]
    assert "pack 3: it has stopped answering; check its switch and data cable" in lines and len(lines) < 60


def test_silence_gives_zero_limits_with_plausible_voltages(rig):
    packs = {0: healthy(0)}
    bus = {"port": rig.packs(SeplosV2Bus(packs)), "addresses": [0]}
    rig.run(stack={"profile": "seplos-polo", "stale_after_s": 2}, bus=[bus])
    rig.told(charge_a=50)
    packs.clear()
    rig.told(charge_a=0, discharge_a=0, charge_v=55.2, discharge_v=48)
    sent = len(rig.can.frames)
    wait_for(lambda: len(rig.can.frames) >= sent + 12)
    assert (rig.can.latest[0x35C], rig.can.latest[0x356][:4]) == (b"\0\0", b"\xa0\x14\0\0")


class Untidy:
    """A line that echoes, adds stray bytes, and now and then answers late or with an error code."""

    def __init__(self, device):
        self.device, self.count, self.held = device, 0, b""

    def hear(self, data):
        self.count += 1
        reply, late, self.held = b"".join(self.device.hear(data)), self.held, b""
        if self.count % 7 == 0:
            reply, self.held = b"", reply
        elif reply and self.count % 11 == 0:  # a request that collided has no reply, and no address
            reply = Frame(0x20, int(reply[3:5], 16), 0x02).encode()
        yield data + b"\x00" + late + b"\xff~2" + reply + b"\x00"


def test_echoes_stray_bytes_late_replies_and_error_codes_are_normal_input(rig):
    line = Untidy(SeplosV2Bus({address: healthy(address) for address in range(3)}))
    rig.run(bus=[{"port": rig.packs(line), "addresses": [0, 1, 2]}])
    rig.told(charge_a=150, discharge_a=150)
    rig.can.frames.clear()

    def limits():
        return {frame.data[2:6].hex() for frame in list(rig.can.frames) if frame.id == 0x351}

    assert wait_for(lambda: line.count > 60 and limits()) == {"dc05dc05"}

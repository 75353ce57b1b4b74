import socket
import struct
import threading
import time

import pylontech
import pytest
import serial
from structlog.testing import capture_logs

from gateway.inverter.content.pylontech_rs485 import Battery
from gateway.inverter.content.values import plain_report
from gateway.inverter.over_can import sender as can_sender
from gateway.inverter.over_rs485 import listener as rs485_listener
from gateway.inverter.over_rs485 import responder as rs485_responder
from gateway.model import Reading, Snapshot
from gateway.packs.ydt1363 import Frame, parse
from gateway.port import Port
from gateway.sim.healthy import healthy
from gateway.sim.rs485_inverter import MODBUS_REQUEST, ROUNDS, Rs485Inverter
from tests.inverter.conftest import codes, offer_until
from tests.inverter.stacks import PROFILE, lost, settings, snapshot
from tests.support.recordings import cases
from tests.support.rig import wait_for

INFO_BYTES = {0x4F: 0, 0x60: 49, 0x61: 49, 0x62: 4, 0x63: 9, 0x42: 63, 0x92: 10}
ASK_LIMITS = Frame(0x20, 0x12, 0x63).encode()


def answer(request, shown=None, **keys):
    return Battery(settings("voltronic", **keys), PROFILE).answer(request, plain_report(shown or snapshot()))


def info(command, shown=None, **keys):
    return parse(answer(Frame(0x20, 2, command), shown, **keys)).info


@pytest.mark.parametrize("line", cases("inverter-rs485"))
def test_every_real_request_gets_the_advised_answer(line):
    command, address = line["request_fields"]["command"], line["request_fields"]["address"]
    reply = answer(parse(line["request"].encode()))
    if command == 0x64 or (command == 0x4F and address != 2):
        assert reply is None
    else:
        frame = parse(reply)
        assert (*frame[:3], len(frame.info)) == (0x20, 2, 0, INFO_BYTES[command])


def is_reproducible(line):
    return line.get("expect") and line["request_fields"]["command"] in (0x4F, 0x62, 0x63)


@pytest.mark.parametrize("line", cases("inverter-rs485", where=is_reproducible))
def test_real_replies_are_reproduced_from_their_values(line):
    (values,) = line["expect"]
    reply = answer(parse(line["request"].encode()), snapshot(**values), echo_address=values["address"] != 2)
    assert reply == line["response"].encode() + b"\r"


@pytest.mark.parametrize("line", cases("inverter-rs485", where=lambda line: "cycles_avg" in str(line)))
def test_real_analog_data_is_reproduced_apart_from_its_locators(line):
    (values,) = line["expect"]
    packs = [
        Reading(
            address,
            cycles=values["cycles_max"],
            soh_pct=values["soh_min_pct"],
            mosfet_temperature_c=values[f"mosfet_temp_{end}_c"],
            ambient_temperature_c=values[f"bms_temp_{end}_c"],
        )
        for address, end in ((1, "max"), (2, "min"))
    ]
    renamed = {"cycles": "cycles_avg", "soh_pct": "soh_avg_pct", "temperature_c": "cell_temp_avg_c"}
    renamed |= {"cell_max_temperature_c": "cell_temp_max_c", "cell_min_temperature_c": "cell_temp_min_c"}
    values = {"current_a": 250} | values | {ours: values[theirs] for ours, theirs in renamed.items()}
    ours, real = info(0x61, snapshot(readings=packs, **values)), parse(line["response"].encode()).info
    locators = {at + byte for at in (13, 17, 23, 27, 33, 37, 43, 47) for byte in (0, 1)}
    assert [at for at in range(49) if at not in locators and ours[at] != real[at]] == []


def test_locators_count_from_the_masters_address():
    data = info(0x61, snapshot(places=((3, 16), (1, 4), (2, 2), (3, 1))))
    assert [int.from_bytes(data[at : at + 2]) for at in (13, 17, 23, 27)] == [4, 2, 3, 4]


def test_values_saturate():
    large = {"charge_current_limit_a": 5024, "discharge_current_limit_a": 5024, "capacity_ah": 20_000}
    shown = snapshot(charge_voltage_limit_v=67.04, current_a=-800, soc_pct=100, **large)
    assert info(0x63, shown).hex(" ", -2) == "ffff bb80 7fff 7fff c0"
    assert info(0x92, shown)[5:9].hex(" ", 2) == "7fff 8001"
    assert (info(0x61, shown)[2:4].hex(), info(0x42, shown)[-6:]) == ("8001", b"\xff" * 6)


def test_a_stop_shows_in_both_families_of_commands():
    assert info(0x63, lost())[4:] == info(0x92, lost())[5:] == bytes(5)
    assert info(0x62, lost()) == b"\x00\x10\x00\x00"


def test_requests_and_options_have_their_bits():
    wanting = snapshot(force_charge=True, full_charge_request=True)
    assert (info(0x63, wanting)[-1], info(0x92, wanting)[-1]) == (0xF0, 0xF8)
    assert info(0x92, positive_discharge_limit=True)[7:9] == (2000).to_bytes(2)
    assert parse(answer(Frame(0, 0x22, 0x4F), address=0x22)).address == 0x22
    assert answer(Frame(0, 2, 0x4F), address=0x22) is None


def test_module_alarms_show_only_protections():
    assert (
        info(0x44, snapshot(warnings=["cell_overvoltage"]))[3:]
        == bytes(16) + b"\x05" + bytes(9) + b"\x0e\x40\0\0"
    )
    empty = info(0x44, snapshot(protections=["cell_undervoltage"], discharge_current_limit_a=0, current_a=0))
    assert (empty[18], empty[-5:]) == (1, b"\x02\x0a\0\0\0")


@pytest.fixture
def inverter(plugged):
    return plugged(Rs485Inverter())


@pytest.fixture
def battery(inverter, link):
    responder = link("pylontech-rs485", port=inverter.path)
    responder.send(snapshot())
    wait_for(lambda: responder.health.link_up)
    return responder


def reply_to(inverter, request):
    return parse(inverter.ask(request, 60))


@pytest.mark.parametrize(
    ("kind", "sizes"), [("voltronic", [0, 49, 4, 9, 63, 10]), ("plain", [49, 4, 9]), ("searching", [49, 49])]
)
def test_each_kind_of_inverter_finds_the_battery(inverter, battery, kind, sizes):
    unanswered, answered = ROUNDS[kind][: -len(sizes)], ROUNDS[kind][-len(sizes) :]
    assert not any(inverter.ask(request, 0.05) for request in unanswered)
    assert [len(reply_to(inverter, request).info) for request in answered] == sizes
    assert battery.health == ("pylontech-rs485", True, True, ())


@pytest.mark.parametrize("capacity_ah", [50, 16 * 314])
def test_python_pylontech_reads_the_stack(link, plugged, capacity_ah):
    cells_mv = [3270] * 14 + [3281, 3265]
    bridge = plugged(socket.create_server(("127.0.0.1", 0)))
    responder = link("voltronic", port=f"socket://127.0.0.1:{bridge.getsockname()[1]}")
    responder.send(snapshot(capacity_ah=capacity_ah, readings=[healthy(1, cell_voltages_mv=cells_mv)]))
    line = bridge.accept()[0]
    wait_for(lambda: responder.health.link_up)
    client = pylontech.Pylontech(None)
    # Its own port would wait out a timeout for each reply, since no line feed comes.
    with line:
        client.s.write, client.s.readline = line.sendall, lambda: read_frame(line)
        for module in (client.get_values().Module[0], client.get_values_single(2)):
            assert list(module.CellVoltages) == [3.27] * 14 + [3.281, 3.262]
            assert [module.AverageBMSTemperature, *module.GroupedCellsTemperatures] == [
                21,
                -2,
                -3.5,
                -3.5,
                -5,
            ]
            assert (module.Voltage, module.Current, module.CycleNumber) == (52.31, -42.5, 42)
            assert (module.RemainingCapacity, module.TotalCapacity) == pytest.approx(
                (0.57 * capacity_ah, capacity_ah)
            )
        limits, trips = client.get_management_info(2), client.get_system_parameters()
        assert client.get_module_serial_number().ModuleSerialNumber.startswith(b"PACKGATE")
    assert (limits.ChargeVoltageLimit, limits.DischargeVoltageLimit) == (55.2, 48)
    assert (limits.ChargeCurrentLimit, limits.DischargeCurrentLimit) == (150, -200)
    assert limits.status.ChargeEnable and limits.status.DischargeEnable and not limits.status.ShouldCharge
    assert (trips.CellHighVoltageLimit, trips.ChargeHighTemperatureLimit, trips.DischargeCurrentLimit) == (
        3.6,
        50,
        -200,
    )


def read_frame(line):
    frame = b""
    while not frame.endswith(b"\r"):
        frame += line.recv(1) or b"\r"
    return frame


def test_noise_echoes_and_unknown_or_dangerous_commands_get_no_answer(inverter, battery):
    own_reply = inverter.ask(ASK_LIMITS, 60)
    ignored = [own_reply, ASK_LIMITS[:-2] + b"0\r", MODBUS_REQUEST + b"~20", b"\xff" * 3000]

    def warned():
        return [int(log["event"].split()[3], 16) for log in logs if log["log_level"] == "warning"]

    with capture_logs() as logs:
        for request in ignored:
            assert inverter.ask(request, 0.1) is None
        for command in (0x64, 0x94, 0x95, 0x95, 0xB1):
            assert inverter.ask(Frame(0x20, 2, command).encode(), 0.1) is None
            wait_for(lambda command=command: command in warned())  # or the next would overtake it
        inverter.write(ASK_LIMITS[:7])
        assert inverter.ask(ASK_LIMITS[7:], 60) == own_reply
    assert warned() == [0x64, 0x94, 0x95, 0xB1]
    assert not battery.health.notices


def test_only_the_last_of_requests_that_have_queued_up_is_answered(inverter, battery):
    assert len(reply_to(inverter, Frame(0x20, 2, 0x61).encode() + ASK_LIMITS).info) == 9


def test_a_late_reply_is_dropped(inverter, battery, monkeypatch):
    monkeypatch.setattr(rs485_responder, "LATE_S", 0)
    assert inverter.ask(ASK_LIMITS) is None


def test_replies_do_not_pile_up_in_a_driver_that_cannot_discard_them(inverter, battery, monkeypatch):
    monkeypatch.setattr(rs485_responder, "HUNG_S", 0.3)
    with monkeypatch.context() as wedged:
        wedged.setattr(Port, "unsent_bytes", 20)
        assert inverter.ask(ASK_LIMITS) is None
        wait_for(lambda: "inverter_port_down" in codes(battery) and not battery.health.link_up)
    wait_for(lambda: inverter.told() and battery.health.link_up)


@pytest.mark.parametrize("stuck", ["open", "close"])
@pytest.mark.parametrize("keys", [{"dialect": "srne", "port": ""}, {"interface": "slcan", "channel": ""}])
def test_an_adapter_that_hangs_is_named_and_holds_up_neither_the_loop_nor_a_stop(
    link, plugged, monkeypatch, tmp_path, stuck, keys
):
    name, hangs, released = tmp_path / "adapter", threading.Event(), threading.Event()
    real = getattr(serial.Serial, stuck)

    def hang(port):
        if threading.current_thread().name == "inverter" and port.port == str(name):
            hangs.set()
            released.wait(60)
        real(port)

    monkeypatch.setattr(serial.Serial, stuck, hang)
    for module in (rs485_responder, can_sender):
        monkeypatch.setattr(module, "HUNG_S", 0.3)
    adapter = plugged(Rs485Inverter())
    name.symlink_to(adapter.path)
    carrier = link(**{key: value or str(name) for key, value in keys.items()})
    if stuck == "close":
        offer_until(carrier, lambda: carrier.health.link_up)
        name.unlink()
    offer_until(carrier, hangs.is_set)  # a stall before then gives the same notice, but it passes
    offer_until(carrier, lambda: any("hangs" in notice.text for notice in carrier.health.notices))
    carrier.stop(0.1)
    assert not carrier.health.link_up
    released.set()


def test_nothing_is_answered_before_the_first_limits(inverter, battery):
    battery.send(Snapshot(0.0))
    assert inverter.ask(ASK_LIMITS) is None


def test_limits_are_zero_once_the_control_loop_has_hung(inverter, battery, monkeypatch):
    assert struct.unpack(">4Hx", reply_to(inverter, ASK_LIMITS).info) == (55200, 48000, 1500, 2000)
    monkeypatch.setattr(rs485_responder, "MAX_AGE_S", 0.05)
    time.sleep(0.05)
    assert reply_to(inverter, ASK_LIMITS).info.hex() == "d7a0bb80" + "00" * 5


def test_a_stop_waits_until_the_parting_limits_have_been_asked_for(inverter, battery):
    reply_to(inverter, ASK_LIMITS)
    battery.send(snapshot(charge_current_limit_a=0), is_cut=True)
    stopping = threading.Thread(target=battery.stop, args=[600])
    stopping.start()
    stopping.join(0.3)
    assert reply_to(inverter, ASK_LIMITS).info[4:].hex() == "000007d040"
    wait_for(lambda: not stopping.is_alive())


@pytest.mark.parametrize(
    ("sent", "code"),
    [
        (MODBUS_REQUEST, "inverter_speaks_modbus"),
        (Frame(0x20, 0x22, 0x61).encode(), "inverter_address"),
        (b"\xf8\x80\x00\xfe", "inverter_garbled"),
        (Frame(0x20, 2, 0, b"\x01\x02").encode(), "other_battery"),
    ],
)
def test_a_line_that_is_set_up_wrongly_is_explained(inverter, battery, monkeypatch, sent, code):
    monkeypatch.setattr(rs485_listener, "SEARCH_S", 0.1)
    wait_for(lambda: inverter.write(sent) or code in [notice.code for notice in battery.health.notices])


def test_a_bridge_that_drops_the_connection_is_dialled_again(link, plugged, monkeypatch):
    bridge = plugged(socket.create_server(("127.0.0.1", 0)))
    responder = link("srne", port=f"socket://127.0.0.1:{bridge.getsockname()[1]}")
    bridge.settimeout(60)
    seen, opened = threading.Event(), Port.opened
    with bridge.accept()[0]:  # the next connection would end the notice, so it waits until that is seen
        monkeypatch.setattr(Port, "opened", lambda port, baud: seen.wait(60) and opened(port, baud))
    wait_for(lambda: responder.health.notices and not responder.health.link_up)
    seen.set()
    with bridge.accept()[0]:
        wait_for(lambda: responder.health.link_up)

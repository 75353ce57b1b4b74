"""Clients that we did not write read the simulator, over a pty or a socket."""

import json
import re
import subprocess
import time
import tomllib
from functools import partial
from urllib.request import urlopen

import pytest
import serial
from click.testing import CliRunner
from pylontech import Pylontech
from pymodbus import FramerType
from pymodbus.client import ModbusSerialClient, ModbusTcpClient

from gateway.cli import main
from gateway.model import Alarm
from gateway.sim.healthy import healthy
from gateway.sim.wire.wirings import WIRINGS
from tests.outputs.serving import is_listening
from tests.support.rig import PACKGATE, wait_for

CELLS_MV = tuple(range(3301, 3316))


def pylontech_client(rig, path):
    client = Pylontech(path)
    rig.stack.callback(client.s.close)
    client.s.timeout = 30
    client.s.readline = partial(client.s.read_until, b"\r")  # it would sit out its timeout waiting for an LF
    return client


def modules(rig, name, *capacities_ah):
    values = {"cell_voltages_mv": CELLS_MV, "cell_temperatures_c": (-3, 20, 21, 22), "current_a": -4.2}
    packs = {
        address: healthy(address, capacity_ah=ah, **values) for address, ah in enumerate(capacities_ah, 2)
    }
    [port] = rig.stack.enter_context(WIRINGS[name].plugged(packs))
    return pylontech_client(rig, port.path), packs


def as_given(module, capacity_ah):
    assert [round(volts * 1000) for volts in module.CellVoltages] == list(CELLS_MV)
    assert (module.AverageBMSTemperature, list(module.GroupedCellsTemperatures)) == (21, [-3, 20, 21, 22])
    assert (module.Current, module.Voltage, module.CycleNumber) == (-4.2, 49.62, 12)
    assert (module.RemainingCapacity, module.TotalCapacity) == (capacity_ah / 2, capacity_ah)


@pytest.mark.parametrize("capacities_ah", [(50, 50, 50), (74, 50)])
def test_python_pylontech_reads_an_old_stack_at_once(rig, capacities_ah):
    client, _ = modules(rig, "pylontech-old", *capacities_ah)
    for module, capacity_ah in zip(client.get_values().Module, capacities_ah, strict=True):
        as_given(module, capacity_ah)


def test_python_pylontech_reads_a_new_mixed_stack_module_by_module(rig):
    client, packs = modules(rig, "pylontech", 100, 74, 50)
    for address, capacity_ah, limit_a in ((2, 100, 80), (3, 74, 37), (4, 50, 25)):
        as_given(client.get_values_single(address), capacity_ah)
        limits = client.get_management_info(address)
        assert (limits.ChargeCurrentLimit, limits.DischargeCurrentLimit) == (limit_a, -limit_a)
        assert (limits.ChargeVoltageLimit, limits.DischargeVoltageLimit) == (53.25, 45)
    packs[3] = packs[3]._replace(
        discharge_allowed=False, force_charge_request=True, serial="PPTAH01234567890"
    )
    wishes = client.get_management_info(3).status
    assert (wishes.ChargeEnable, wishes.DischargeEnable, wishes.ChargeImmediately1) == (True, False, True)
    assert client.get_module_serial_number(3).ModuleSerialNumber == b"PPTAH01234567890"
    trips = client.get_system_parameters()
    assert (trips.CellHighVoltageLimit, trips.ChargeLowTemperatureLimit) == (3.65, -10)
    assert (trips.ModuleUnderVoltageLimit, trips.DischargeCurrentLimit) == (43, -100)


def test_pymodbus_reads_a_seplos_v3_on_a_pty(rig):
    pack = healthy(0, current_a=-4.13, balancing_cells=(3, 16), protections={Alarm.CELL_OVERVOLTAGE})
    [port] = rig.stack.enter_context(WIRINGS["seplos-v3"].plugged({0: pack}))
    client = rig.stack.enter_context(ModbusSerialClient(port.path, baudrate=19200, timeout=30))
    read = partial(client.read_input_registers, device_id=0)
    assert read(0x1000, count=8).registers == [5280, 0x10000 - 413, 5000, 10000, 0, 500, 1000, 12]
    assert read(0x110E, count=12).registers == [3300] * 2 + [2951] * 4 + [2731] * 4 + [2941, 2971]
    coils = client.read_coils(0x1200, count=144, device_id=0).bits
    # Two cells balancing, discharging, the protection, both MOSFETs and the balancer.
    assert [number for number, on in enumerate(coils) if on] == [50, 63, 64, 73, 120, 121, 128]
    assert read(0x1000, count=19).exception_code == 2
    assert client.read_holding_registers(0, device_id=0).exception_code == 1


def test_pymodbus_reads_pace_packs_through_a_bridge(rig):
    packs = {1: healthy(1), 2: healthy(2, cell_voltages_mv=CELLS_MV, current_a=7, mosfet_temperature_c=-0.5)}
    [port] = rig.stack.enter_context(WIRINGS["pace-modbus"].plugged(packs, tcp_port=0))
    for address, volts, state in ((1, 5280, 0x0C00), (2, 4962, 0x0D00)):  # each on a connection of its own
        with ModbusTcpClient("127.0.0.1", port=port.tcp_port, framer=FramerType.RTU, timeout=30) as client:
            registers = client.read_holding_registers(0, count=37, device_id=address).registers
        assert (registers[1:8], registers[11]) == ([volts, 50, 100, 5000, 10000, 10000, 12], state)
        time.sleep(0.11)  # the gap that these packs need
    assert (registers[0], registers[15:]) == (700, [*CELLS_MV, 0xFFFF, 220, 220, 220, 220, 0x10000 - 5, 210])


def test_a_pty_goes_by_the_baud_rate_that_its_client_has_set(rig):
    [port] = rig.stack.enter_context(WIRINGS["seplos-v2-listen"].plugged({0: healthy(0), 1: healthy(1)}))
    for baud in (9600, 19200):
        with serial.Serial(port.path, baud, timeout=30) as client:
            wait_for(lambda baud=baud: port.line.gateway_baud == baud)
            client.reset_input_buffer()  # of what was on its way at the rate before
            assert (b"~2001465A" in client.read(120)) == (baud == 19200)


def started(rig, *arguments):
    process = subprocess.Popen([*PACKGATE, *arguments], stdout=subprocess.PIPE, text=True)
    rig.stack.enter_context(process)
    rig.stack.callback(process.kill)
    return process


def test_the_demo_serves_the_stack_that_was_asked_for(rig):
    port = rig.free_port()
    servers = f"--mqtt=127.0.0.1:{rig.broker()}", f"--web={port}"
    process = started(rig, "demo", "--profile=pylontech-us3000c", "--packs=3", *servers)
    page = next(line for line in process.stdout if line.startswith("Web page: ")).split()[2]
    # The inverter and the page each have a thread, which may be behind the screen.
    wait_for(lambda: re.match("3 packs.*discharge 111 A", process.stdout.readline()))
    wait_for(lambda: is_listening(port))

    def sizes_ah():
        with urlopen(f"{page}api/state") as answer:
            return {name: pack["full_ah"] for name, pack in json.load(answer)["packs"].items()}

    wait_for(lambda: sizes_ah() == {"2": 74, "3": 74, "4": 74})


def test_simulate_offers_a_stack_and_a_configuration_for_it(rig):
    options = "--wiring=pylontech-mixed", "--packs=2", "--inverter", f"--write-config={rig.config_path}"
    process = started(rig, "simulate", *options)
    path = process.stdout.readline().strip()
    client = pylontech_client(rig, path)
    assert [client.get_values_single(address).TotalCapacity for address in (2, 3)] == [74, 50]
    assert tomllib.loads(rig.config_path.read_text())["bus"][0]["port"] == path
    assert CliRunner().invoke(main, ["check", "--config", rig.config_path]).exit_code == 0
    process.terminate()
    assert process.wait(30) == 0


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        ("demo --profile seplos", "'seplos' is unknown"),
        ("demo --profile superpack-100 --packs 16", "takes 1 to 15 packs"),
        ("demo --packs 1 --web page --mqtt 127.0.0.1:{taken}", "--web listen: write"),
        ("simulate --wiring seplos-v3 --packs 2", "one pack only"),
        ("simulate --write-config {folder}/absent/sim.toml", "cannot write"),
        ("simulate --tcp {taken}", "choose another with --tcp"),
    ],
)
def test_bad_options_are_explained(rig, arguments, said):
    [taken] = rig.stack.enter_context(WIRINGS["pace"].plugged({1: healthy(1)}, tcp_port=0))
    result = CliRunner().invoke(main, arguments.format(folder=rig.folder, taken=taken.tcp_port))
    assert (result.exit_code, said in result.stderr) == (2, True), result.output

import pytest

from gateway import adapters
from tests.setup.machine import Machine


@pytest.fixture
def machine(tmp_path, monkeypatch):
    monkeypatch.setattr(adapters, "ROOT", tmp_path)
    return Machine(tmp_path)


def test_usb_adapters_go_by_their_socket_or_by_the_name_that_the_owner_gave(machine):
    machine.plug_in("ttyUSB0", 2, "FT232R")
    canable = machine.plug_in("ttyACM0", 1, "CANable")
    machine.link("dev/serial/by-id/usb-CANable", "dev/ttyACM0")
    rack = machine.link("dev/packgate/rack", "dev/ttyUSB0")
    assert adapters.serial_ports() == [(canable, "CANable, ttyACM0"), (rack, "FT232R, ttyUSB0")]


def test_a_name_that_lasts_already_is_left_alone(machine):
    machine.plug_in("ttyUSB0", 1)
    by_id = machine.link("dev/serial/by-id/usb-FTDI", "dev/ttyUSB0")
    for port in (by_id, "socket://bridge:502", "/dev/ttyAMA0", str(machine.root / "dev/ttyUSB7")):
        assert adapters.stable_name(port) == port


@pytest.mark.parametrize(
    ("devices", "links", "pins"),
    [
        (["ttyAMA0", "ttyAMA10"], {"serial0": "ttyAMA10"}, "ttyAMA0"),
        (["ttyAMA0", "ttyS0"], {"serial0": "ttyS0", "serial1": "ttyAMA0"}, "ttyS0"),
    ],
    ids=["Pi 5", "Pi 4"],
)
def test_the_pins_are_offered_and_not_the_debug_header_or_bluetooth(machine, devices, links, pins):
    for device in devices:
        machine.file(f"dev/{device}")
    for link, device in links.items():
        machine.link(f"dev/{link}", f"dev/{device}")
    (port,) = adapters.serial_ports()
    assert port.path == str(machine.root / "dev" / pins) and "login shell" not in port.description
    machine.file("sys/class/tty/console/active", f"tty1 {pins}\n")
    assert "login shell" in adapters.serial_ports()[0].description


def test_only_can_interfaces_are_listed(machine):
    machine.add_interface("eth0", kind=1, up=True, driver="macb")
    machine.add_interface("can0")
    machine.add_interface("inverter", up=True, driver="gs_usb")
    assert adapters.can_interfaces() == [("can0", "mcp251x", False), ("inverter", "gs_usb", True)]

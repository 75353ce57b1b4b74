"""From the form, the scan and the owner's file to a configuration; the broker; CAN."""

import shutil

import pytest

from gateway import adapters
from gateway.app import remembered_scan
from gateway.app.can_keeper import CAN_UP, CanKeeper
from gateway.app.configuration import configuration
from gateway.app.surroundings import Surroundings
from gateway.app.waiting_page import WaitingPage
from gateway.bus.scan import NothingFoundError
from gateway.cli.scan import Proposal
from gateway.config.schema import ConfigError
from gateway.inverter.settings import InverterSettings
from gateway.sim.broker import LOOPBACK
from tests.setup.machine import Machine
from tests.support.rig import toml
from tests.support.supervisor import PASSWORD, USERNAME, Supervisor

RACK = "/dev/rack"
OWN = {"stack": {"profile": "seplos-polo"}, "bus": [{"port": RACK}]}


class App(Supervisor):
    """`addresses` and `cells` are what a scan finds."""

    addresses, cells, scans = (0, 1), 16, 0

    def scan(self, port, _progress):
        self.scans += 1
        if not self.addresses:
            raise NothingFoundError("the line is silent")
        bus = {"port": port, "protocol": "seplos-v2", "baud": 19200, "addresses": list(self.addresses)}
        return Proposal(f"generic-lfp-{self.cells}s", self.cells, bus, (), ("Found packs.",))

    def start(self, **form):
        self.fill_in(**{"pack_adapter": RACK} | form)
        return configuration(Surroundings.from_environment(), print).settings

    def refusal(self, **form):
        with pytest.raises(ConfigError) as refused:
            self.start(**form)
        return str(refused.value)

    def supply(self, **sections):
        (self.config / "packgate.toml").write_text(toml(OWN | sections))


@pytest.fixture
def machine(tmp_path, monkeypatch):
    monkeypatch.setattr(adapters, "ROOT", tmp_path / "machine")
    return Machine(tmp_path / "machine")


@pytest.fixture
def app(rig, machine, monkeypatch):
    app = App(rig)
    monkeypatch.setattr(remembered_scan, "propose", app.scan)
    for name, value in app.environment.items():
        monkeypatch.setenv(name, value)
    return app


def test_with_only_the_pack_adapter_it_monitors(app):
    settings = app.start()
    assert (settings.inverter, settings.stack.profile) == (None, "generic-lfp-16s")
    assert (settings.bus[0].port, settings.bus[0].addresses) == (RACK, (0, 1))
    assert settings.state_dir == app.data / "state"


def test_an_empty_form_is_answered_with_the_adapters(app, machine):
    assert "No adapter is plugged in" in app.refusal(pack_adapter="")
    name = machine.plug_in("ttyUSB0", 2)
    machine.add_interface("can0")
    assert f"{name}  (USB Serial, ttyUSB0)\n  can0  (CAN, mcp251x)" in app.refusal(pack_adapter=" ")


@pytest.mark.parametrize(
    ("make", "adapter", "link"),
    [
        ("victron", "", {"interface": "socketcan", "channel": "can0"}),
        ("deye", " can1 ", {"interface": "socketcan", "channel": "can1"}),
        ("sma", "/dev/ttyACM0", {"interface": "slcan", "channel": "/dev/ttyACM0"}),
        ("voltronic", "/dev/ttyUSB1", {"port": "/dev/ttyUSB1"}),
    ],
)
def test_the_inverters_link_follows_from_its_make_and_adapter(app, make, adapter, link):
    assert app.start(inverter=make, inverter_adapter=adapter).inverter == InverterSettings(
        dialect=make, **link
    )


@pytest.mark.parametrize(
    ("form", "words"),
    [
        ({"pack_adapter": "socket://bridge"}, "socket://host:port"),
        ({"inverter": "voltronic"}, "name a second adapter"),
        ({"inverter": "deye", "inverter_adapter": RACK}, "the inverter needs its own"),
        ({"inverter": "daye"}, "did you mean 'deye'"),
    ],
)
def test_a_faulty_form_is_refused_before_any_scan(app, form, words):
    assert words in app.refusal(**form)
    assert app.scans == 0


def test_a_profile_must_fit_the_packs(app):
    assert app.start(profile="seplos-polo-r").stack.profile == "seplos-polo-r"
    assert "is for 15 cells, and these packs have 16" in app.refusal(profile="pylontech-us5000")
    app.cells = 8
    assert "Choose a profile" in app.refusal(scan_number=2)


def test_only_another_adapter_or_scan_number_scans_again(app):
    app.start()
    app.addresses = (0, 1, 2)
    assert app.start(inverter="deye").bus[0].addresses == (0, 1)
    assert app.start(scan_number=2).bus[0].addresses == (0, 1, 2)
    app.start(scan_number=2)
    assert app.scans == 2
    assert app.start(scan_number=2, pack_adapter="/dev/other").bus[0].port == "/dev/other"


def test_a_scan_that_finds_nothing_says_why_and_loses_nothing(app):
    app.start()
    app.addresses = ()
    assert "the line is silent" in app.refusal(scan_number=2)
    assert app.start().bus[0].addresses == (0, 1)


def test_a_pack_that_a_new_scan_misses_is_named(app):
    app.start()
    app.addresses = (0,)
    app.start(scan_number=2)
    assert "also found [1]" in (app.data / "packs.json").read_text()


@pytest.mark.parametrize("damage", [b"", b"\xff\0", b"[]", b'{"version": 2}'])
def test_a_damaged_memory_costs_a_scan(app, damage):
    (app.data / "packs.json").write_bytes(damage)
    assert app.start().bus == app.start().bus
    assert app.scans == 1


def test_a_scan_that_cannot_be_stored_is_used(app):
    (app.data / "packs.json").mkdir()
    assert app.start().bus[0].addresses == (0, 1)


def test_the_owners_file_replaces_the_form_but_cannot_open_the_page(app):
    app.supply(state_dir="/elsewhere", web={"listen": "0.0.0.0:8080"})
    settings = app.start(pack_adapter="", inverter="deye")
    assert (settings.stack.profile, settings.inverter, app.scans) == ("seplos-polo", None, 0)
    assert (settings.state_dir, settings.web) == (app.data / "state", Surroundings.from_environment().web)


def test_a_link_to_nowhere_does_not_give_way_to_the_form(app):
    (app.config / "packgate.toml").symlink_to("gone")
    assert "cannot read" in app.refusal()


def test_the_owners_file_may_name_another_broker_or_only_adjust_the_supervisors(app):
    app.api.mqtt = {"host": LOOPBACK, "port": 1, "username": USERNAME, "password": PASSWORD}
    app.supply(mqtt={"host": "127.0.0.9"})
    mqtt = app.start().mqtt
    assert (mqtt.secret(), mqtt.host) == (None, "127.0.0.9")
    app.supply(mqtt={"base_topic": "shed", "controls": False})
    mqtt = app.start().mqtt
    assert (mqtt.secret().get_secret_value(), mqtt.base_topic, mqtt.controls) == (PASSWORD, "shed", False)


def test_each_connection_gets_the_broker_of_the_moment(app):
    mqtt = app.start().mqtt
    with pytest.raises(ValueError, match="no broker yet"):
        mqtt.secret()
    app.api.mqtt = {"host": LOOPBACK, "port": 8883, "ssl": True, "username": USERNAME, "password": PASSWORD}
    assert mqtt.secret().get_secret_value() == PASSWORD
    assert (mqtt.host, mqtt.port, mqtt.tls, mqtt.username) == (LOOPBACK, 8883, True, USERNAME)
    app.api.mqtt = {"host": LOOPBACK, "port": 1883}
    assert (mqtt.secret(), mqtt.port, mqtt.tls, mqtt.username) == (None, 1883, False, None)


def test_a_supervisor_that_gives_no_login_is_reported_without_its_reply(app, rig, monkeypatch):
    app.api.mqtt = {"password": PASSWORD}
    with pytest.raises(ValueError, match="status 200") as refused:
        app.start().mqtt.secret()
    assert PASSWORD not in str(refused.value)
    monkeypatch.setenv("SUPERVISOR_TOKEN", "expired")
    with pytest.raises(ValueError, match="status 403"):
        app.start().mqtt.secret()
    monkeypatch.setenv("PACKGATE_APP_SUPERVISOR", f"http://{LOOPBACK}:{rig.free_port()}")
    with pytest.raises(ValueError, match="does not answer"):
        app.start().mqtt.secret()


def test_a_port_that_is_taken_does_not_hold_up_the_start(app):
    web = Surroundings.from_environment().web
    with WaitingPage(web) as first, WaitingPage(web):
        first.trouble = "<b>text</b>"
        assert "<b>text</b>" in app.page()


def test_can_is_brought_up_at_the_start_and_whenever_it_is_down(machine, monkeypatch):
    calls, refuse = machine.file("calls"), machine.root / "refuse"
    script = machine.file(f"bin/{CAN_UP}", f'#!/bin/sh\necho "$*" >> {calls}\n[ ! -e {refuse} ]\n')
    script.chmod(0o755)
    monkeypatch.setenv("PATH", str(script.parent))
    keeper = CanKeeper(InverterSettings(channel="can1", options={"bitrate": 250000}))

    def calls_after_a_look(**interface):
        shutil.rmtree(machine.root / "sys", ignore_errors=True)
        machine.add_interface(**interface)
        calls.write_text("")
        keeper.look()
        return calls.read_text()

    assert calls_after_a_look(name="can0") == ""
    assert calls_after_a_look(name="can1", up=True) == "can1 250000\n"
    assert calls_after_a_look(name="can1", up=True) == ""
    refuse.touch()
    assert calls_after_a_look(name="can1") == "can1 250000\n"
    refuse.unlink()
    assert calls_after_a_look(name="can1", up=True) == "can1 250000\n"  # perhaps at another bit rate

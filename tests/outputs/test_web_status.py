"""`packgate status`, and the view that it shares with the demo."""

import socket
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest
from click.testing import CliRunner
from rich.console import Console

from gateway.cli import main
from gateway.cli._view import view
from gateway.model import Alarm, BusHealth, InverterHealth, Notice
from gateway.outputs import serving
from gateway.outputs.web.state_document import state_document
from gateway.setup import installation
from gateway.sim.broker import LOOPBACK
from tests.outputs.serving import HOSTILE, Served
from tests.support.bench import Bench, cells
from tests.support.rig import toml

BUS = BusHealth("bus1", "/dev/ttyUSB0", "seplos-v2", "polling", 123456, {"checksum": 2}, 2.0)
FAILURES = {"no-frame": 1, "silence": 64, "checksum": 2, "echo": 1}
FAILURES |= {"return-code": 4, "mismatch": 5, "implausible": 6, "busy": 7}
FAILURES_IN_WORDS = (
    "garbled reply 3 times, no answer 64 times, only our own echo once, request refused 4 times, "
    "reply to something else 5 times, impossible values 6 times, interrupted by other traffic 7 times"
    " since the start"
)


@pytest.fixture
def web(monkeypatch):
    monkeypatch.setattr(serving, "STALLED_AFTER_S", 600)
    with Served(Bench(16)) as served:
        yield served


def status(*arguments):
    result = CliRunner().invoke(main, ["status", *arguments], env={"COLUMNS": "80"}, catch_exceptions=False)
    return result.exit_code, result.output


def configured(folder, **sections):
    path = folder / "packgate.toml"
    path.write_text(toml({"stack": {"profile": "seplos-polo"}, "bus": [{"port": "/dev/ttyUSB0"}]} | sections))
    return f"--config={path}"


def test_sixteen_packs_fit_a_terminal(web, tmp_path):
    web.publish(buses=(BUS,), inverter=InverterHealth("pylontech", link_up=True, heard=True))
    code, text = status(configured(tmp_path, web={"listen": f"0.0.0.0:{web.port}"}))
    lines = text.splitlines()
    assert (code, len(lines) < 24, max(map(len, lines)) <= 80) == (0, True, True)
    assert "800.0 A to 55.2 V" in lines[1]
    assert lines[19].split() == ["15", "52.80", "+0.0", "50", "22", "50", "50", "3300", "3300", "▄" * 16]
    assert "123456 replies; garbled reply 2 times" in text
    assert status(web.url) == status(f"{LOOPBACK}:{web.port}") == (code, text)


def test_failed_exchanges_are_counted_in_an_owners_words(web):
    web.publish(buses=(BUS._replace(errors=FAILURES),))
    assert f"123456 replies; {FAILURES_IN_WORDS}" in " ".join(status(web.url)[1].split())


@pytest.mark.parametrize(
    ("names", "text", "said"),
    [
        ("3", "it has stopped answering", "pack 3: it has stopped answering"),
        ("3 10 0 2", "it has stopped answering", "packs 0, 2, 3, 10: each has stopped answering"),
        (
            "b-1 a-10 a-9",
            "its alarms cannot be read",
            "packs a-9, a-10, b-1: each one's alarms cannot be read",
        ),
        ("1 0", "a sensor is dead; check its plug", "packs 0, 1: a sensor is dead; check its plug"),
    ],
)
def test_packs_with_the_same_trouble_are_named_in_order(web, names, text, said):
    web.publish(notices=tuple(Notice("trouble", text, name) for name in names.split()))
    assert status(web.url)[1].splitlines()[-1] == said


def test_the_live_view_keeps_its_size_and_its_numbers_in_trouble():
    bench = Bench(16)
    bench.run()
    bench.set(5, cell_voltages_mv=cells(3610), current_a=-100.0, soc_pct=100.0, warnings=frozenset(Alarm))
    bench.set(6, cell_voltages_mv=cells(2890))
    del bench.packs[11]
    state = state_document(bench.run(15), bench.controller.policy.profile)
    console = Console(width=80, color_system=None)
    with console.capture() as drawn:
        console.print(view(state["stack"], state["packs"]))
    lines = drawn.get().splitlines()
    words = " ".join(drawn.get().split())
    assert len(lines) <= 22
    assert "(pack 5, cell 7)" in words
    assert "5 53.11 -100.0 100 22 0 50 3300 3610 ▄▄▄▄▄▄▆▄▄▄▄▄▄▄▄▄ ambient" in words
    assert "11 - - - - - - - - offline" in words


def test_a_resting_stack_shows_no_minus_zero(web):
    web.bench.set(0, current_a=-0.02)
    web.publish()
    text = status(web.url)[1]
    assert "+0.0 A  +0.00 kW" in text and "-0.0" not in text


def test_limits_that_are_not_sent_have_no_units(web):
    web.bench.controller.ready = False
    web.publish()
    assert "Charge - nothing is sent" in " ".join(status(web.url)[1].split())


def test_stale_readings_fail_and_text_stays_text(web):
    web.bench.controller.ready = False
    web.publish(notices=(Notice("port", HOSTILE),), buses=(BUS._replace(port=HOSTILE),))
    code, text = status(web.url)
    assert (code, "No fresh readings" in text, "\x1b" in text) == (1, True, False)
    assert text.count('[bold]"\\??[2J') == 2


@pytest.fixture
def nobody():
    """An address that is held, but where nothing listens."""
    with socket.socket() as held:
        held.bind((LOOPBACK, 0))
        yield f"{LOOPBACK}:{held.getsockname()[1]}"


def test_it_says_what_to_do(tmp_path, nobody):
    for arguments, expected_code, advice in [
        (lambda: configured(tmp_path), 2, "add a line [web]"),
        (lambda: configured(tmp_path, web={"listen": nobody}), 1, f"`packgate run --config {tmp_path}/"),
        (lambda: f"--config={tmp_path}/none.toml", 2, "give the address"),
        (lambda: f"--config={tmp_path}/none.toml", 2, "--config FILE"),
        (lambda: nobody, 1, "(connection refused)"),
        (lambda: str(tmp_path), 2, "not a web address"),
        (lambda: f"{LOOPBACK}:eighty", 2, "not a web address"),
    ]:
        code, text = status(arguments())
        assert (code, advice in text) == (expected_code, True), text


def test_only_the_services_file_leads_to_systemd(tmp_path, nobody, monkeypatch):
    option = configured(tmp_path, web={"listen": nobody})
    assert "systemctl" not in status(option)[1]
    monkeypatch.setattr(installation, "CONFIG", tmp_path / "packgate.toml")
    assert "systemctl status packgate" in status(option)[1]


@pytest.mark.parametrize(
    ("code", "body"), [(404, b""), (200, b"<html>"), (200, b"[]"), (200, b'{"stack": {}}')]
)
def test_another_program_on_the_port(code, body):
    class Other(BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_response(code)
            self.end_headers()
            self.wfile.write(body)

    with HTTPServer((LOOPBACK, 0), Other) as other:
        threading.Thread(target=other.handle_request, daemon=True).start()
        exit_code, text = status(f"{LOOPBACK}:{other.server_port}")
    assert (exit_code, "port" in text) == (1, True)

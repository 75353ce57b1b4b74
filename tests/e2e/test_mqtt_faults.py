"""Whatever the broker does, the real process keeps the inverter informed, says why, and recovers."""

import getpass
import shutil
import signal
import subprocess

import pytest

from gateway.outputs.mqtt.diagnosis import diagnose
from gateway.outputs.mqtt.settings import PASSWORD_VARIABLE, MqttSettings
from gateway.sim import broker
from gateway.sim.healthy import healthy
from gateway.sim.wire.seplos.v2 import SeplosV2Bus
from tests.support.bench import cells
from tests.support.patience import AT_EXIT, patched
from tests.support.rig import wait_for

STACK, STATUS = "packgate/stack/state", "packgate/status"
PASSWORD = "hunter2-right"
IMPATIENT = "from gateway.outputs.mqtt import connection, output; output.RETRY_S = (0.3,)"
# No query leaves the process: names fail, resolve to loopback or hang, as the file `dns` says.
RESOLVER = """
import pathlib, socket, time
def resolve(host, *rest, real=socket.getaddrinfo, dns=pathlib.Path("dns")):
    if dns.read_text() == "hangs":
        dns.with_name("hanging").touch()
        time.sleep(600)
    if dns.read_text() != "works":
        raise socket.gaierror(socket.EAI_NONAME, "Name or service not known")
    return real("127.0.0.1", *rest)
socket.getaddrinfo = resolve
"""
needs_mosquitto = pytest.mark.skipif(
    not all(map(shutil.which, ("mosquitto", "mosquitto_passwd", "openssl"))),
    reason="logins and TLS are tested with Mosquitto and openssl, which are not installed",
)


def start(rig, prelude="", env=None, **mqtt):
    packs = {0: healthy(0)}
    command = patched(f"{IMPATIENT}\n{prelude}")
    bus = [{"port": rig.packs(SeplosV2Bus(packs)), "addresses": [0]}]
    return packs, rig.run("--log-level=debug", command=command, env=env, bus=bus, mqtt=mqtt)


def guarded_broker(rig, *lines):
    """Returns an open port for the test's own subscriber, and one that is set up by these lines."""
    open_port, port = rig.free_port(), rig.free_port()
    settings = (
        f"user {getpass.getuser()}",
        "per_listener_settings true",
        f"listener {port} 127.0.0.1",
        *lines,
    )
    path = rig.folder / "mosquitto.conf"
    path.write_text("\n".join((*settings, f"listener {open_port} 127.0.0.1", "allow_anonymous true\n")))
    rig.stack.enter_context(broker.running(open_port, ("mosquitto", "-c", str(path))))
    return open_port, port


def verdicts(**settings):
    return [ok for ok, _ in diagnose(MqttSettings(**settings))]


def test_a_broker_that_is_down_at_the_start_and_again_later(rig):
    port = rig.free_port()
    packs, _ = start(rig, port=port)
    rig.told(charge_a=50)
    wait_for(lambda: "cannot reach the MQTT broker" in rig.log)
    assert rig.log.count("cannot reach the MQTT broker") == 1

    heard = rig.subscribe(rig.broker(port))
    wait_for(lambda: heard.json(STACK).get("notices") is not None and "cleared: mqtt" in rig.log)
    rig.broker_process.kill()
    rig.broker_process.wait()
    packs[0] = healthy(0, cell_voltages_mv=cells(3605))
    rig.told(charge_a=0)

    heard = rig.subscribe(rig.broker(port))  # one that has forgotten everything
    wait_for(lambda: heard.latest.get(STATUS) == "online" and heard.json(STACK))
    wait_for(lambda: heard.json(STACK)["charge_current_limit_a"] == 0)
    wait_for(
        lambda: {f"homeassistant/device/packgate{d}/config" for d in ("", "_pack_0")} <= heard.latest.keys()
    )


def test_a_frozen_broker_holds_up_neither_a_cut_nor_a_stop(rig):
    port = rig.broker()
    heard = rig.subscribe(port)
    packs, process = start(rig, "connection.KEEPALIVE_S = 2", port=port)
    wait_for(lambda: heard.json(STACK))
    rig.broker_process.send_signal(signal.SIGSTOP)
    packs[0] = healthy(0, cell_voltages_mv=cells(3605))
    rig.told(charge_a=0)
    wait_for(lambda: "does not answer; check the network" in rig.log)

    rig.broker_process.send_signal(signal.SIGCONT)
    packs[0] = healthy(0, soc_pct=51.0)
    wait_for(lambda: heard.json(STACK)["soc_pct"] == 51 and heard.latest.get(STATUS) == "online")

    rig.broker_process.send_signal(signal.SIGSTOP)
    process.send_signal(signal.SIGTERM)
    assert process.wait(30) == 0
    rig.broker_process.send_signal(signal.SIGCONT)
    wait_for(lambda: heard.latest[STATUS] == "offline")


def test_a_name_that_does_not_resolve_and_a_resolver_that_hangs(rig):
    port, dns = rig.broker(), rig.folder / "dns"
    heard = rig.subscribe(port)
    dns.write_text("fails")
    _, process = start(rig, AT_EXIT + RESOLVER, host="broker.invalid", port=port)
    rig.told(charge_a=50)
    wait_for(lambda: f"broker.invalid:{port} cannot be resolved" in rig.log)
    dns.write_text("works")
    wait_for(lambda: heard.json(STACK))

    dns.write_text("hangs")
    rig.broker_process.kill()
    wait_for((rig.folder / "hanging").exists)
    process.send_signal(signal.SIGTERM)
    assert process.wait(30) == 0
    rig.told(charge_a=0)


@needs_mosquitto
def test_passwords_from_a_file_and_the_environment_never_reach_the_log(rig):
    users, rights, file = (rig.folder / name for name in ("users", "rights", "password"))
    subprocess.run(["mosquitto_passwd", "-c", "-b", users, "gw", PASSWORD], check=True)
    rights.write_text("user gw\ntopic readwrite packgate/#\n")
    open_port, port = guarded_broker(rig, f"password_file {users}", f"acl_file {rights}")
    heard = rig.subscribe(open_port)

    file.write_bytes(b"hunter2-wr\xf6ng\n")
    _, process = start(rig, port=port, username="gw", password_file=str(file))
    wait_for(lambda: "refused the login; check [mqtt] username and password" in rig.log)
    rig.told(charge_a=50)
    assert verdicts(port=port, username="gw", password_file=file) == [False]
    file.write_text(f"{PASSWORD}\n")
    wait_for(lambda: heard.latest.get(STATUS) == "online")

    # The doctor finds the missing right to discovery, and the gateway does not notice its visit.
    assert verdicts(port=port, username="gw", password=PASSWORD) == [True, True, False]
    assert [message.payload for message in heard.messages if message.topic == STATUS] == [b"online"]

    process.kill()
    wait_for(lambda: heard.latest[STATUS] == "offline")
    start(rig, env={PASSWORD_VARIABLE: PASSWORD}, port=port, username="gw")
    wait_for(lambda: heard.latest[STATUS] == "online")
    assert "hunter2" not in rig.log + repr(heard.latest)


def test_a_missing_password_file_costs_the_inverter_nothing_and_is_waited_for(rig):
    port, file = rig.broker(), rig.folder / "password"
    heard = rig.subscribe(port)
    start(rig, port=port, username="gw", password_file=str(file))
    wait_for(lambda: "cannot read password_file" in rig.log)
    rig.told(charge_a=50)
    file.write_text(PASSWORD)
    wait_for(lambda: heard.latest.get(STATUS) == "online")


def test_a_traceback_holds_no_password(rig):
    bug = "connection.paho.Client.username_pw_set = lambda self, username, password: 1 / 0"
    start(rig, bug, port=rig.free_port(), username="gw", password=PASSWORD)
    wait_for(lambda: "ZeroDivisionError" in rig.log)
    rig.told(charge_a=50)
    assert "hunter2" not in rig.log and rig.log.count("ZeroDivisionError") == 1


def certificate(folder, name, *options):
    files = {"cert_file": str(folder / f"{name}.crt"), "key_file": str(folder / f"{name}.key")}
    request = f"openssl req -x509 -nodes -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -subj /CN={name}"
    line = [*request.split(), "-out", files["cert_file"], "-keyout", files["key_file"], *options]
    subprocess.run(line, check=True, capture_output=True)
    return files


@needs_mosquitto
def test_tls_with_a_client_certificate(rig):
    server = certificate(rig.folder, "server", "-addext", "subjectAltName=IP:127.0.0.1")
    client = certificate(rig.folder, "client")
    open_port, port = guarded_broker(
        rig,
        *(
            f"certfile {server['cert_file']}",
            f"keyfile {server['key_file']}",
            f"cafile {client['cert_file']}",
        ),
        *("require_certificate true", "allow_anonymous true"),
    )
    good = {"port": port, "ca_file": server["cert_file"], **client}
    for settings, fix in (
        ({"port": port}, "whether it wants tls = true"),
        (good | {"ca_file": None}, "is not trusted"),
        (good | {"host": "localhost"}, "Hostname mismatch"),
        (good | {"cert_file": None, "key_file": None}, "whether it wants [mqtt] cert_file"),
        (good | {"port": open_port}, "its TLS port"),
    ):
        ((ok, words),) = diagnose(MqttSettings(**settings))
        assert not ok and fix in words
    assert verdicts(**good) == [True, True, True]

    heard = rig.subscribe(open_port)
    _, process = start(rig, **good)
    wait_for(lambda: heard.json(STACK))
    heard.client.publish("packgate/set/max_charge_current_a", "7")
    rig.told(charge_a=7)
    process.send_signal(signal.SIGTERM)
    assert process.wait(30) == 0
    wait_for(lambda: heard.latest[STATUS] == "offline")

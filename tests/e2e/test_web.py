"""The real daemon with both servers on."""

import json
import socket
import subprocess
import threading
from contextlib import ExitStack, suppress

from sunspec2.modbus.client import SunSpecModbusClientDeviceTCP

from gateway.sim.broker import LOOPBACK
from gateway.sim.healthy import healthy
from gateway.sim.wire.seplos.v2 import SeplosV2Bus
from tests.outputs.serving import connect, get, is_listening
from tests.support.bench import cells
from tests.support.rig import PACKGATE, wait_for


def keep_asking(port, done):
    for _ in range(20_000):
        if done.is_set():
            return
        with suppress(OSError):
            get(port, "/metrics")


def read_battery(port):
    device = SunSpecModbusClientDeviceTCP(slave_id=1, ipaddr=LOOPBACK, ipport=port, timeout=60)
    device.scan()
    device.close()
    battery = device.battery[0]
    return battery.AChaMax.cvalue, battery.A.cvalue, battery.CellVMax.cvalue


def test_a_cut_reaches_the_inverter_and_every_reader_through_a_crowd(rig):
    packs = {address: healthy(address, current_a=-10.0) for address in range(2)}
    web, modbus = rig.free_port(), rig.free_port()
    daemon = rig.run(
        bus=[{"port": rig.packs(SeplosV2Bus(packs)), "addresses": [0, 1]}],
        web={"listen": f"{LOOPBACK}:{web}"},
        modbus={"listen": f"{LOOPBACK}:{modbus}"},
    )
    rig.told(charge_a=100)
    wait_for(lambda: is_listening(web) and is_listening(modbus) and get(web, "/healthz")[0] == 200)

    with ExitStack() as crowd:
        for port in (web, modbus) * 100:
            crowd.enter_context(connect(port))
        done = threading.Event()
        askers = [threading.Thread(target=keep_asking, args=(web, done), daemon=True) for _ in range(4)]
        crowd.callback(done.set)
        for asker in askers:
            asker.start()
        packs[1] = healthy(1, current_a=-10.0, cell_voltages_mv=cells(3610))
        rig.told(charge_a=0)
        wait_for(lambda: any(e["kind"] == "cut_to_zero" for e in json.loads(get(web, "/api/events")[1])))

        wait_for(lambda: read_battery(modbus) == (0, 20, 3.61))  # each server gets the snapshot in its turn
        done.set()
        for asker in askers:
            asker.join()
        # A Seplos's summary makes the cut; which cell it was comes with the next snapshot.
        wait_for(lambda: "cell 7" in get(web, "/api/state")[1])
        shown = subprocess.run(
            [*PACKGATE, "status", "--config", rig.config_path], capture_output=True, text=True
        )
        assert (shown.returncode, "(pack 1, cell 7)" in " ".join(shown.stdout.split())) == (0, True)

        daemon.terminate()
        assert daemon.wait(60) == 0
    assert "Traceback" not in rig.log


def test_the_inverter_is_served_though_the_port_is_taken(rig):
    with socket.create_server((LOOPBACK, 0)) as one, socket.create_server((LOOPBACK, 0)) as another:
        web, modbus = ({"listen": f"{LOOPBACK}:{taken.getsockname()[1]}"} for taken in (one, another))
        port = rig.packs(SeplosV2Bus({0: healthy(0)}))
        rig.run(bus=[{"port": port, "addresses": [0]}], web=web, modbus=modbus)
        rig.told(charge_a=50)
        wait_for(lambda: "under [web]" in rig.log and "under [modbus]" in rig.log)

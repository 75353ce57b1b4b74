"""Real Home Assistant on a test's broker. It pins its libraries, so it has a Python of its own."""

import json
import os
import select
import subprocess
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import pytest

PYTHON = os.environ.get("PACKGATE_HA_PYTHON")
HANG_S = 120
needs_home_assistant = pytest.mark.skipif(not PYTHON, reason="run `make test-home-assistant` for this")


class View(NamedTuple):
    devices: list
    unique_ids: dict  # by entity ID, as are the states and the attributes
    disabled: list
    states: dict
    attributes: dict
    complaints: list  # every warning, error and repair since the start

    def having(self, state):
        return {name for name, shown in self.states.items() if shown == state}


class HomeAssistant:
    """A new installation, until the rig closes. Any complaint fails the test, unless it is `tolerated`."""

    def __init__(self, rig, broker_port, tolerated=()):
        self._tolerated = tolerated
        script = Path(__file__).with_name("inside_home_assistant.py")
        command = [PYTHON, "-I", script, tempfile.mkdtemp(dir=rig.folder), str(broker_port)]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        self._process = rig.stack.enter_context(subprocess.Popen(command, **pipes))
        rig.stack.callback(self._process.kill)

    def do(self, action, entity_id, **data):
        self._ask({"action": action, "entity_id": entity_id, **data})

    def shows(self, states=(), when=lambda _: True):
        """The first view that has these states, and of which `when` is true."""
        give_up_s, wanted = time.monotonic() + HANG_S, dict(states)
        while True:
            view = self._ask(None)
            shown = {name: view.states.get(name) for name in wanted}
            if shown == wanted and when(view):
                return view
            assert time.monotonic() < give_up_s, f"{shown}, and unknown: {view.having('unknown')}"
            time.sleep(0.5)

    def _ask(self, action):
        print(json.dumps(action), file=self._process.stdin, flush=True)
        assert select.select([self._process.stdout], [], [], HANG_S)[0], "Home Assistant hangs"
        line = self._process.stdout.readline()
        assert line, "Home Assistant has ended; see its stderr"
        view = View(**json.loads(line))
        assert [each for each in view.complaints if not each.startswith(self._tolerated)] == []
        return view

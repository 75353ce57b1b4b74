"""Never talk over a master."""

import threading

import pytest

from gateway.packs.ydt1363 import Frame
from gateway.sim.port import Pty
from tests.support.rig import wait_for


class Chatter(Pty):
    """Sends the same bytes for ever, and keeps whatever the gateway sends."""

    def __init__(self, chatter):
        super().__init__()
        self.chatter, self.received = chatter, b""

    def __enter__(self):
        threading.Thread(target=self.talk, daemon=True).start()
        return super().__enter__()

    def talk(self):
        while not self._closing.wait(0.3):
            self.write(self.chatter)

    def _received(self, data):
        self.received += data


@pytest.mark.parametrize(
    ("chatter", "said"),
    [
        (Frame(0x20, 1, 0x5A).encode(), "another device is polling"),
        (Frame(0x25, 2, 0x90).encode(), "another device is polling"),
        (bytes(range(128, 200)), "only noise is heard"),
    ],
)
def test_the_gateway_stays_silent_beside_any_master_and_says_why(rig, chatter, said):
    line = rig.stack.enter_context(Chatter(chatter))
    rig.run(bus=[{"port": line.path, "mode": "poll"}])
    wait_for(lambda: said in rig.log)
    assert (line.received, list(rig.can.frames)) == (b"", [])

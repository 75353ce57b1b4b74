"""Never talk over a master."""

from gateway.packs.ydt1363 import Frame
from gateway.sim.port import Pty
from tests.support.patience import WITH_A_MASTER, patched
from tests.support.rig import Rig, catch_up, wait_for


class Chatter(Pty):
    """Sends the same bytes for ever, and keeps whatever the gateway sends."""

    def __init__(self, chatter):
        super().__init__()
        self.chatter, self.received = chatter, b""

    def _tick(self):
        self.write(self.chatter)
        return 0.3

    def _received(self, data):
        self.received += data


CHATTER = {
    "seplos": (Frame(0x20, 1, 0x5A).encode(), "another device is polling"),
    "pace": (Frame(0x25, 2, 0x90).encode(), "another device is polling"),
    "noise": (bytes(range(128, 200)), "only noise is heard"),
}


def test_the_gateway_stays_silent_beside_any_master_and_says_why(rig):
    sites = []
    for name, (chatter, said) in CHATTER.items():  # side by side, since each only listens
        (rig.folder / name).mkdir()
        site, line = Rig(rig.folder / name, rig.stack), rig.stack.enter_context(Chatter(chatter))
        site.run(command=patched(WITH_A_MASTER), bus=[{"port": line.path, "mode": "poll"}])
        sites.append((site, line, said))
    for site, line, said in sites:
        wait_for(lambda site=site, said=said: said in site.log)
        catch_up(line)
        assert (line.received, list(site.can.frames)) == (b"", []), site.folder.name

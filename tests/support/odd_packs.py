"""Packs that speak something near a supported protocol."""

from gateway.packs.ydt1363 import Frame, parse
from gateway.sim.healthy import healthy
from gateway.sim.wire.pylontech import PACE_CLONE, PylontechStack


class Rewritten:
    """A device whose replies pass through `change(request, reply)`."""

    def __init__(self, device, change):
        self.device, self.change = device, change

    def hear(self, data):
        return [self.change(data, reply) for reply in self.device.hear(data)]


class Imitation(PylontechStack):
    """Counts in 10 mAh. Without a maker it refuses to name itself; `status` is the payload of its alarms."""

    def __init__(self, maker, status=None, silent_tries=0, **values):
        super().__init__({2: healthy(2, **values)}, [PACE_CLONE])
        self.maker, self.status, self.silent_tries = maker, status, silent_tries

    def _answer(self, asked):
        if (asked.address, asked.command) == (2, 0x51):
            self.silent_tries -= 1
            name = self.maker and b"48100".ljust(10, b"\0") + b"\1\0" + self.maker.encode().ljust(20)
            return None if self.silent_tries >= 0 else self._reply(2, name)
        if (asked.address, asked.command) == (2, 0x44):
            return self._reply(2, self.status or b"\0\2" + self._alarms(self._present()[2]))
        return super()._answer(asked)


def repeating_the_command(request, reply):
    frame = parse(reply)
    return Frame(frame.version, frame.address, parse(request).code, frame.info.ljust(40, b"\0")).encode()


def with_a_short_checksum(_request, reply):
    return reply[:-5] + b"%04X\r" % (-sum(reply[1:-17]) % 0x10000)

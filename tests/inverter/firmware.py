"""slcan adapters that, unlike the simulator's, send nothing until their channel has been opened."""

from gateway.sim.can_port import CanPort


class Lawicel(CanPort):
    """Answers every command, and refuses what does not suit the state of its channel."""

    def __init__(self):
        super().__init__()
        self.is_open, self.commands, self._rest = False, [], b""

    def _received(self, data):
        *lines, self._rest = (self._rest + data).split(b"\r")
        for line in lines:
            if not line.startswith(b"t"):
                self.commands.append(line)
            self._obey(line)

    def _obey(self, line):
        if self.is_open != (line[:1] in (b"t", b"C")):
            self.write(b"\a")
        elif line.startswith(b"t"):
            self._transmit(line)
            self.write(b"z\r")
        else:
            self.is_open = line == b"O"
            self.write(b"\r")

    def _transmit(self, line):
        super()._received(line + b"\r")

    @property
    def starts(self):
        return self.commands.count(b"S6")


class Hoarder(Lawicel):
    """Answers nothing, and while the cable is out keeps the first 30 frames, until its channel is closed."""

    def __init__(self):
        super().__init__()
        self.is_plugged_in, self.queue = True, []

    def _obey(self, line):
        if line in (b"C", b"O"):
            self.is_open = line == b"O"
            self.queue = self.queue if self.is_open else []
        elif self.is_open and line.startswith(b"t") and len(self.queue) < 30:
            self.queue.append(line)
        while self.is_plugged_in and self.queue:
            self._transmit(self.queue.pop(0))

    def _tick(self):
        self._obey(b"")
        return super()._tick()

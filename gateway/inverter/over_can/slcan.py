"""A serial adapter that speaks slcan.

python-can's back end is not used: it hides the adapter's refusals, does not lock the port, waits on a
stalled one, and raises on a garbled line. The options are named as there.
"""

import re
import termios
import tty
from contextlib import ExitStack
from time import sleep

from gateway.inverter.over_can.adapter import Adapter, Hear, HeardFrame
from gateway.inverter.settings import InverterSettings
from gateway.port import Port, PortError

#: In the order of their commands, S0 to S9.
BITRATES = (10_000, 20_000, 50_000, 100_000, 125_000, 250_000, 500_000, 750_000, 1_000_000, 83_300)
TTY_BAUD = 115_200
PARTING_S = 0.05
_END, _REFUSAL = b"\r", b"\a"
_LONGEST_LINE = 32
_PAYLOADS = b"|".join(b"%d[0-9A-Fa-f]{%d}" % (size, 2 * size) for size in range(9))
_FRAME = re.compile(rb"(t[0-9A-Fa-f]{3}|[Tx][0-9A-Fa-f]{8})(%s)(?:[0-9A-Fa-f]{4})?\r" % _PAYLOADS)


class Slcan(Adapter):
    """A frame has left when the serial driver holds it no more."""

    def __init__(self, settings: InverterSettings, hear: Hear) -> None:
        if settings.bitrate not in BITRATES:
            raise PortError(f"slcan has no such bit rate; choose one of {sorted(BITRATES)}")
        options, (name, _, baud) = settings.options, settings.channel.partition("@")
        rate, mode = BITRATES.index(settings.bitrate), b"L" if options.get("listen_only") else b"O"
        self._set_up = (b"C", b"S%d" % rate, mode)
        self._hear, self._port = hear, Port(name)
        self._unfinished = b""
        self._has_sent, self._refusals_in_a_row = False, 0
        tty_baud = int(baud or options.get("tty_baudrate") or options.get("ttyBaudrate") or TTY_BAUD)
        with ExitStack() as stack:
            stack.enter_context(self._port.opened(tty_baud))
            if options.get("rtscts") and not self._port.is_bridge:
                modes = termios.tcgetattr(self._port.fileno())
                modes[tty.CFLAG] |= termios.CRTSCTS
                termios.tcsetattr(self._port.fileno(), termios.TCSANOW, modes)
            sleep(float(options.get("sleep_after_open", 0)))
            self._open_channel()
            self._held = stack.pop_all()

    @property
    def busy(self) -> bool:
        return self._port.unsent_bytes > 0

    @property
    def is_refusing(self) -> bool:
        """A sound adapter may refuse each command of the set-up, as when its channel is closed already."""
        return self._refusals_in_a_row > len(self._set_up)

    @property
    def was_replaced(self) -> bool:
        return self._port.was_replaced

    def send(self, can_id: int, data: bytes) -> None:
        self._port.write(b"t%03X%d%s\r" % (can_id, len(data), data.hex().upper().encode()))
        self._has_sent = True

    def listen(self) -> None:
        if not (data := self._port.read()):
            return
        _, ended, since = data.rpartition(_END)
        self._refusals_in_a_row = since.count(_REFUSAL) + (0 if ended else self._refusals_in_a_row)
        data = self._unfinished + data
        self._unfinished = data.rpartition(_END)[2][-_LONGEST_LINE:]
        for head, payload in _FRAME.findall(data):
            self._hear(HeardFrame(int(head[1:], 16), bytes.fromhex(payload[1:].decode())))

    def discard_unsent(self) -> None:
        if self._has_sent:  # until then it is the set-up that waits, without which nothing is ever sent
            self._port.discard_output()

    def purge(self) -> None:
        if self._has_sent:
            self._port.discard_output()
            self._open_channel()

    def restart(self) -> bool:
        """Unless it is stuck, the port stays open: opening resets some adapters, which miss the set-up."""
        self._port.discard_output()
        if self.busy:
            return False
        self._open_channel()
        return True

    def close(self) -> None:
        with self._held:
            self._port.write(b"C" + _END)
            if self.busy:
                sleep(PARTING_S)

    def _open_channel(self) -> None:
        self._has_sent, self._refusals_in_a_row = False, 0
        for command in self._set_up:
            self._port.write(command + _END)

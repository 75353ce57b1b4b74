"""JBD's three envelopes."""

from gateway.packs.binary import LONGEST_HEAD_BYTES, Envelope
from gateway.packs.rtu import is_sound

UP_HEAD_BYTES, UP_ENVELOPE_BYTES = 8, 10
START, END, READ, WRITE = 0xDD, 0x77, 0xA5, 0x5A


def _up_sizes(head: bytes) -> list[int]:
    size = UP_ENVELOPE_BYTES + int.from_bytes(head[6:UP_HEAD_BYTES])
    return [size] if size <= LONGEST_HEAD_BYTES else []


def checked(summed: bytes) -> bytes:
    """With the sum and the end byte of a DD frame."""
    return summed + (-sum(summed) % 0x10000).to_bytes(2) + bytes([END])


#: Address, function, start, end, length, data, CRC. Not Modbus: the length is the pack's own choice.
UP = Envelope(rb".[\x45-\x47\x78\x79]", _up_sizes, is_sound)
#: DD, A5 and command or command and status, length, data. The sum leaves out the first two bytes.
CLASSIC = Envelope(
    rb"\xdd[\x03-\x05\x5a\xa5]",
    lambda head: [7 + sum(head[3:4])],
    lambda frame: frame[2:] == checked(frame[2:-3]),
)
#: The same with an address after DD. The sum leaves out only DD.
ADDRESSED = Envelope(
    rb"\xdd[\x00-\x0f]", lambda head: [8 + sum(head[4:5])], lambda frame: frame[1:] == checked(frame[1:-3])
)

"""The LifePower4 envelope: start, address, command, length, data, check, 0D."""

from functools import reduce
from operator import xor

from gateway.packs.binary import Envelope

STARTS, END = (0x7E, 0x7C), 0x0D
HEAD_BYTES, ENVELOPE_BYTES = 4, 6
STATUS, FIRMWARE, SERIAL = READS = 0x01, 0x33, 0x42  # any other command may calibrate or switch


def checked(body: bytes) -> bytes:
    return body + bytes([(reduce(xor, body) ^ sum(body)) % 256, END])


def _sizes(head: bytes) -> list[int]:
    """Only of the known commands: the check is too weak to find a frame by."""
    return [ENVELOPE_BYTES + sum(head[3:4])] if head[2] in READS else []


LIFEPOWER = Envelope(rb"[\x7c\x7e][\x00-\x10]", _sizes, lambda frame: frame == checked(frame[:-2]))

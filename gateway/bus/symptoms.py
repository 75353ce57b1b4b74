"""Why a line cannot be used: one judgement, in one set of words, for every command. No I/O."""

import re
from collections import Counter, deque
from collections.abc import Iterable
from typing import Literal, NamedTuple

from gateway.packs import ydt1363
from gateway.packs.driver import FrameError

Kind = Literal["unsupported", "master", "noise", "echo", "silence"]

# The most telling first.
_WORDS: dict[Kind, str] = {
    "unsupported": "a pack answers, in a protocol that is not supported ({}), unless the protocol setting is "
    "wrong. Check that, and which one that socket is set to, or try another socket; `packgate report` "
    "records it for a bug report",
    "master": "another device is polling (a master), so the gateway stays silent",
    "noise": "only noise is heard. Check the baud rate, the ground wire and the 120 ohm termination, and "
    "try A and B swapped",
    "echo": "only our own requests come back (echo): the adapter works, but no pack replies. Check that the "
    "packs are awake, the baud rate, and the cable's pins",
    "silence": "silence: nothing answers. Check that the packs are awake, that the cable is in the right "
    "socket and on the right pins (docs/wiring.md), and try A and B swapped",
}
# More bytes than this in one listen are no strays. A quiet master at another baud rate makes only a few,
# but an idle line without bias makes 00 and FF.
STRAY_BYTES, STRAY_BYTES_AT_ANY_BAUD = 48, 8
TURNAROUND_BYTES = 8  # that such a line may add to one exchange
ALIKE_TO_BE_A_MAKE = 5  # noise seldom spoils so many frames in the same way, and none in any other
REMEMBERED_EXCHANGES = 256
_WHOLE_ASCII = re.compile(rb"[~>:][0-9A-Fa-f]{16,}\r")  # other makes start theirs with other signs
_CONSOLE = re.compile(rb"pylon(_debug)?>")


class Symptom(NamedTuple):
    kind: Kind
    detail: str = ""

    def __str__(self) -> str:
        return _WORDS[self.kind].format(self.detail)


MASTER, NOISE, ECHO, SILENCE = Symptom("master"), Symptom("noise"), Symptom("echo"), Symptom("silence")


def most_telling(symptoms: Iterable[Symptom]) -> Symptom:
    """Of equals, the first."""
    return min(symptoms, key=lambda symptom: list(_WORDS).index(symptom.kind), default=SILENCE)


def unasked(raw: bytes, *, baud_is_proven: bool = False) -> Symptom | None:
    """What the bytes of one listen amount to, whichever protocol they are in. None is a free line."""
    if _WHOLE_ASCII.search(raw):
        return MASTER
    if len(raw) >= 8:
        from gateway.packs.binary import SizedSplitter
        from gateway.packs.envelopes import ENVELOPES  # only now: an ASCII stack does not pay for pymodbus

        framed = SizedSplitter(*ENVELOPES).feed(raw)
        if 10 * sum(map(len, framed)) > len(raw):  # long noise holds a good CRC by chance
            return MASTER
    may_be_master = not baud_is_proven and len(raw.translate(None, b"\x00\xff")) > STRAY_BYTES_AT_ANY_BAUD
    return NOISE if may_be_master or len(raw) > STRAY_BYTES else None


class _Sign(NamedTuple):
    """What one failed exchange shows."""

    symptom: Symptom
    is_garbage: bool = False  # more than stray bytes, and no whole frame
    flaw: tuple[str, bytes] | None = None  # of a whole frame; equal where two are spoilt alike


class Failures:
    """The latest requests that got no usable reply, at one baud rate."""

    def __init__(self) -> None:
        self._signs: deque[_Sign] = deque(maxlen=REMEMBERED_EXCHANGES)

    def add(self, request: bytes, received: bytes, error: Exception | None = None) -> None:
        """`received` is everything that came after the request; `error` is what a decoder made of it."""
        self._signs.append(_sign(request, received, error))

    def clear(self) -> None:
        self._signs.clear()

    @property
    def symptom(self) -> Symptom:
        symptoms = [sign.symptom for sign in self._signs]
        flaws, garbage = self._flaws()
        for (words, _), count in flaws.most_common(1):
            if count >= ALIKE_TO_BE_A_MAKE * max(1, garbage):
                detail = f"whole frames come and always fail their {words}, so it is another make"
                symptoms.insert(0, Symptom("unsupported", detail))
        return most_telling(symptoms)

    @property
    def needs_more(self) -> bool:
        """Whether a few whole frames have failed, and more must show if by noise or by design."""
        flaws, garbage = self._flaws()
        return not garbage and 0 < flaws.total() < ALIKE_TO_BE_A_MAKE

    def _flaws(self) -> tuple[Counter[tuple[str, bytes]], int]:
        flaws = Counter(sign.flaw for sign in self._signs if sign.flaw)
        return flaws, sum(sign.is_garbage for sign in self._signs)


def _sign(request: bytes, received: bytes, error: Exception | None) -> _Sign:
    rest = received.replace(request, b"", 1)
    if rest != received and len(rest) < 5:  # no frame is shorter
        return _Sign(ECHO)
    if not rest:
        return _Sign(SILENCE)
    if _CONSOLE.search(rest):
        return _unsupported("another tool has switched this port to its text console; restart the pack")
    if isinstance(error, FrameError) and error.kind in ("mismatch", "return-code", "implausible"):
        return _unsupported(error.detail)
    whole = _WHOLE_ASCII.search(rest)
    return _ascii_sign(whole[0]) if whole else _binary_sign(request, rest)


def _ascii_sign(frame: bytes) -> _Sign:
    try:
        ydt1363.parse(b"~" + frame[1:])
    except FrameError as error:
        if error.kind == "mismatch":
            return _unsupported(error.detail)
        return _Sign(NOISE, flaw=("checksum" if error.kind == "checksum" else "length check", b""))
    return _unsupported("its frames are sound text, but no reply to what was asked")


def _binary_sign(request: bytes, rest: bytes) -> _Sign:
    from gateway.packs.rtu import RtuSplitter, is_sound

    if is_sound(rest) or RtuSplitter().feed(rest):
        return _unsupported("its frames are sound Modbus, but no reply to what was asked")
    if frame := _spoilt_frame(request, rest):
        return _Sign(NOISE, flaw=("checksum", frame))  # noise, too, leaves a binary frame whole
    return _Sign(NOISE, is_garbage=len(rest) > TURNAROUND_BYTES)


def _spoilt_frame(request: bytes, rest: bytes) -> bytes | None:
    """What starts like the request, and has the length that its envelope announces but not the check."""
    from gateway.packs.binary import SHORTEST_HEAD_BYTES
    from gateway.packs.envelopes import ENVELOPES

    for envelope in (each for each in ENVELOPES if each.holds(request)):
        found = re.search(b"(?=%s)%s" % (envelope.start, re.escape(request[:1])), rest, re.DOTALL)
        begun = rest[found.start() :] if found else b""
        size = max(envelope.sizes(begun), default=0) if len(begun) >= SHORTEST_HEAD_BYTES else 0
        if 0 < size <= len(begun) and not envelope.is_sound(begun[:size]):
            return begun[:size]
    return None


def _unsupported(detail: str) -> _Sign:
    return _Sign(Symptom("unsupported", detail))

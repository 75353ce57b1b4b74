import pytest

from gateway.packs.driver import FrameError
from gateway.packs.ydt1363 import MAX_FRAME_CHARS, AsciiSplitter, Frame, parse

FRAME = Frame(0x20, 0x0B, 0x42, b"\x0b")


def test_length_and_checksum_are_summed_over_characters():
    # LENID 002 has check digit E; the 14 characters add up to 0x02ED.
    assert FRAME.encode() == b"~200B4642E0020BFD13\r"
    assert parse(FRAME.encode()) == FRAME


@pytest.mark.parametrize("position", range(1, 19))
def test_any_changed_digit_is_noticed(position):
    raw = bytearray(FRAME.encode())
    raw[position] = ord("7")
    with pytest.raises(FrameError):
        parse(bytes(raw))


@pytest.mark.parametrize("size", [1, 3, 1000])
def test_frames_are_found_however_the_bytes_arrive(size):
    stream = b"\x00\xff~20" + FRAME.encode() + b"\x00junk\r" + FRAME.encode() + b"~200"
    splitter = AsciiSplitter()
    frames = [
        frame
        for start in range(0, len(stream), size)
        for frame in splitter.feed(stream[start : start + size])
    ]
    assert frames == [FRAME.encode()] * 2


def test_a_frame_that_never_ends_is_dropped():
    splitter = AsciiSplitter()
    splitter.feed(b"~" + b"0" * MAX_FRAME_CHARS)
    assert splitter.feed(b"\r") == []

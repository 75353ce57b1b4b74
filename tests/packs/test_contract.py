"""What every driver must do."""

import contextlib
import json

import pytest
from click.testing import CliRunner
from hypothesis import given, settings
from hypothesis import strategies as st

from gateway.cli import main
from gateway.packs import PROTOCOLS, driver_class
from gateway.packs.driver import FrameError
from tests.support.envelopes import ENVELOPES, OVERHEARD
from tests.support.recordings import cases


def decode(line):
    return CliRunner().invoke(
        main, ["decode", "--protocol", line["protocol"], line["request"], line["response"]]
    )


@pytest.mark.parametrize("line", cases(*PROTOCOLS, where=lambda line: "expect" in line))
def test_a_recording_gives_its_values(line):
    result = decode(line)
    assert result.exit_code == 0, result.output
    packs = json.loads(result.stdout)
    assert len(packs) == len(line["expect"])
    for pack, expected in zip(packs, line["expect"], strict=True):
        assert {key: pack.get(key) for key in expected} == expected


@pytest.mark.parametrize("line", cases(*PROTOCOLS, where=lambda line: "error" in line))
def test_a_bad_recording_is_refused_by_its_kind(line):
    result = decode(line)
    assert (result.exit_code, result.stdout) == (1, "")
    assert result.stderr.startswith(f"Error: {line['error']}: ")


def every_request(driver):
    """All that the driver can ever ask the first of its addresses."""
    requests, works = {}, frozenset()
    for _ in range(4):
        for address in {driver.addresses[0], driver.group_address} - {None}:
            plan = driver.plan(address, works)
            for query in (
                *plan.vital,
                *plan.status,
                *plan.detail,
                *plan.occasional,
                *plan.once,
                *filter(None, [plan.shortcut]),
            ):
                requests[query.request] = query.name
        works = frozenset(requests.values())
    return sorted(requests)


@pytest.mark.parametrize("protocol", PROTOCOLS)
@given(
    chunks=st.lists(
        st.binary(max_size=300) | st.from_regex(rb"~[0-9A-F]{0,40}\r", fullmatch=True), max_size=6
    )
)
def test_no_byte_stream_raises_anything_but_a_frame_error(protocol, chunks):
    driver = driver_class(protocol)()
    splitter, request = driver.splitter(), every_request(driver)[0]
    for frame in [*chunks, *(frame for chunk in chunks for frame in splitter.feed(chunk))]:
        assert driver.is_request(frame) in (True, False)
        for attempt in (lambda f: driver.decode(request, f), lambda f: driver.decode(f, f), driver.overhear):
            with contextlib.suppress(FrameError):
                assert isinstance(attempt(frame), list)


# Small values make believable counts, which take a decoder deep into its layout.
PAYLOADS = st.lists(st.sampled_from([0, 1, 2, 4, 6, 10, 16, 20]) | st.integers(0, 255), max_size=180).map(
    bytes
)


@pytest.mark.parametrize("protocol", PROTOCOLS)
@settings(max_examples=250)
@given(data=st.data(), payload=PAYLOADS)
def test_no_payload_in_a_sound_envelope_raises_anything_but_a_frame_error(protocol, data, payload):
    driver = driver_class(protocol)()
    request = data.draw(st.sampled_from(every_request(driver) + OVERHEARD.get(protocol, [])))
    reply = ENVELOPES[protocol][0](request, payload)
    with contextlib.suppress(FrameError):
        assert isinstance(driver.decode(request, reply), list)

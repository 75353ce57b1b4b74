"""The stored form of a recording, as docs/black-box.md describes it. Change it only by adding."""

import json
import zlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import PurePath
from typing import NamedTuple

from gateway import __version__
from gateway.control.settings import Policy
from gateway.model import Exchange, Limits, Reading, Rejection
from gateway.outputs.blackbox.ring import Capture, Moment
from gateway.outputs.documents import Document, reading_document
from gateway.packs import driver_class
from gateway.packs.driver import Driver

EXPORT_FORMAT, EXPORT_VERSION = "packgate-export", 1
MAX_JSON_BYTES = 32_000_000
TIME_DIGITS = 6  # enough to keep a reply and the step that it woke in their order


class Recording(NamedTuple):
    from_s: float
    until_s: float
    data: bytes


def bus_document(label: str, name: str | None, addresses: Sequence[int] | None, driver: Driver) -> Document:
    """The port is left out: it may name a host."""
    known = {"label": label, "name": name, "protocol": driver.name, "addresses": addresses}
    return known | driver.wiring._asdict()


def setup_document(policy: Policy, buses: Iterable[Document]) -> Document:
    """All that the limits depend on, under the keys of the configuration and profile files."""
    sections = {
        name: getattr(policy, name).model_dump(mode="json", exclude_none=True)
        for name in ("profile", "stack", "charging", "failsafe")
    }
    sections["stack"]["profile"] = PurePath(policy.stack.profile).name
    return {"packgate": __version__, **sections, "buses": list(buses)}


def known_values(reading: Reading) -> Document:
    return {key: value for key, value in reading_document(reading).items() if value is not None}


def limits_document(limits: Limits) -> Document:
    return {
        "charge_current_limit_a": round(limits.charge_a.value, 2),
        "discharge_current_limit_a": round(limits.discharge_a.value, 2),
        "charge_voltage_limit_v": round(limits.charge_v.value, 2),
        "discharge_voltage_limit_v": round(limits.discharge_v.value, 2),
        "charge_limit_reason": str(limits.charge_a.reason),
        "discharge_limit_reason": str(limits.discharge_a.reason),
        "charge_voltage_reason": str(limits.charge_v.reason),
        "inverter_soc_pct": round(limits.soc_pct, 1),
        "force_charge": limits.force_charge,
    }


def _exchange_document(exchange: Exchange) -> Document:
    source, to_text = exchange.source, driver_class(exchange.protocol).to_text
    return {
        "at_s": round(exchange.at_s, TIME_DIGITS),
        "bus": source.bus,
        "overheard": source.overheard,
        "round_s": round(source.round_s, 2),
        "turn_s": round(source.turn_s, 2),
        "request": to_text(exchange.request),
        "response": to_text(exchange.reply),
        "readings": [{"pack": pack_id, **known_values(reading)} for pack_id, reading in exchange.readings],
    }


def _rejection_document(rejection: Rejection) -> Document:
    """In hex whatever the protocol: these may be any bytes."""
    return {
        "at_s": round(rejection.at_s, TIME_DIGITS),
        "bus": rejection.bus,
        "request_hex": rejection.request.hex(),
        "received_hex": rejection.received.hex(),
        "why": rejection.why,
    }


def _moment_document(moment: Moment) -> Document:
    return {
        "at_s": round(moment.at_s, TIME_DIGITS),
        "fresh": moment.fresh,
        "packs_online": moment.packs_online,
        "charge_phase": moment.phase,
        "limits": moment.limits and limits_document(moment.limits),
        "controls": moment.controls._asdict(),
    }


def json_pieces(head: Document, lists: Mapping[str, Iterable[Document]]) -> Iterator[str]:
    """One JSON object with a line for each item of `lists`: easy to edit, and never whole in memory."""
    yield json.dumps(head).removesuffix("}")
    for key, items in lists.items():
        yield f',\n"{key}": ['
        for index, item in enumerate(items):
            yield f"{',' if index else ''}\n{json.dumps(item)}"
        yield "\n]"
    yield "}\n"


def encode(setup: Document, capture: Capture) -> Recording:
    lists = {
        "earlier": map(_exchange_document, sorted(capture.earlier, key=lambda each: each.at_s)),
        "exchanges": map(_exchange_document, capture.exchanges),
        "moments": map(_moment_document, capture.moments),
        "rejected": map(_rejection_document, capture.rejected),
    }
    packer = zlib.compressobj()
    data = b"".join(packer.compress(piece.encode()) for piece in json_pieces({"setup": setup}, lists))
    return Recording(capture.moments[0].at_s, capture.moments[-1].at_s, data + packer.flush())


def decode(data: bytes) -> Document:
    """Raises ValueError or zlib.error if it is damaged."""
    unpacker = zlib.decompressobj()
    text = unpacker.decompress(data, MAX_JSON_BYTES)
    if not unpacker.eof:
        raise ValueError("it is cut short")
    document: Document = json.loads(text)
    return document

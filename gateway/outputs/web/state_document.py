"""The document at /api/state: the MQTT documents, and what else the page and the terminal show."""

from gateway import __version__
from gateway.control.profile import Profile
from gateway.model import Snapshot
from gateway.outputs.documents import Document, pack_document, stack_document

LIMITS = ("charge_a", "discharge_a", "charge_v", "discharge_v")


def state_document(snapshot: Snapshot, profile: Profile) -> Document:
    limits = snapshot.limits
    return {
        "stack": stack_document(snapshot),
        "packs": {pack.id: pack_document(pack) for pack in snapshot.packs},
        "reasons": {name: getattr(limits, name).reason._asdict() for name in LIMITS if limits},
        "buses": [
            bus._asdict() | {"errors": dict(bus.errors), "round_s": round(bus.round_s, 3)}
            for bus in snapshot.buses
        ],
        "gateway": {
            "version": __version__,
            "profile": profile.title,
            "dialect": snapshot.inverter.dialect if snapshot.inverter else None,
            "stale_for_s": round(snapshot.stale_for_s),
        },
    }

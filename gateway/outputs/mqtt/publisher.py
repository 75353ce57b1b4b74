"""Snapshots in, messages out, for one connection to the broker. No I/O and no clock."""

import json
import re
from collections.abc import Iterator, Sequence
from math import inf
from typing import NamedTuple

from gateway.control.observe.roster import MAX_PACKS
from gateway.control.profile import Profile
from gateway.model import PackState, Snapshot
from gateway.outputs.documents import Document, pack_document, stack_document
from gateway.outputs.mqtt import discovery
from gateway.outputs.mqtt.deadband import Deadbands
from gateway.outputs.mqtt.entities import CONTROLS, STACK, Entity, pack_entities, pack_values, stack_values
from gateway.outputs.mqtt.names import Device, Names

# States are not retained, so they are repeated. Half a second less, since snapshots come each second.
STACK_REPEAT_S, PACK_REPEAT_S = 1.5, 9.5
SUBSCRIBING_S = 15.0  # Home Assistant needs a while after discovery, and packs are repeated faster meanwhile
FIRST_ROUND_S = 20.0  # after a start, a state without values is news only once this has passed

_encode = json.JSONEncoder(separators=(",", ":")).encode


class Message(NamedTuple):
    topic: str
    payload: str
    retain: bool = False


class _Feed:
    """What has been said of one device."""

    def __init__(self, device: Device) -> None:
        self.device = device
        self.deadbands = Deadbands()
        self.source: object = None  # what it was last made from
        self.announced: object = None  # what its discovery was last made from
        self.announced_s = self.sent_s = -inf

    def present(self, entities: Sequence[Entity]) -> list[Entity]:
        shown = self.deadbands.shown  # a key enters with its first value, and stays
        return [entity for entity in entities if not entity.optional or entity.key in shown]

    def is_due(self, repeat_s: float, now_s: float) -> bool:
        return now_s - self.sent_s >= (
            STACK_REPEAT_S if now_s - self.announced_s < SUBSCRIBING_S else repeat_s
        )

    def states(self, state: Document | None, now_s: float) -> Iterator[Message]:
        self.sent_s = now_s
        if state:
            yield Message(f"{self.device.topic}/state", _encode(state))
        yield Message(f"{self.device.topic}/entities", _encode(self.deadbands.shown))


class Publisher:
    def __init__(self, names: Names, profile: Profile, *, controls: bool) -> None:
        self._names, self._profile, self._controls = names, profile, controls
        self._stack = _Feed(names.stack)
        self._packs: dict[str, _Feed] = {}
        self._availability: dict[str, str] = {}  # as the broker holds it; "" once forgotten
        self._says_online = False
        self._first_s = inf

    def hear(self, topic: str, payload: bytes, *, retained: bool) -> None:
        names = self._names
        if topic in names.births:
            if payload == b"online" and not retained:
                for feed in (self._stack, *self._packs.values()):
                    feed.announced = feed.source = None
        elif topic == names.status:
            self._says_online &= payload == b"online"  # the will of a former connection can come late
        elif retained and len(self._availability) < MAX_PACKS:
            pack_id = topic.removeprefix(names.packs).removesuffix("/availability")
            if re.fullmatch(r"([\w-]{1,70}-)?[0-9]{1,5}", pack_id, re.ASCII):
                self._availability.setdefault(pack_id, "online" if payload == b"online" else "offline")

    def messages(self, snapshot: Snapshot) -> Iterator[Message]:
        yield from self._stack_messages(snapshot)
        noticed = {notice.pack for notice in snapshot.notices}
        for pack in snapshot.packs:
            if pack.online:
                yield from self._pack_messages(pack, pack.id in noticed, snapshot.at_s)
        yield from self._availabilities(snapshot)
        if not self._says_online:  # last, so that a pack of a former run never looks available
            self._says_online = True
            yield Message(self._names.status, "online", retain=True)

    def forget(self, which: str, snapshot: Snapshot) -> list[Message]:
        """Clears offline packs from the broker and Home Assistant. The limits never hear of it.

        `which` is a pack's id, or PRESS for all of them. Raises ValueError.
        """
        if not snapshot.fresh:
            raise ValueError("no pack is being read, so none can be told from a removed one")
        offline = [pack_id for pack_id, word in self._availability.items() if word == "offline"]
        chosen = [pack_id for pack_id in offline if which.strip() in (pack_id, "PRESS")]
        if not chosen:
            raise ValueError(f"send PRESS, or the id of an offline pack ({', '.join(offline) or 'none is'})")
        messages = []
        for pack_id in chosen:
            self._availability[pack_id] = ""
            topics = (self._names.pack(pack_id).config_topic, self._names.availability(pack_id))
            messages += [Message(topic, "", retain=True) for topic in topics]
        return messages

    def _stack_messages(self, snapshot: Snapshot) -> Iterator[Message]:
        feed, now_s, state = self._stack, snapshot.at_s, stack_document(snapshot)
        self._first_s = min(self._first_s, now_s)
        changed = feed.deadbands.update((*STACK, *CONTROLS), stack_values(state), now_s)
        entities = feed.present((*STACK, *CONTROLS) if self._controls else STACK)
        if feed.announced != len(entities):
            config = discovery.config(self._names, self._profile, None, entities)
            if not self._controls:
                yield Message(feed.device.config_topic, _encode(discovery.withdrawing(config, CONTROLS)))
            yield Message(feed.device.config_topic, _encode(config), retain=True)
            feed.announced, feed.announced_s, changed = len(entities), now_s, True
        if changed or feed.is_due(STACK_REPEAT_S, now_s):
            is_news = snapshot.limits or now_s - self._first_s >= FIRST_ROUND_S
            yield from feed.states(state if is_news else None, now_s)

    def _pack_messages(self, pack: PackState, has_notice: bool, now_s: float) -> Iterator[Message]:
        if pack.id not in self._packs:
            self._packs[pack.id] = _Feed(self._names.pack(pack.id))
        feed, reading = self._packs[pack.id], pack.reading
        is_due = feed.is_due(PACK_REPEAT_S, now_s)
        if not is_due and feed.source == (pack, has_notice):
            return
        feed.source, state = (pack, has_notice), pack_document(pack)
        rows = pack_entities(len(reading.cell_voltages_mv or ()), len(reading.cell_temperatures_c or ()))
        changed = feed.deadbands.update(rows, pack_values(state, has_notice=has_notice), now_s)
        entities = feed.present(rows)
        identity = (len(entities), reading.model, reading.firmware, reading.serial)
        if feed.announced != identity:
            config = discovery.config(self._names, self._profile, pack, entities)
            yield Message(feed.device.config_topic, _encode(config), retain=True)
            feed.announced, feed.announced_s, changed = identity, now_s, True
        if changed or is_due:
            yield from feed.states(state, now_s)

    def _availabilities(self, snapshot: Snapshot) -> Iterator[Message]:
        online = {pack.id for pack in snapshot.packs if pack.online}
        silent = (
            notice.pack
            for notice in snapshot.notices
            if notice.code in ("pack_silent", "pack_unusable") and notice.pack
        )
        for pack_id in dict.fromkeys((*self._availability, *silent, *(pack.id for pack in snapshot.packs))):
            word, held = "online" if pack_id in online else "offline", self._availability.get(pack_id)
            if word == "offline":
                self._packs.pop(pack_id, None)  # it comes back with fresh values and its discovery
            if word != held and (word, held) != ("offline", ""):
                self._availability[pack_id] = word
                yield Message(self._names.availability(pack_id), word, retain=True)

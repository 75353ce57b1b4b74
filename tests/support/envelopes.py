"""Any payload as a sound reply to a request, so that a decoder gets past its checksum."""

import struct

from gateway.packs.rtu import Read
from gateway.packs.ydt1363 import Frame, parse
from gateway.sim.wire import daly, jk, rtu
from gateway.sim.wire.eg4 import lifepower as eg4_lifepower
from gateway.sim.wire.jbd import classic as jbd


def _ascii(request, payload):
    asked = parse(request)
    return Frame(asked.version, asked.address, 0x5A * (asked.code == 0x5A), payload[:2047]).encode()


def _modbus(request, payload):
    size = Read(*struct.unpack(">BHH", request[1:6])).data_bytes
    return rtu.framed(request[:2] + bytes([size]) + payload[:size].ljust(size, b"\x01"))


def _jk(request, payload):
    if request[1] != jk.WRITE:
        return _modbus(request, payload)
    kind = {jk.SEND_SETTINGS: 1, jk.SEND_LIVE: 2, jk.SEND_IDENTITY: 3}[int.from_bytes(request[2:4])]
    body = bytes((0x55, 0xAA, 0xEB, 0x90, kind, 0)) + payload[:293].ljust(293, b"\0")
    return body + bytes([sum(body) % 256]) + rtu.framed(request[:6])


def _jbd(request, payload):
    body = bytes((0, len(payload[:255]))) + payload[:255]
    if request[1] == jbd.READ:
        return jbd.framed(request[2:3], body)
    return jbd.framed(b"", request[1:2] + request[3:4] + body)


def _daly(request, payload):
    parts = (payload[at : at + 8].ljust(8, b"\0") for at in range(0, len(payload), 8))
    return b"".join(daly.framed(request[1] - 0x3F, request[2], part) for part in parts)


#: By protocol: the reply from a request and a payload; and the payload of such a reply.
ENVELOPES = {
    **dict.fromkeys(("seplos-v2", "pace", "pylontech"), (_ascii, lambda reply: parse(reply).info)),
    **dict.fromkeys(("seplos-v3", "pace-modbus", "eg4-ll"), (_modbus, lambda reply: reply[3:-2])),
    "jk": (_jk, lambda reply: reply[6:299] if len(reply) > 300 else reply[3:-2]),
    "jbd-up": (
        lambda request, payload: rtu.framed(request[:6] + len(payload[:300]).to_bytes(2) + payload[:300]),
        lambda reply: reply[8:-2],
    ),
    "eg4-lifepower": (
        lambda request, payload: eg4_lifepower.framed(
            request[:3] + bytes([len(payload[:255])]) + payload[:255]
        ),
        lambda reply: reply[4:-2],
    ),
    "jbd": (_jbd, lambda reply: reply[4:-3]),
    "daly": (_daly, lambda reply: b"".join(reply[at + 4 : at + 12] for at in range(0, len(reply), 13))),
}
#: Requests that the gateway only ever overhears.
OVERHEARD = {"jk": [jk.trigger(0, each) for each in (jk.SEND_SETTINGS, jk.SEND_LIVE, jk.SEND_IDENTITY)]}

"""Every binary envelope, without the drivers: for telling a master of any make from noise."""

from gateway.packs.daly.frames import A5
from gateway.packs.eg4.frames import LIFEPOWER
from gateway.packs.jbd.frames import ADDRESSED, CLASSIC, UP
from gateway.packs.jk.records import RECORD
from gateway.packs.rtu import RTU

ENVELOPES = (RTU, RECORD, UP, LIFEPOWER, CLASSIC, ADDRESSED, A5)

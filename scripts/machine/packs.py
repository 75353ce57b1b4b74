"""Two healthy Seplos packs on each serial port given, for the proofs of the service and the image."""

import os
import select
import sys
import tty

from gateway.sim.healthy import healthy
from gateway.sim.wire.seplos.v2 import SeplosV2Bus


def main(ports: list[str]) -> None:
    buses = {}
    for port in ports:
        descriptor = os.open(port, os.O_RDWR | os.O_NOCTTY)
        tty.setraw(descriptor)
        buses[descriptor] = SeplosV2Bus({address: healthy(address) for address in (0, 1)})
    while True:
        for descriptor in select.select(list(buses), [], [])[0]:
            for reply in buses[descriptor].hear(os.read(descriptor, 4096)):
                os.write(descriptor, reply)


if __name__ == "__main__":
    main(sys.argv[1:])

"""Ports that no test in another process can be given meanwhile."""

import socket

from gateway.sim.broker import LOOPBACK


def reserved_port():
    """Nothing listens there. For a minute it is in TIME_WAIT: a server may ask for it, but none draws it."""
    with socket.create_server((LOOPBACK, 0)) as server, socket.create_connection(server.getsockname()):
        server.accept()[0].close()  # the end that closes first is the one that waits
        return server.getsockname()[1]

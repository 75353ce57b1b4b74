"""An MQTT broker on loopback, in a process of its own: `python -m gateway.sim.broker PORT`."""

import asyncio
import socket
import subprocess
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress

LOOPBACK = "127.0.0.1"


def free_port(preferred: int = 0) -> int:
    with socket.socket() as probe:
        try:
            probe.bind((LOOPBACK, preferred))
        except OSError:
            probe.bind((LOOPBACK, 0))
        return int(probe.getsockname()[1])


@contextmanager
def running(port: int, command: Sequence[str] = ()) -> Iterator["subprocess.Popen[bytes]"]:
    """Runs `command`, or amqtt, and waits until it listens on the port."""
    command = command or (sys.executable, "-m", __name__, str(port))
    quiet = subprocess.DEVNULL
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=quiet, stderr=quiet, start_new_session=True
    ) as broker:
        try:
            while broker.poll() is None:
                with suppress(OSError), socket.create_connection((LOOPBACK, port), timeout=1):
                    break
                time.sleep(0.05)
            else:
                raise OSError(f"the broker could not start on port {port}")
            yield broker
        finally:
            broker.kill()


async def _serve(port: int) -> None:
    from amqtt.broker import Broker

    listeners = {"default": {"type": "tcp", "bind": f"{LOOPBACK}:{port}"}}
    plugins = {"amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}}
    await Broker({"listeners": listeners, "plugins": plugins}).start()
    await asyncio.to_thread(sys.stdin.read)  # ends with the parent, however that ends


if __name__ == "__main__":
    asyncio.run(_serve(int(sys.argv[1])))

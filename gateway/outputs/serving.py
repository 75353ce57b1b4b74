"""What the web and Modbus servers share: a thread, a port that is retried, and bounds on their clients."""

import asyncio
import socket
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from time import monotonic, sleep, thread_time
from typing import TypeVar, cast

from gateway.logs import log
from gateway.model import Event, Notice, Snapshot
from gateway.outputs.listen_address import ListenSettings
from gateway.outputs.output import Output

MAX_CLIENTS = 64
MAX_UNSENT_BYTES = 16 * 1024  # a client that asks for more while this much waits for it is dropped
KERNEL_SEND_BYTES = 32 * 1024  # in place of the megabytes that a client which never reads would get
READ_BYTES = 1024  # at a time, so that one client's queued requests cannot keep the others waiting
CPU_SHARE = 0.1  # of one core, however many clients there are
CPU_BURST_S = 0.05
RETRY_S = 5.0
STALLED_AFTER_S = 5.0
STALLED = Notice("gateway_stalled", "the gateway has stopped updating its readings; restart it")
T = TypeVar("T")


class _Pacer:
    """Rests its thread in proportion to the CPU used, since the control loop needs the same interpreter."""

    def __init__(self) -> None:
        self._used_s = thread_time()
        self._paid_off_s = 0.0

    def rest(self) -> None:
        now_s, used_s = monotonic(), thread_time()
        self._paid_off_s = max(self._paid_off_s, now_s) + (used_s - self._used_s) / CPU_SHARE
        self._used_s = used_s
        if (over_s := self._paid_off_s - now_s - CPU_BURST_S / CPU_SHARE) > 0:
            sleep(over_s)


class _Client(asyncio.BufferedProtocol):
    """Stands between one connection and its protocol, which sets no bounds of its own."""

    def __init__(self, protocol: asyncio.Protocol, clients: set["_Client"], pacer: _Pacer) -> None:
        self._protocol, self._clients, self._pacer = protocol, clients, pacer
        self._buffer = bytearray(READ_BYTES)
        self.heard_s = monotonic()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._transport.set_write_buffer_limits(MAX_UNSENT_BYTES)
        self._clients.add(self)
        self._protocol.connection_made(transport)

    def get_buffer(self, sizehint: int) -> bytearray:
        return self._buffer

    def buffer_updated(self, nbytes: int) -> None:
        self._pacer.rest()
        self.heard_s = monotonic()
        if self._transport.get_write_buffer_size() > MAX_UNSENT_BYTES:
            self.drop()
        else:
            self._protocol.data_received(bytes(self._buffer[:nbytes]))

    def pause_writing(self) -> None:
        self._protocol.pause_writing()

    def resume_writing(self) -> None:
        self._protocol.resume_writing()

    def connection_lost(self, exc: Exception | None) -> None:
        self._clients.discard(self)
        self._protocol.connection_lost(exc)

    def drop(self) -> None:
        self._clients.discard(self)
        self._transport.abort()


class ServerOutput(Output):
    """A TCP server with an event loop of its own. All that the control loop does is hand it a snapshot."""

    #: The server's table in the configuration.
    section: str
    #: A client that says nothing for this long is dropped.
    idle_s: float

    def __init__(self, settings: ListenSettings) -> None:
        self._settings = settings
        self._newest = (Snapshot(monotonic()), monotonic())
        self._clients: set[_Client] = set()
        self._stopping = asyncio.Event()
        self._thread = threading.Thread(target=self._run, name=self.section, daemon=True)

    def protocol_factory(self) -> Callable[[], asyncio.Protocol]:
        """Called once, in the server's thread."""
        raise NotImplementedError

    @property
    def snapshot(self) -> Snapshot:
        """The newest; if they have stopped coming, one that claims nothing about the present."""
        snapshot, published_s = self._newest
        if (age_s := monotonic() - published_s) <= STALLED_AFTER_S:
            return snapshot
        return replace(
            snapshot,
            fresh=False,
            stale_for_s=snapshot.stale_for_s + int(age_s),
            limits=None,
            packs=tuple(pack._replace(online=False) for pack in snapshot.packs),
            packs_online=0,
            packs_missing=snapshot.packs_missing + snapshot.packs_online,
            time_to_empty_s=None,
            time_to_full_s=None,
            notices=(STALLED, *snapshot.notices),
            inverter=snapshot.inverter and snapshot.inverter._replace(link_up=False, heard=False),
        )

    def on_demand(self, build: Callable[[Snapshot], T]) -> Callable[[], T]:
        """`build` runs only when a client asks, and once for each snapshot however many do."""
        built: tuple[Snapshot, T] | None = None

        def newest() -> T:
            nonlocal built
            snapshot = self.snapshot
            if built is None or built[0] is not snapshot:
                built = (snapshot, build(snapshot))
            return built[1]

        return newest

    def start(self) -> None:
        self._loop = asyncio.new_event_loop()
        self._thread.start()

    def publish(self, snapshot: Snapshot, events: Sequence[Event]) -> None:
        self._newest = (snapshot, monotonic())

    def stop(self) -> None:
        if self._thread.is_alive():
            self._loop.call_soon_threadsafe(self._stopping.set)
            self._thread.join(0.5)

    def _run(self) -> None:
        try:
            with asyncio.Runner(loop_factory=lambda: self._loop) as runner:
                runner.run(self._serve())
        except Exception:
            log.exception(f"the {self.section} server failed; the inverter is not affected")
            self.notices = (
                Notice(f"{self.section}_failed", f"the {self.section} server failed; see the log"),
            )

    async def _serve(self) -> None:
        async with asyncio.TaskGroup() as tasks:
            work = (tasks.create_task(self._listen()), tasks.create_task(self._drop_the_idle()))
            await self._stopping.wait()
            for task in work:
                task.cancel()
            for client in list(self._clients):
                client.drop()

    async def _listen(self) -> None:
        new_protocol, pacer = self.protocol_factory(), _Pacer()
        while True:
            try:
                with _listener(self._settings) as listener:
                    self.notices = ()
                    while True:
                        connection, _ = await self._loop.sock_accept(listener)
                        pacer.rest()
                        # The newcomer always gets in, so clients that only hold on cannot lock others out.
                        if len(self._clients) >= MAX_CLIENTS:
                            min(self._clients, key=lambda client: client.heard_s).drop()
                        client = partial(_Client, new_protocol(), self._clients, pacer)
                        with suppress(ConnectionError):
                            await self._loop.connect_accepted_socket(client, connection)
            except OSError as error:
                text = f"cannot listen on {self._settings.listen} ({error.strerror}); "
                text += f"free the port or change `listen` under [{self.section}]"
                self.notices = (Notice(f"{self.section}_port", text),)
                await asyncio.sleep(RETRY_S)

    async def _drop_the_idle(self) -> None:
        while True:
            await asyncio.sleep(self.idle_s / 2)
            for client in list(self._clients):
                if monotonic() - client.heard_s > self.idle_s:
                    client.drop()


def _listener(settings: ListenSettings) -> socket.socket:
    listener = settings.listening_socket()
    # Its connections inherit both options.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    listener.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, KERNEL_SEND_BYTES)
    listener.setblocking(False)
    return listener

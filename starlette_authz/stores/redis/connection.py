"""One connection to one server, shared by all the requests of an event loop.

redis-py lends a connection to one caller at a time, and its bookkeeping costs more than the round trip.
Here the commands of one turn of the loop leave in one write, and hiredis reads the replies in order.
"""

import asyncio
import socket
from collections import deque
from dataclasses import dataclass
from ssl import SSLContext
from time import monotonic
from typing import Any, cast

from hiredis import ProtocolError, Reader, ReplyError, pack_command
from redis.credentials import CredentialProvider

# A host and port, or the path of a Unix socket and None.
Address = tuple[str, int | None]
Command = tuple[Any, ...]

SECOND_LOOK = 0.02
KEEPALIVE = {"TCP_KEEPIDLE": 30, "TCP_KEEPINTVL": 5, "TCP_KEEPCNT": 3}


@dataclass(frozen=True, repr=False)
class Access:
    """How to open a connection, apart from the address."""

    credentials: CredentialProvider | None
    tls: SSLContext | None
    database: int
    client_name: str | None


def describe(address: Address) -> str:
    host, port = address
    return host if port is None else f"{host}:{port}"


class Connection(asyncio.Protocol):
    """A reply is a value or a `ReplyError`. If the connection ends first, it is a `ConnectionError`.

    Failures are returned, not raised, so that one which nobody waits for any more is not logged.
    """

    _transport: asyncio.Transport

    def __init__(self, timeout: float) -> None:
        self._loop = asyncio.get_running_loop()
        self._timeout = timeout
        self._reader = Reader()
        self._unsent: list[bytes] = []
        self._waiting: deque[tuple[asyncio.Future[Any], float]] = deque()
        self._watchdog: asyncio.TimerHandle | None = None
        self.is_open = False
        self.is_cluster = False
        self.closed: asyncio.Future[None] = self._loop.create_future()

    def send(self, command: Command) -> "asyncio.Future[Any]":
        """Queue a command. A cancelled caller keeps its place in line, so its reply goes to nobody."""
        reply = self._loop.create_future()
        if not self.is_open:
            reply.set_result(ConnectionError("the connection was closed"))
            return reply
        packed = pack_command(command)
        if not self._unsent:
            self._loop.call_soon(self._flush)
        self._unsent.append(packed)
        self._waiting.append((reply, monotonic()))
        return reply

    def close(self, problem: str = "the connection was closed") -> None:
        if not self.is_open:
            return
        self.is_open = False
        self._transport.abort()
        if self._watchdog is not None:
            self._watchdog.cancel()
        while self._waiting:
            reply, _ = self._waiting.popleft()
            if not reply.done():
                reply.set_result(ConnectionError(problem))

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self.is_open = True

    def connection_lost(self, exc: Exception | None) -> None:
        self.close("the server closed the connection")
        if not self.closed.done():
            self.closed.set_result(None)

    def data_received(self, data: bytes) -> None:
        self._reader.feed(data)
        next_value, waiting = self._reader.gets, self._waiting
        try:
            while (value := next_value()) is not False:
                reply, _ = waiting.popleft()
                if not reply.done():
                    reply.set_result(value)
        except (ProtocolError, IndexError):
            self.close("the server does not answer as Redis does")

    def _flush(self) -> None:
        packed, self._unsent = b"".join(self._unsent), []
        if self._transport.is_closing():
            self.close("the server closed the connection")
            return
        self._transport.write(packed)
        if self._watchdog is None:
            self._watch()

    def _watch(self, overdue: object = None) -> None:
        """Close the connection when its oldest command is late. One timer serves all commands."""
        self._watchdog = None
        if not self._waiting:
            return
        oldest, sent_at = self._waiting[0]
        left = sent_at + self._timeout - monotonic()
        if left > 0:
            self._watchdog = self._loop.call_later(left, self._watch)
        elif oldest is not overdue:
            # If the app held up the loop, the reply may be lying unread in the socket.
            self._watchdog = self._loop.call_later(SECOND_LOOK, self._watch, oldest)
        else:
            self.close(f"no answer within {self._timeout:g} s")

    async def open(self, address: Address, access: Access) -> None:
        """Connect and sign in, or raise `OSError`."""
        host, port = address
        if port is None:
            await self._loop.create_unix_connection(lambda: self, host)
        else:
            transport, _ = await self._loop.create_connection(lambda: self, host, port, ssl=access.tls)
            if self.is_open:
                _keep_alive(transport.get_extra_info("socket"))
        commands = await _greeting(access)
        *replies, hello = await asyncio.gather(*map(self.send, [*commands, ("HELLO", 2)]))
        for command, reply in zip(commands, replies, strict=True):
            if isinstance(reply, ReplyError) and command[0] != "CLIENT":
                # The rest of an error may repeat the arguments, and so the password.
                shown = str(reply).partition(" ")[0] if command[0] == "AUTH" else reply
                raise ConnectionError(f"{command[0]} was refused ({shown}): check the URL or client")
        if isinstance(hello, ConnectionError):
            raise hello
        if isinstance(hello, ReplyError) and str(hello).startswith("NOAUTH"):
            raise ConnectionError("the server wants a password (NOAUTH): check the URL or client")
        # A proxy may not know HELLO.
        facts = dict(zip(hello[::2], hello[1::2], strict=False)) if isinstance(hello, list) else {}
        self.is_cluster = facts.get(b"mode") == b"cluster"
        if facts.get(b"role") == b"replica" and not self.is_cluster:
            raise ConnectionError("the server is a replica, which may still hold ended sessions")


async def _greeting(access: Access) -> list[Command]:
    commands: list[Command] = []
    if access.credentials is not None:
        try:
            commands.append(("AUTH", *await access.credentials.get_credentials_async()))
        except Exception as error:
            raise ConnectionError(f"the credential provider raised {type(error).__name__}") from error
    if access.database:
        commands.append(("SELECT", access.database))
    if access.client_name:
        commands.append(("CLIENT", "SETNAME", access.client_name))
    return commands


def _keep_alive(stream: socket.socket) -> None:
    """Keep firewalls from forgetting an idle connection, which would cost the next request its deadline."""
    stream.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
    for name, value in KEEPALIVE.items():
        if hasattr(socket, name):
            stream.setsockopt(socket.IPPROTO_TCP, getattr(socket, name), value)

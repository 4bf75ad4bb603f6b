"""The connections of one event loop, and the background work that opens them."""

import asyncio
import contextvars
from collections.abc import AsyncGenerator, Callable, Coroutine
from typing import Any

from hiredis import ReplyError

from .connection import Access, Address, Command, Connection, describe
from .routes import Routes

# Holds each link until its loop ends, so that the garbage collector never has to close a socket.
_open_links: set["Link"] = set()


class Link:
    """Opens each connection once, however many requests wait for it, and closes all with the loop."""

    def __init__(self, routes: Routes, timeout: float) -> None:
        self.loop = asyncio.get_running_loop()
        self.connections: dict[Address | None, Connection] = {}
        self.is_closed = False
        self._routes = routes
        self._timeout = timeout
        self._jobs: dict[object, asyncio.Task[Any]] = {}
        self._lifetime = self._live()

    async def start(self) -> None:
        _open_links.difference_update([link for link in list(_open_links) if link.loop.is_closed()])
        _open_links.add(self)
        await anext(self._lifetime)
        if self._routes.watch_interval is not None:
            self._job("watch", self._watch, self._routes.watch_interval)

    async def aclose(self) -> None:
        await self._lifetime.aclose()

    async def connect(self, address: Address, access: Access) -> Connection:
        """Return an open connection, or raise `OSError`."""
        connection = self.connections.get(address)
        if connection is None or not connection.is_open:
            await self._join(self._job(address, self._open, address, access))
        return self.connections[address]

    async def discover(self) -> None:
        """Bring the routes up to date, or raise `OSError`."""
        await self._join(self.discover_soon())

    def discover_soon(self) -> "asyncio.Task[Any]":
        return self._job("discover", self._routes.discover, self._ask)

    async def _live(self) -> AsyncGenerator[None, None]:
        # A loop closes its async generators as it ends: the one hook there is without a lifespan.
        try:
            yield
        finally:
            self.is_closed = True
            _open_links.discard(self)
            for job in self._jobs.values():
                job.cancel()
            for connection in self.connections.values():
                connection.close()
            closing = [connection.closed for connection in self.connections.values()]
            await asyncio.gather(*self._jobs.values(), *closing, return_exceptions=True)

    def _job(
        self, name: object, work: Callable[..., Coroutine[Any, Any, None]], *arguments: Any
    ) -> "asyncio.Task[Any]":
        if self.is_closed:
            raise ConnectionError("the store was closed")
        job = self._jobs.get(name)
        if job is None or job.done():
            # An empty context, or the connection would keep the request that happened to open it.
            job = self._jobs[name] = self.loop.create_task(work(*arguments), context=contextvars.Context())
            # Its waiters may all have left, and an unread failure would be logged.
            job.add_done_callback(lambda done: done.cancelled() or done.exception())
        return job

    async def _join(self, job: "asyncio.Task[Any]") -> None:
        # Unlike awaiting the task, this lets a request be cancelled without cancelling the shared job.
        await asyncio.wait([job])
        if job.cancelled():
            raise ConnectionError("the store was closed")
        if failure := job.exception():
            raise ConnectionError(str(failure))

    async def _open(self, address: Address, access: Access) -> None:
        connection = Connection(self._timeout)
        try:
            async with asyncio.timeout(self._timeout):
                await connection.open(address, access)
        except BaseException as error:
            connection.close()
            if isinstance(error, TimeoutError):
                raise ConnectionError(f"no answer within {self._timeout:g} s") from None
            raise
        self.connections[address] = connection

    async def _ask(self, address: Address, access: Access, command: Command) -> Any:
        reply = await (await self.connect(address, access)).send(command)
        if isinstance(reply, ReplyError | ConnectionError):
            raise ConnectionError(f"{describe(address)}: {reply}")
        return reply

    async def _watch(self, interval: float) -> None:
        while True:
            await asyncio.sleep(interval)
            await asyncio.wait([self.discover_soon()])

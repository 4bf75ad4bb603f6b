"""Turns a URL or an app's engine into an engine that suits the running event loop."""

import os
import shutil
import tempfile
import weakref
from collections.abc import AsyncGenerator
from dataclasses import dataclass
from typing import Any
from urllib.parse import unquote, urlsplit

from sqlalchemy import URL, Engine, Pool, StaticPool
from sqlalchemy.exc import ArgumentError
from sqlalchemy.ext.asyncio import AsyncEngine, create_async_engine

from ...base.errors import ConfigError, missing_extra
from ...base.loop_local import LoopLocal
from .checkout import wait_for_failed_threads
from .connection_queue import ConnectionQueue
from .postgres import UNNAMED_STATEMENTS
from .urls import ASYNC_DRIVERS, ASYNCPG, asyncpg_arguments, bad_option, parse_url

UrlOrEngine = str | URL | AsyncEngine

READERS = 5
WRITERS = 5

# Held here, or the garbage collector could reach a pool's connections before the closer does.
_closers: set[AsyncGenerator[None, None]] = set()
_engines: weakref.WeakSet[Engine] = weakref.WeakSet()
_shared_queues: weakref.WeakKeyDictionary[Engine, LoopLocal[ConnectionQueue]] = weakref.WeakKeyDictionary()
_pools_of_parent: list[Pool] = []


def _leave_connections_to_parent() -> None:
    """A forked child shares its parent's sockets, and lacks the threads of its SQLite connections."""
    for engine in list(_engines):
        _pools_of_parent.append(engine.pool)  # Collecting it would close what the parent still uses.
        engine.dispose(close=False)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_leave_connections_to_parent)


def _adopt(engine: AsyncEngine) -> AsyncEngine:
    _engines.add(engine.sync_engine)
    wait_for_failed_threads(engine.sync_engine)
    return engine


@dataclass
class LoopEngine:
    """Readers have a queue of their own, so that a burst of sign-ins does not hold up every request."""

    engine: AsyncEngine
    readers: ConnectionQueue
    writers: ConnectionQueue
    closer: AsyncGenerator[None, None] | None = None


class Engines:
    """One pool for each event loop, closed as that loop ends. An app's own engine serves every loop."""

    def __init__(self, url_or_engine: UrlOrEngine, *, place: str, busy_timeout: float) -> None:
        self._by_loop: LoopLocal[LoopEngine] = LoopLocal()
        self._borrowed = url_or_engine if isinstance(url_or_engine, AsyncEngine) else None
        self._url = self._borrowed.url if self._borrowed else parse_url(url_or_engine, place)
        self.dialect = self._url.get_backend_name()
        self.is_borrowed = self._borrowed is not None
        self._connect_arguments: dict[str, Any] = {}
        # The app may name its prepared statements, which a pooler keeps only within a transaction.
        self.may_name_statements = self.is_borrowed and self._url.drivername == ASYNCPG
        if self._borrowed:
            _adopt(self._borrowed)
            return
        if self.dialect == "sqlite":
            self._url = self._url.set(database=self._sqlite_file())
            self._connect_arguments = {"timeout": busy_timeout}
        elif self._url.drivername == ASYNCPG:
            self._url, arguments = asyncpg_arguments(self._url, place)
            self._connect_arguments = arguments | UNNAMED_STATEMENTS
        elif self._url.get_driver_name().startswith("psycopg"):
            # It names a statement that it has run five times, and a pooler gives that name to others.
            self._connect_arguments = {"prepare_threshold": None}
        self._check_options(place)

    @property
    def file(self) -> str | None:
        """The path of an SQLite database, if it has one."""
        name = self._url.database
        if self.dialect != "sqlite" or not name or self._url.query.get("mode") == "memory":
            return None
        path = unquote(urlsplit(name).path) if name.startswith("file:") else name
        return None if path == ":memory:" else path

    async def current(self) -> LoopEngine:
        found = self._by_loop.get()
        if found is None:
            found = self._by_loop.set(self._with_queues(self._borrowed or _adopt(self._create(self._url))))
            # Only SQLite's connections outlive their loop. Any other, left in an app's pool, breaks the next.
            if not self.is_borrowed or self.dialect != "sqlite":
                found.closer = self._close_with_loop(found)
                _closers.add(found.closer)
                await anext(found.closer)
        return found

    async def aclose(self) -> None:
        found = self._by_loop.get()
        if found is not None and found.closer is not None and not self.is_borrowed:
            await found.closer.aclose()

    async def _close_with_loop(self, entry: LoopEngine) -> AsyncGenerator[None, None]:
        # A loop has no shutdown hook, but it closes its async generators once its tasks have ended.
        try:
            yield
        finally:
            self._by_loop.pop()
            _closers.discard(entry.closer)
            await entry.engine.dispose()

    def _with_queues(self, engine: AsyncEngine) -> LoopEngine:
        if self.dialect != "sqlite":
            return LoopEngine(engine, ConnectionQueue(READERS), ConnectionQueue(WRITERS))
        # SQLite has one writer, and would only make the others sleep and retry.
        if not isinstance(engine.pool, StaticPool):
            return LoopEngine(engine, ConnectionQueue(READERS), ConnectionQueue(1))
        # It has one connection, on which any of our stores would end the transaction of another.
        queue = _shared_queues.setdefault(engine.sync_engine, LoopLocal()).get_or_create(
            lambda: ConnectionQueue(1)
        )
        return LoopEngine(engine, queue, queue)

    def _create(self, url: URL) -> AsyncEngine:
        return create_async_engine(
            url,
            pool_size=READERS + WRITERS,
            max_overflow=0,
            hide_parameters=True,
            # SQLite has no connection to lose, and `PostgresConnection` replaces a lost one.
            pool_pre_ping=self.dialect not in ("sqlite", "postgresql"),
            connect_args=self._connect_arguments,
        )

    def _check_options(self, place: str) -> None:
        url = self._url
        if self._is_usable(url, place):
            return
        for name in url.query:
            if self._is_usable(url.difference_update_query([name]), place):
                raise bad_option(url, place, name, "has a value that the driver refuses")
        raise ConfigError(f"{place}: the driver refuses the URL. Check its host, port and options.")

    def _is_usable(self, url: URL, place: str) -> bool:
        try:
            self._create(url)
        except ImportError as error:
            if error.name == "greenlet" or url.drivername in ASYNC_DRIVERS.values():
                raise missing_extra("sql", error) from error
            fix = f"pip install {url.get_driver_name().removesuffix('_async')}"
            raise ImportError(f"{place} needs the driver that its URL names: {fix}") from error
        except (ArgumentError, TypeError, ValueError):
            return False
        return True

    def _sqlite_file(self) -> str:
        name = self._url.database
        if name and name != ":memory:":
            return name if name.startswith("file:") else os.path.abspath(name)
        # A database in memory lives in one connection, and would vanish with the first event loop.
        folder = tempfile.mkdtemp(prefix="starlette-authz-")
        weakref.finalize(self, shutil.rmtree, folder, ignore_errors=True)
        return os.path.join(folder, "temporary.db")

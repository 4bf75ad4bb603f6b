"""What every SQL back end shares: transactions with a deadline, and tables that make themselves."""

import asyncio
import hashlib
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import AbstractAsyncContextManager, asynccontextmanager
from typing import Any, TypeVar

from sqlalchemy import Connection, MetaData, ScalarSelect, Table, func, select
from sqlalchemy.dialects import postgresql, sqlite
from sqlalchemy.exc import OperationalError, SQLAlchemyError
from sqlalchemy.ext.asyncio import AsyncConnection

from ...base.diagnosis import Finding
from ...base.errors import ConfigError, Unavailable
from ...base.text import encode_text
from .checkout import checked_out
from .deadline import running_timeout
from .diagnosis import check_file, check_rights, check_server, check_tables, has_table
from .engines import Engines, UrlOrEngine
from .failures import Failures, describe
from .postgres import PostgresConnection
from .tables import DEFAULT_PREFIX, check_prefix, names_in_use, version_table

__all__ = ["DEFAULT_PREFIX", "Database", "UrlOrEngine"]

T = TypeVar("T")

# The first connection also pays for imports and for learning what the server can do.
FIRST_DEADLINE = 3.0
SETUP_DEADLINE = 10.0
CLOSING_TIME = 0.1
OTHER_VERSION_FIX = "If a newer release wrote them, upgrade starlette-authz; otherwise choose another prefix."
ISOLATION_LEVELS = {"write": "READ COMMITTED", "snapshot": "REPEATABLE READ", "statement": "AUTOCOMMIT"}
DRIVER_PACKAGES = ("asyncpg", "sqlite3", "psycopg")


class Database:
    """The tables of one component, such as "users", at one schema `version`.

    Name them with `declare`, then use `read` and `write`; the first use creates them and runs
    `on_create` in the same transaction. With no table declared, nothing is created or altered.
    `place` names the public class in messages. `deadline` is the seconds that a block may take.

    An error of the driver that leaves a block becomes `Unavailable`, so catch an expected
    `IntegrityError` inside the block. Any other exception rolls back and passes through.
    """

    def __init__(
        self,
        url_or_engine: UrlOrEngine | Engines,
        *,
        place: str,
        component: str,
        version: int = 1,
        prefix: str = DEFAULT_PREFIX,
        deadline: float = 5.0,
        on_create: Callable[[AsyncConnection], Awaitable[object]] | None = None,
    ) -> None:
        check_prefix(prefix, place)
        if not isinstance(url_or_engine, Engines):
            url_or_engine = Engines(url_or_engine, place=place, busy_timeout=deadline)
        self._engines = url_or_engine
        self._place = place
        self._component = component
        self._version = version
        self._deadline = deadline
        self._on_create = on_create
        self.is_prepared = False
        self._has_versions = False
        self._failures = Failures(place)
        self._is_behind_pooler: bool | None = None
        self.prefix = prefix
        self.dialect = self._engines.dialect
        self.file = self._engines.file
        self.metadata = MetaData()
        self._versions = version_table(MetaData(), prefix)

    def sibling(self, place: str, component: str, version: int) -> "Database":
        """Return another component that shares this one's connections and prefix."""
        return Database(self._engines, place=place, component=component, version=version, prefix=self.prefix)

    def check_dialect(self) -> None:
        if self.dialect not in ("sqlite", "postgresql"):
            raise ConfigError(f"{self._place} works on SQLite and PostgreSQL, not on {self.dialect}.")

    def declare(self, tables: Callable[[MetaData, str], T]) -> T:
        """Call a function of `tables.py` with our metadata and prefix, and return its tables."""
        self.check_dialect()
        declared = tables(self.metadata, self.prefix)
        names_in_use.update(self.metadata.tables, [self._versions.name])
        return declared

    def insert(self, table: Table) -> postgresql.Insert | sqlite.Insert:
        """Return an INSERT that has `on_conflict_do_nothing` and `on_conflict_do_update`."""
        return sqlite.insert(table) if self.dialect == "sqlite" else postgresql.insert(table)

    def read(
        self, *, snapshot: bool = True, deadline: float | None = None
    ) -> AbstractAsyncContextManager[AsyncConnection]:
        """Open a block whose statements all see one moment. `snapshot=False` costs only its one query."""
        return self._prepared("snapshot" if snapshot else "statement", deadline)

    def write(self, *, deadline: float | None = None) -> AbstractAsyncContextManager[AsyncConnection]:
        """Open a transaction that commits at the end: the only writer on SQLite, else READ COMMITTED."""
        return self._prepared("write", deadline)

    async def lock(self, connection: AsyncConnection, name: str) -> None:
        """Inside `write`, wait until no other transaction holds `name`, and hold it to the end."""
        if self.dialect == "postgresql":
            digest = hashlib.sha256(encode_text(f"{self.prefix}:{name}")).digest()
            await connection.execute(
                select(func.pg_advisory_xact_lock(int.from_bytes(digest[:8], signed=True)))
            )

    async def exists(self) -> bool:
        """Return whether the tables have been put to use, and create nothing."""
        async with self._transaction("statement", max(self._deadline, FIRST_DEADLINE)) as connection:
            return await connection.run_sync(self._check_version)

    def recorded_version(self) -> ScalarSelect[Any]:
        """Return a subquery with which a sibling's query can ask, at no cost, what `exists` does."""
        return select(self._versions.c.version).filter_by(component=self._component).scalar_subquery()

    def take_up(self, recorded_version: int | None) -> bool:
        """Note what that subquery gave, and return whether it shows that the tables are in use."""
        if is_in_use := self._is_readable(recorded_version):
            self.is_prepared = True
        return is_in_use

    async def diagnose(self) -> list[Finding]:
        """Report on the server, the tables and the rights to them, and create nothing."""
        file = self._engines.file
        findings = await asyncio.to_thread(check_file, file) if file else []
        if not findings:
            try:
                async with self._transaction("snapshot", max(self._deadline, SETUP_DEADLINE)) as connection:
                    findings = await connection.run_sync(self._examine)
            except Unavailable as error:
                return [Finding("fault", error.problem, "Check the URL, and that the database is running.")]
        return [each._replace(text=f"{self._place}: {each.text}") for each in findings]

    async def aclose(self) -> None:
        """Close the connections opened in this event loop, but no app's engine. Later calls reconnect."""
        await self._engines.aclose()

    @asynccontextmanager
    async def _prepared(self, mode: str, deadline: float | None) -> AsyncIterator[AsyncConnection]:
        await self.prepare()
        async with self._transaction(mode, deadline or self._deadline) as connection:
            yield connection

    @asynccontextmanager
    async def _transaction(self, mode: str, deadline: float) -> AsyncIterator[AsyncConnection]:
        current = await self._engines.current()
        queue = current.writers if mode == "write" else current.readers
        kind = PostgresConnection if self.dialect == "postgresql" else AsyncConnection
        is_connected = False
        try:
            async with (
                queue.take(deadline) as give_up_at,
                # When cancelled, SQLAlchemy says goodbye to the server, which may be frozen.
                running_timeout(lambda: give_up_at, cleanup=CLOSING_TIME),
                checked_out(kind(current.engine)) as connection,
            ):
                is_connected = True
                await self._begin(connection, mode)
                if mode == "write" and isinstance(connection, PostgresConnection):
                    async with connection.writing(deadline):
                        yield connection
                else:
                    yield connection
                if mode == "write":
                    await connection.commit()
        except TimeoutError:
            raise self._failures.report(f"did not answer in {deadline:g} s") from None
        except Exception as error:
            from_driver = type(error).__module__.startswith(DRIVER_PACKAGES)
            if is_connected and not from_driver and not isinstance(error, SQLAlchemyError | OSError):
                raise
            raise self._failures.report(f"failed with {describe(error)}") from None
        self._failures.clear()

    async def _begin(self, connection: AsyncConnection, mode: str) -> None:
        if isinstance(connection, PostgresConnection):
            if mode == "statement" and self._engines.may_name_statements:
                if self._is_behind_pooler is None:
                    self._is_behind_pooler = await connection.is_behind_pooler()
                if self._is_behind_pooler:
                    mode = "snapshot"
            await connection.isolate(ISOLATION_LEVELS[mode])
        elif self.dialect == "sqlite" and mode != "statement":
            await connection.begin()
            driver: Any = (await connection.get_raw_connection()).driver_connection
            if driver.in_transaction:  # An app's engine may be set up to send a BEGIN of its own.
                await connection.exec_driver_sql("ROLLBACK")
            # A transaction that starts as a reader fails at once, without waiting, if another has written.
            await connection.exec_driver_sql("BEGIN IMMEDIATE" if mode == "write" else "BEGIN")

    async def prepare(self) -> None:
        """Create the tables if need be. Call it before using them in a block of another component."""
        if self.is_prepared or not self.metadata.tables:
            return
        if not await self.exists():
            if self.dialect == "sqlite" and not self._engines.is_borrowed:
                await self._switch_to_write_ahead_log()
            async with self._transaction("write", max(self._deadline, SETUP_DEADLINE)) as connection:
                await self.lock(connection, "schema")
                if not await connection.run_sync(self._check_version):
                    await self._create_tables(connection)
        self.is_prepared = True

    def _check_version(self, connection: Connection) -> bool:
        """Return whether the tables are recorded, and refuse those of another version."""
        if self.is_prepared:  # By a caller who was ahead in the queue.
            return True
        return self._is_readable(self._stored_version(connection))

    def _is_readable(self, found: int | None) -> bool:
        if found not in (None, self._version):
            raise ConfigError(f"{self._place}: {self._describe_version(found)}. {OTHER_VERSION_FIX}")
        return found is not None

    def _stored_version(self, connection: Connection) -> int | None:
        # Remembered, since each sign-in asks for the tables of second factors until there are any.
        self._has_versions = self._has_versions or has_table(connection, self._versions)
        return connection.execute(select(self.recorded_version())).scalar() if self._has_versions else None

    def _describe_version(self, found: int | None) -> str:
        return (
            f"the {self._component} tables with the prefix {self.prefix!r} have schema version {found}, "
            f"and this release reads version {self._version}"
        )

    def _examine(self, connection: Connection) -> list[Finding]:
        findings = check_server(connection)
        if unreadable := check_rights(connection, self._versions, ["SELECT"]):
            return findings + unreadable
        found, tables = self._stored_version(connection), self.metadata.sorted_tables
        if found is None:
            findings += check_rights(connection, self._versions, ["INSERT"])
        elif found == self._version:
            findings.append(Finding("ok", self._describe_version(found)))
        else:
            return [*findings, Finding("fault", self._describe_version(found), OTHER_VERSION_FIX)]
        findings += check_tables(connection, [self._versions, *tables], is_recorded=found is not None)
        return findings + [each for table in tables for each in check_rights(connection, table)]

    async def _create_tables(self, connection: AsyncConnection) -> None:
        await connection.run_sync(self._versions.metadata.create_all)
        await connection.run_sync(self.metadata.create_all)
        await connection.execute(
            self._versions.insert().values(component=self._component, version=self._version)
        )
        if self._on_create is not None:
            await self._on_create(connection)

    async def _switch_to_write_ahead_log(self) -> None:
        async with self._transaction("statement", SETUP_DEADLINE) as connection:
            while True:
                try:
                    await connection.exec_driver_sql("PRAGMA journal_mode=WAL")
                    return
                except OperationalError as error:
                    # This statement can ignore the busy timeout when workers start together.
                    if "SQLITE_BUSY" not in describe(error):
                        raise
                    await asyncio.sleep(0.02)

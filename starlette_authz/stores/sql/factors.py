"""The tables of second factors. They are one component, so that one query says what an account has."""

import json
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import asynccontextmanager

from sqlalchemy import delete, exists, func, select
from sqlalchemy.ext.asyncio import AsyncConnection

from ...accounts.factors import PASSKEY, RECOVERY_CODE, RECOVERY_CODES, TOTP, FactorTable
from ...accounts.wrong_codes import WrongCodes
from .credentials import CredentialTables
from .database import Database
from .tables import factor_tables


class SqlFactors(CredentialTables, FactorTable):
    """A kind of factor queries its own table, `totp` or `passkeys`.

    It adds and removes rows inside `changing`, and calls `first_factor` before it adds one.
    """

    component = "factors"

    def __init__(self, database: Database) -> None:
        super().__init__(database)
        self.is_listed = False
        self.totp, self.passkeys, self._codes, self._wrong = database.declare(factor_tables)

    @asynccontextmanager
    async def changing(self, user_id: str) -> AsyncIterator[AsyncConnection]:
        """Be the only one to change this account's factors. The recovery codes go with the last factor."""
        async with self.database.write() as connection:
            await self.database.lock(connection, f"{self.component}:{user_id}")
            yield connection
            if not await self.methods_in(connection, user_id):
                await connection.execute(delete(self._codes).filter_by(user_id=user_id))

    async def first_factor(self, connection: AsyncConnection, user_id: str, digests: Sequence[str]) -> bool:
        """Return whether the account has no factor yet, and if so store these recovery codes."""
        if is_first := not await self.methods_in(connection, user_id):
            await self._store_codes(connection, user_id, digests)
        return is_first

    async def methods_in(self, connection: AsyncConnection, user_id: str) -> tuple[str, ...]:
        query = select(
            exists().where(self.totp.c.user_id == user_id, self.totp.c.last_step.is_not(None)),
            exists().where(self.passkeys.c.user_id == user_id),
            exists().where(self._codes.c.user_id == user_id),
        )
        found = (await connection.execute(query)).one()
        methods = tuple(each for each, has in zip((TOTP, PASSKEY, RECOVERY_CODE), found, strict=True) if has)
        return () if methods == (RECOVERY_CODE,) else methods

    async def methods_of(self, user_id: str) -> tuple[str, ...]:
        if not await self._may_have_rows(user_id):
            return ()
        async with self.database.read(snapshot=False) as connection:
            return await self.methods_in(connection, user_id)

    async def methods_of_each(self, user_ids: Sequence[str]) -> dict[str, tuple[str, ...]]:
        found: dict[str, tuple[str, ...]] = dict.fromkeys(user_ids, ())
        if not await self._may_have_tables():
            return found
        storable = list(filter(_is_storable, user_ids))
        async with self.database.read() as connection:
            for method, table in ((TOTP, self.totp), (PASSKEY, self.passkeys), (RECOVERY_CODE, self._codes)):
                query = select(table.c.user_id).distinct().where(table.c.user_id.in_(storable))
                query = query.where(table.c.last_step.is_not(None)) if method == TOTP else query
                for user_id in await connection.scalars(query):
                    found[user_id] += (method,)
        return found

    async def remove_all(self, user_id: str) -> tuple[str, ...]:
        if not await self._may_have_rows(user_id):
            return ()
        async with self.changing(user_id) as connection:
            methods = await self.methods_in(connection, user_id)
            for table in (self.totp, self.passkeys, self._wrong):
                await connection.execute(delete(table).filter_by(user_id=user_id))
        return methods

    async def count_recovery_codes(self, user_id: str) -> int:
        query = select(func.count()).where(self._codes.c.user_id == user_id)
        async with self.database.read(snapshot=False) as connection:
            return (await connection.execute(query)).scalar_one()

    async def replace_recovery_codes(self, user_id: str, digests: Sequence[str]) -> bool:
        async with self.changing(user_id) as connection:
            if has_factor := bool(await self.methods_in(connection, user_id)):
                await self._store_codes(connection, user_id, digests)
        return has_factor

    async def take_recovery_code(self, user_id: str, digest: str) -> bool:
        async with self.database.write() as connection:
            taken = await connection.execute(delete(self._codes).filter_by(user_id=user_id, digest=digest))
            return taken.rowcount > 0

    async def put_back_recovery_code(self, user_id: str, digest: str) -> None:
        async with self.changing(user_id) as connection:
            left = await connection.execute(select(func.count()).where(self._codes.c.user_id == user_id))
            # Only new codes make a full set.
            if left.scalar_one() < RECOVERY_CODES:
                await connection.execute(self._codes.insert().values(user_id=user_id, digest=digest))

    async def change_wrong_codes(
        self, user_id: str, change: Callable[[WrongCodes], WrongCodes]
    ) -> WrongCodes:
        async with self.database.write() as connection:
            await self.database.lock(connection, f"{self.component}:{user_id}")
            row = (await connection.execute(select(self._wrong).filter_by(user_id=user_id))).first()
            before = row and WrongCodes(tuple(json.loads(row.times)), row.lockouts, row.locked_until)
            after = change(before or WrongCodes())
            values = {**after._asdict(), "times": json.dumps(after.times)}
            insert = self.database.insert(self._wrong).values(user_id=user_id, **values)
            await connection.execute(insert.on_conflict_do_update(index_elements=["user_id"], set_=values))
        return after

    async def _may_have_rows(self, user_id: str) -> bool:
        return _is_storable(user_id) and await self._may_have_tables()

    async def _may_have_tables(self) -> bool:
        # A no is not remembered, since another worker may list a factor at any moment.
        return self.is_listed or self.database.is_prepared or await self.database.exists()

    async def _store_codes(self, connection: AsyncConnection, user_id: str, digests: Sequence[str]) -> None:
        await connection.execute(delete(self._codes).filter_by(user_id=user_id))
        await connection.execute(self._codes.insert(), [{"user_id": user_id, "digest": d} for d in digests])


def _is_storable(user_id: str) -> bool:
    """No database that we support can both hold and compare the other ids."""
    return "\0" not in user_id and user_id == user_id.encode(errors="replace").decode()

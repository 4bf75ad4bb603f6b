"""The table of TOTP secrets, of which an account has one at most."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from sqlalchemy import bindparam, delete, select, update

from .factors import SqlFactors

BATCH = 200


class TotpRow(NamedTuple):
    """`last_step` is that of the last code accepted. It is None until the owner has confirmed the secret."""

    user_id: str
    sealed_secret: str
    key_id: str
    created_at: float
    last_step: int | None = None


class NotFirst(Exception):
    """The account has gained another factor in the meantime."""


class SqlTotp:
    """A change names the row that it has read, and does nothing if that secret has been replaced."""

    def __init__(self, factors: SqlFactors) -> None:
        self._factors = factors
        self._database = factors.database
        self._table = factors.totp

    async def find(self, user_id: str) -> TotpRow | None:
        async with self._database.read(snapshot=False) as connection:
            row = (await connection.execute(select(self._table).filter_by(user_id=user_id))).first()
        return None if row is None else TotpRow(*row)

    async def propose(self, row: TotpRow) -> bool:
        """Store a secret that is yet to be confirmed. Return False if the account has a confirmed one."""
        insert = self._database.insert(self._table).values(row._asdict())
        upsert = insert.on_conflict_do_update(
            index_elements=["user_id"], set_=row._asdict(), where=self._table.c.last_step.is_(None)
        )
        async with self._factors.changing(row.user_id) as connection:
            return (await connection.execute(upsert.returning(self._table.c.user_id))).first() is not None

    async def confirm(
        self, proposed: TotpRow, confirmed: TotpRow, digests: Sequence[str], *, must_be_first: bool
    ) -> bool | None:
        """Return whether this is the first factor, which has those recovery codes, or None if it is gone."""
        change = update(self._table).filter_by(
            user_id=proposed.user_id, sealed_secret=proposed.sealed_secret, last_step=None
        )
        async with self._factors.changing(proposed.user_id) as connection:
            is_first = await self._factors.first_factor(connection, proposed.user_id, digests)
            if not (await connection.execute(change.values(confirmed._asdict()))).rowcount:
                return None
            if must_be_first and not is_first:
                raise NotFirst
            return is_first

    async def take_back(self, proposed: TotpRow) -> None:
        """Undo `confirm`, so that the same secret can be confirmed again."""
        change = update(self._table).filter_by(user_id=proposed.user_id).values(proposed._asdict())
        async with self._factors.changing(proposed.user_id) as connection:
            await connection.execute(change)

    async def spend(self, row: TotpRow, step: int) -> bool:
        """Return whether no code of this step, or a later one, has been accepted before."""
        change = update(self._table).filter_by(user_id=row.user_id, created_at=row.created_at)
        async with self._database.write() as connection:
            result = await connection.execute(
                change.where(self._table.c.last_step < step).values(last_step=step)
            )
            return result.rowcount > 0

    async def remove(self, user_id: str) -> bool:
        removal = delete(self._table).filter_by(user_id=user_id).where(self._table.c.last_step.is_not(None))
        async with self._factors.changing(user_id) as connection:
            return (await connection.execute(removal)).rowcount > 0

    async def under_other_keys(self, key_id: str, after: str) -> list[TotpRow]:
        """Return some confirmed secrets in the order of their users' ids, and create no table."""
        if not await self._database.exists():
            return []
        columns = self._table.c
        query = select(self._table).where(
            columns.key_id != key_id, columns.last_step.is_not(None), columns.user_id > after
        )
        async with self._database.read(snapshot=False) as connection:
            rows = await connection.execute(query.order_by(columns.user_id).limit(BATCH))
            return [TotpRow(*row) for row in rows]

    async def reseal(self, sealed_anew: Mapping[TotpRow, str], key_id: str) -> None:
        change = update(self._table).filter_by(user_id=bindparam("owner"), sealed_secret=bindparam("old"))
        values = [{"owner": r.user_id, "old": r.sealed_secret, "new": new} for r, new in sealed_anew.items()]
        async with self._database.write() as connection:
            await connection.execute(change.values(sealed_secret=bindparam("new"), key_id=key_id), values)

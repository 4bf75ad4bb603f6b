"""Secrets that work once: mailed links and their codes, challenges, and pending sign-ins."""

import hashlib
import hmac
import secrets
from abc import ABC, abstractmethod
from collections.abc import AsyncIterator, Callable, Mapping, Sequence
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass, field, replace
from typing import Any

from ..base.errors import AuthzError, Unavailable
from ..base.frozen import EMPTY
from ..base.text import encode_text
from .account import Account, ask_store, password_stamp
from .adapter import AsyncUsers
from .mail_limits import MailLimits

CODE_DIGITS = 8
TRIES = 5
# Of one purpose, among the tokens that belong to no account. Past it the oldest go, so nobody is refused.
MAX_GUEST_TOKENS = 50_000


class InvalidToken(AuthzError):
    """Unknown, spent, expired, replaced, or made for an account that has changed. Nobody is told which."""


@dataclass(frozen=True, slots=True, kw_only=True)
class TokenRow:
    digest: str
    purpose: str
    subject: str  # a digest
    user_id: str | None
    account_stamp: str | None
    code_digest: str | None = field(repr=False)
    tries: int  # that are left
    data: Mapping[str, Any]
    expires_at: float


class TokenTable(ABC):
    """Each method is one atomic step."""

    @abstractmethod
    async def add(self, row: TokenRow, *, now: float, keep: int | None) -> None:
        """Replace the row of that purpose and subject. `keep` bounds the purpose's rows that have no user."""

    @abstractmethod
    async def put_back(self, row: TokenRow) -> None:
        """Add a row, unless its subject has another by now."""

    @abstractmethod
    async def find(self, digest: str) -> TokenRow | None: ...

    @abstractmethod
    async def find_subject(self, purpose: str, subject: str) -> TokenRow | None: ...

    @abstractmethod
    async def use_try(self, purpose: str, subject: str) -> TokenRow | None:
        """Count a try and return the row, if it had one left."""

    @abstractmethod
    async def take(self, digest: str) -> TokenRow | None:
        """Remove and return a row."""

    @abstractmethod
    async def remove_user(self, user_id: str, purpose: str | None) -> bool: ...


@dataclass(frozen=True, slots=True, repr=False)
class Issued:
    token: str
    code: str | None


@dataclass(frozen=True, slots=True, repr=False)
class Found:
    """A token that is good, and not yet spent. `account` has just been read."""

    row: TokenRow
    account: Account | None

    @property
    def data(self) -> Mapping[str, Any]:
        return self.row.data


class OneTimeTokens:
    """A purpose is stored, has at most 32 characters, and keeps one plug-in's tokens from another's routes.

    Look with `peek` or `try_code`, check the rest of the request, and then `take`. All three raise
    `InvalidToken`. A token is stored as a plain digest, and so outlives the secret key.
    """

    def __init__(
        self, table: TokenTable, users: AsyncUsers, code_keys: Sequence[bytes], clock: Callable[[], float]
    ) -> None:
        self._table = table
        self._users = users
        self._code_keys = code_keys
        self._clock = clock

    async def issue(
        self,
        purpose: str,
        subject: str | None,
        lifetime: float,
        *,
        account: Account | None = None,
        data: Mapping[str, Any] = EMPTY,
        with_code: bool = False,
        is_evictable: bool = True,
    ) -> Issued:
        """Replace the earlier token of this purpose and subject, such as an address or a user's id.

        With `account`, the token ends when that is disabled or its password or address changes.
        `data` is stored as plain JSON. Turn `is_evictable` off only where no guest can ask.
        """
        token, now = secrets.token_urlsafe(32), self._clock()
        code = f"{secrets.randbelow(10**CODE_DIGITS):0{CODE_DIGITS}}" if with_code else None
        row = TokenRow(
            digest=_digest(token),
            purpose=purpose,
            subject=_digest(token if subject is None else subject),
            user_id=None if account is None else account.user.id,
            account_stamp=None if account is None else _stamp(account, _digest(token)),
            code_digest=None,
            tries=TRIES,
            data=data,
            expires_at=now + lifetime,
        )
        if code is not None:
            row = replace(row, code_digest=_code_digest(self._code_keys[0], row, code))
        keep = MAX_GUEST_TOKENS if is_evictable and account is None else None
        await self._table.add(row, now=now, keep=keep)
        return Issued(token, code)

    async def peek(self, token: str, *purposes: str) -> Found:
        row = await self._table.find(_digest(token))
        return await self._check(row if row and row.purpose in purposes else None)

    async def of(self, purpose: str, subject: str) -> Found | None:
        """Return a subject's good token, if it has one. This proves nothing about the caller."""
        try:
            return await self._check(await self._table.find_subject(purpose, _digest(subject)))
        except InvalidToken:
            return None

    async def try_code(
        self, purpose: str, subject: str, code: str, limits: MailLimits | None = None
    ) -> Found:
        """Use up one try. The link outlives its code, or a stranger's guesses could lock the owner out.

        Only a guess that could be right counts against `limits`, so a flood of others leaves no rows.
        """
        row = await self._table.use_try(purpose, _digest(subject))
        if row is not None and limits is not None and not await limits.admit_code(purpose, subject):
            raise InvalidToken
        is_right = row is not None and any(
            hmac.compare_digest(_code_digest(key, row, code), row.code_digest or "")
            for key in self._code_keys
        )
        if is_right and limits is not None:
            await limits.forgive_code(purpose, subject)
        return await self._check(row if is_right else None)

    async def use_try(self, found: Found) -> None:
        """Count a try before the caller checks a proof of its own. Raises once there is none left."""
        if await self._table.use_try(found.row.purpose, found.row.subject) is None:
            raise InvalidToken

    async def take(self, found: Found) -> TokenRow:
        """Spend a token. Of all who try at once, on any worker, one succeeds."""
        if (row := await self._table.take(found.row.digest)) is None:
            raise InvalidToken
        return row

    @asynccontextmanager
    async def taking(self, found: Found) -> AsyncIterator[None]:
        """Spend a token, and put it back if the block raises, so that the person can try again."""
        row = await self.take(found)
        try:
            yield
        except Exception:
            await self.put_back(row)
            raise

    async def put_back(self, row: TokenRow) -> None:
        with suppress(Unavailable):
            await self._table.put_back(row)

    async def drop_user(self, user_id: str, purpose: str | None = None) -> bool:
        """End an account's tokens, or those of one purpose, and return whether there were any."""
        return await self._table.remove_user(user_id, purpose)

    async def _check(self, row: TokenRow | None) -> Found:
        if row is None or row.expires_at <= self._clock():
            raise InvalidToken
        if row.user_id is None:
            return Found(row, None)
        account = await ask_store(self._users.by_id, row.user_id)
        if account is None or account.disabled or _stamp(account, row.digest) != row.account_stamp:
            raise InvalidToken
        return Found(row, account)


def _digest(text: str) -> str:
    return hashlib.sha256(encode_text(text)).hexdigest()


def _stamp(account: Account, salt: str) -> str:
    return _digest(f"{salt}\n{password_stamp(account)}\n{account.email or ''}")


def _code_digest(key: bytes, row: TokenRow, code: str) -> str:
    # Keyed, because whoever reads the table could try every code against a plain digest.
    return hmac.new(key, encode_text(row.digest + code), "sha256").hexdigest()

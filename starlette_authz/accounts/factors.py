"""Which second factors an account has, its recovery codes, and the limit on wrong codes.

This is part of the core, so that a factor still blocks once its plug-in is no longer listed.
"""

import hashlib
import math
import re
import secrets
import unicodedata
from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable, Sequence
from typing import TypeVar

from ..base.errors import LoginFailed
from ..base.events import AuditTrail
from ..base.text import encode_text
from .wrong_codes import WrongCodes

T = TypeVar("T")

# Tickets store these.
TOTP, PASSKEY, RECOVERY_CODE = "totp", "passkey", "recovery_code"

RECOVERY_CODES = 10
# Without the characters that people mistake for each other. Six groups of four make 118 bits, which is
# enough for a plain digest, so no code depends on the secret key.
_ALPHABET = "23456789abcdefghjkmnpqrstuvwxyz"


class FactorTable(ABC):
    """Each change is one atomic step. A secret that is not confirmed is no factor."""

    # Whether a plug-in uses the tables. Until then, nothing creates them.
    is_listed: bool

    @abstractmethod
    async def methods_of(self, user_id: str) -> tuple[str, ...]: ...

    @abstractmethod
    async def methods_of_each(self, user_ids: Sequence[str]) -> dict[str, tuple[str, ...]]:
        """For one page of a list of accounts."""

    @abstractmethod
    async def remove_all(self, user_id: str) -> tuple[str, ...]:
        """Return the methods that the account had."""

    @abstractmethod
    async def count_recovery_codes(self, user_id: str) -> int: ...

    @abstractmethod
    async def replace_recovery_codes(self, user_id: str, digests: Sequence[str]) -> bool:
        """Return False, and store none, if the account has no factor."""

    @abstractmethod
    async def take_recovery_code(self, user_id: str, digest: str) -> bool: ...

    @abstractmethod
    async def put_back_recovery_code(self, user_id: str, digest: str) -> None:
        """Do nothing if the account has had new codes since, or has lost its factors."""

    @abstractmethod
    async def change_wrong_codes(
        self, user_id: str, change: Callable[[WrongCodes], WrongCodes]
    ) -> WrongCodes:
        """Store and return what `change` makes of the count. What it raises passes through."""


class Factors:
    """`on_lockout` hears a user's id and the seconds that the lock-out lasts."""

    def __init__(self, table: FactorTable, audit: AuditTrail, clock: Callable[[], float]) -> None:
        self.table = table
        self._audit = audit
        self._clock = clock
        self.on_lockout: Callable[[str, float], Awaitable[None]] | None = None

    async def methods_of(self, user_id: str) -> tuple[str, ...]:
        """Return which of "totp", "passkey" and "recovery_code" the account has, or raise `Unavailable`."""
        return await self.table.methods_of(user_id)

    async def has(self, user_id: str, method: str) -> bool:
        """A recovery code that has just been used may have been the last, and stands for any factor."""
        methods = await self.methods_of(user_id)
        return bool(methods) if method == RECOVERY_CODE else method in methods

    async def reset(self, user_id: str) -> bool:
        """Remove every factor and any lock-out, and return whether there was a factor. Logins stay."""
        if methods := await self.table.remove_all(user_id):
            self._audit.record("factors_reset", user_id, methods=list(methods))
        return bool(methods)

    async def drop_user(self, user_id: str) -> bool:
        return bool(await self.table.remove_all(user_id))

    async def renew_recovery_codes(self, user_id: str) -> list[str]:
        """Return the codes that replace the old ones, or none if the account has no factor."""
        codes, digests = new_recovery_codes(user_id)
        if not await self.table.replace_recovery_codes(user_id, digests):
            return []
        self._audit.record("recovery_codes_renewed", user_id)
        return codes

    async def use_recovery_code(self, user_id: str, code: str) -> bool:
        """Spend the code if it is right. Call this inside `counted`."""
        if is_right := await self.table.take_recovery_code(user_id, _digest(user_id, code)):
            self._audit.record("recovery_code_used", user_id)
        return is_right

    async def put_back_recovery_code(self, user_id: str, code: str) -> None:
        await self.table.put_back_recovery_code(user_id, _digest(user_id, code))

    async def counted(self, user_id: str, check: Callable[[], Awaitable[T]]) -> T:
        """Return what `check` says of a code, where a false value counts as a wrong one.

        Raises `LoginFailed("throttled")`, without asking, while the account is locked out.
        """
        now = self._clock()

        def count(before: WrongCodes) -> WrongCodes:
            if before.locked_until > now:
                raise LoginFailed("throttled", retry_after=math.ceil(before.locked_until - now))
            return before.with_try(now)

        # Counted beforehand, so that guesses in parallel gain nothing.
        after = await self.table.change_wrong_codes(user_id, count)
        if result := await check():
            await self.table.change_wrong_codes(user_id, lambda before: before.without_try(now))
        elif (seconds := after.locked_until - now) > 0:
            self._audit.record("second_factor_locked", user_id, seconds=round(seconds))
            if self.on_lockout is not None:
                await self.on_lockout(user_id, seconds)
        return result


def new_recovery_codes(user_id: str) -> tuple[list[str], list[str]]:
    """Return the codes as they are shown, and their digests."""
    codes = [
        "-".join("".join(secrets.choice(_ALPHABET) for _ in range(4)) for _ in range(6))
        for _ in range(RECOVERY_CODES)
    ]
    return codes, [_digest(user_id, code) for code in codes]


def bare_code(code: str) -> str:
    """Return a code of either kind without what typing or pasting may have added."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", code)).lower()


def _digest(user_id: str, code: str) -> str:
    return hashlib.sha256(encode_text(f"recovery-code:{bare_code(code)}:{user_id}")).hexdigest()

"""Sets up an account's authenticator app, and checks its codes."""

import logging
from contextlib import suppress
from functools import partial
from typing import NamedTuple, cast

import pyotp
from pyotp.exceptions import OTPVerificationError

from ...accounts.account import Account
from ...accounts.factors import TOTP, Factors, new_recovery_codes
from ...sessions.ticket import Login
from ...stores.sql.factors import SqlFactors
from ...stores.sql.totp import NotFirst, SqlTotp, TotpRow
from ...web.account.factors import go_on_with_factor, removing_factor, second_factor_first, six_digits
from ...web.operations.refusal import Refusal, bad_field
from ...web.request_state import RequestState
from ...web.runtime import Runtime
from .vault import LOST_KEY_FIX, Secret, Vault

log = logging.getLogger("starlette_authz")

SET_UP_WITHIN = 60 * 60
WRONG_CODE = "That code is not right. Enter the one that the app shows now, and check the phone's clock."
UNREADABLE = "Codes from your authenticator app cannot be checked at present. Use a recovery code."


class Proposal(NamedTuple):
    """A secret that has been shown, and not yet confirmed."""

    row: TotpRow
    secret: Secret


def step_of(secret: str, code: str, now: float) -> int | None:
    """Return the 30-second step that has this code, if it is the present one or a neighbour."""
    with suppress(OTPVerificationError):
        return pyotp.TOTP(secret).verify_and_get_timecode(code, for_time=now, valid_window=1)
    return None


class TotpService:
    def __init__(self, runtime: Runtime, factors: Factors) -> None:
        self._clock = runtime.clock
        self._audit = runtime.audit
        self._factors = factors
        self._table = SqlTotp(cast(SqlFactors, factors.table))
        self.vault = Vault(self._table, runtime.keyring)

    async def added_at(self, user_id: str) -> float | None:
        row = await self._table.find(user_id)
        return None if row is None or row.last_step is None else row.created_at

    async def proposal(self, user_id: str) -> Proposal | None:
        row = await self._table.find(user_id)
        if row is None or row.last_step is not None or self._clock() - row.created_at > SET_UP_WITHIN:
            return None
        secret = self.vault.open(row)
        return None if secret is None else Proposal(row, secret)

    async def propose(self, login: Login) -> str:
        """Return a secret. A login that asks again gets the same, since it may have scanned it already."""
        user_id = login.user.id
        earlier = await self.proposal(user_id)
        # Never another login's, which may have been an intruder's.
        if earlier is not None and earlier.secret.login_id == login.id:
            secret = earlier.secret
        else:
            secret = Secret(user_id, pyotp.random_base32(), login.id)
        row = TotpRow(user_id, self.vault.seal(secret), self.vault.key_id, self._clock())
        if not await self._table.propose(row):
            raise Refusal(409, "totp_exists", "An authenticator app is set up already. Remove it first.")
        self._audit.record("totp_started", user_id)
        return secret.base32

    async def confirm(self, state: RequestState, proposal: Proposal, code: str) -> list[str]:
        """Turn the factor on, and return the recovery codes if it is the account's first."""
        (row, secret), now = proposal, self._clock()
        if (step := step_of(secret.base32, six_digits(code) or "", now)) is None:
            raise bad_field("code", WRONG_CODE, "invalid_code")
        sealed = self.vault.seal(secret._replace(login_id=""))
        confirmed = TotpRow(row.user_id, sealed, self.vault.key_id, now, step)
        codes, digests = new_recovery_codes(row.user_id)
        try:
            is_first = await self._table.confirm(
                row, confirmed, digests, must_be_first=not state.has_two_factors
            )
        except NotFirst:
            raise second_factor_first(await self._factors.methods_of(row.user_id)) from None
        if is_first is None:
            raise not_started()
        await go_on_with_factor(state, TOTP, partial(self._table.take_back, row))
        self._audit.record("factor_added", row.user_id, method=TOTP)
        return codes if is_first else []

    async def remove(self, state: RequestState, account: Account) -> None:
        user_id = account.user.id
        missing = Refusal(404, "not_found", "This account has no authenticator app.")
        if not await self._factors.has(user_id, TOTP):
            raise missing
        async with removing_factor(state, account):
            if not await self._table.remove(user_id):
                raise missing
            self._audit.record("factor_removed", user_id, method=TOTP)

    async def verify(self, state: RequestState, user_id: str, code: str) -> str | None:
        if (digits := six_digits(code)) is None:
            return None

        row = await self._table.find(user_id)
        if row is None or row.last_step is None:
            return None
        if (secret := self.vault.open(row)) is None:
            log.error("Totp: none of the secret keys decrypts the secret of %r. %s", user_id, LOST_KEY_FIX)
            raise Refusal(409, "totp_unreadable", UNREADABLE)
        # For an app that runs without a lifespan.
        await self.vault.reseal({row: secret})

        async def spend() -> bool:
            step = step_of(secret.base32, digits, self._clock())
            return step is not None and await self._table.spend(row, step)

        return TOTP if await self._factors.counted(user_id, spend) else None


def not_started() -> Refusal:
    return Refusal(409, "totp_not_started", "That set-up is over or has expired. Start again if need be.")

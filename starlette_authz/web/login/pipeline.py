"""The one function that turns the result of any way in into a login."""

import logging
from collections.abc import Awaitable, Callable, Sequence
from typing import Literal

from ...accounts.account import AuthResult, is_same_password
from ...accounts.factors import Factors
from ...base.errors import LoginFailed, SecondFactorRequired
from ...base.events import AuditTrail
from ...base.user import User
from ...sessions.manager import GIVEN_BY_THE_APP, SessionManager
from ...sessions.ticket import GROUPS, Login

log = logging.getLogger("starlette_authz")

# What the login is for. A "request" is admitted once, and nothing is kept or handed out.
Purpose = Literal["cookie", "token", "request"]
# Gets the login as it would begin, and raises `LoginFailed` to refuse it.
LoginStep = Callable[[Login, Purpose], Awaitable[None]]


class LoginPipeline:
    def __init__(
        self, sessions: SessionManager, steps: Sequence[LoginStep], audit: AuditTrail, factors: Factors | None
    ) -> None:
        self._factors = factors
        self._sessions = sessions
        self._steps = steps
        self._audit = audit
        self._has_warned = False

    async def run(self, result: AuthResult, purpose: Purpose, *, lasts: float | None = None) -> Login:
        """Return a login that has passed every step and has no id yet, or raise `LoginFailed`.

        Raises `SecondFactorRequired` if only that is missing. With `lasts`, activity does not extend it.
        """
        sessions, now = self._sessions, self._sessions.clock()
        if result.expires_at is not None:
            lasts = result.expires_at - now
        expires_at, ends_at = sessions.lifetime.limits(now, lasts)
        # When the owner of another issuer's token last proved who they are is unknown, so it is never fresh.
        signed_in_at = now if result.expires_at is None else 0.0
        login = Login(
            "",
            result.user,
            signed_in_at,
            now,
            expires_at,
            ends_at,
            result.source,
            fixed=purpose == "token",
            provider_roles=result.provider_roles,
            extras=result.extras,
        )
        if result.methods:
            login = login.with_two_factors(*result.methods)
        if GROUPS in result.extras:
            login = await sessions.groups.join(login, result.extras[GROUPS])
        try:
            if purpose == "request" and result.password_stamp:
                # The account was read a moment ago, for this very request.
                login = login._replace(password_tag=sessions.password_tag(result.password_stamp))
            else:
                # The account is read after `prepare`, so any later change is followed by a revocation
                # that this login obeys.
                login = login if purpose == "request" else await sessions.backend.prepare(login)
                login = await self._tie_to_account(login, result.password_stamp)
            if purpose != "request":
                await result.check_conditions()
            for step in self._steps:
                await step(login, purpose)
        except LoginFailed as failure:
            self._audit.record("login_failed", login.user.id, name=login.user.name, reason=failure.reason)
            raise
        await self.check_factors(result)
        return login

    async def check_factors(self, result: AuthResult) -> None:
        """Raise `SecondFactorRequired` if the account has a second factor, and the result only one."""
        if self._factors is None or result.methods or result.skip_second_factor:
            return
        if methods := await self._factors.methods_of(result.user.id):
            self._audit.record("second_factor_required", result.user.id, source=result.source)
            raise SecondFactorRequired(methods)

    async def _tie_to_account(self, login: Login, proven_stamp: str) -> Login:
        if not self._sessions.has_accounts:
            # As for a JWT, which comes this way on every request.
            adds_nothing = not login.extras and login.provider_roles == login.user.roles
            return login if adds_nothing else login.with_user(login.user)
        account = await self._sessions.account_of(login)
        if account is None:
            if proven_stamp:
                log.warning(
                    "users.by_id(%r) did not find who has just signed in. Ids are strings.", login.user.id
                )
            elif login.source == "test":
                return login
            raise LoginFailed("unknown_user")
        if account.disabled:
            raise LoginFailed("disabled")
        if proven_stamp and not is_same_password(proven_stamp, account.password_stamp):
            raise LoginFailed("wrong_password")
        login = login._replace(password_tag=self._sessions.password_tag(account.password_stamp))
        # Roles may have changed while the password was being hashed.
        lasting = login.with_user(account.user)
        if login.source not in GIVEN_BY_THE_APP:
            return lasting
        given = login.with_user(login.user)
        if login.source == "app":
            self._warn_of_loss(given.user, lasting.user)
        return given

    def _warn_of_loss(self, given: User, lasting: User) -> None:
        if not self._has_warned and (set(given.roles), given.data) != (set(lasting.roles), lasting.data):
            self._has_warned = True
            log.warning(
                "auth.login() was given user %r with other roles or data than the account has. They will be "
                "dropped when the account is next read, and the account's own will count. Pass the account's "
                "user, and what belongs to this login as add_roles= and data=.",
                given.id,
            )

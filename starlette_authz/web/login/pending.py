"""A sign-in that waits for its second factor. Its cookie holds a one-time token, and admits nobody."""

from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

from ...accounts.account import AuthResult, ask_store, is_same_password, password_stamp
from ...accounts.one_time import Found, InvalidToken, OneTimeTokens
from ...base.errors import LoginFailed
from ...base.frozen import freeze
from ...base.user import restore_user
from ...sessions.ticket import GROUPS
from ..cookie import MAX_COOKIES_OF_OUR_NAME, CookieHeaders
from ..request_state import RequestState
from ..runtime import Runtime
from .standing import has_lost_login

PURPOSE, VERSION = "second-factor", 1
LIFETIME = 5 * 60


class Terms(NamedTuple):
    """What was asked for a login, apart from who it is for. Lengths are in seconds."""

    remembered: float | None = None
    lasts: float | None = None
    cookie_path: str | None = None


class Pending(NamedTuple):
    found: Found
    result: AuthResult
    terms: Terms
    return_to: str | None


class PendingSignIns:
    """A service of each `Auth` that lists a second factor."""

    def __init__(self, runtime: Runtime, tokens: OneTimeTokens) -> None:
        self._runtime = runtime
        self.tokens = tokens
        own = runtime.cookie.settings
        self._cookie = CookieHeaders(replace(own, name=f"{own.name}-pending", path="/", domain=None))
        runtime.accounts.on_sign_out.append(self._end_all)

    async def hold(
        self, state: RequestState, result: AuthResult, terms: Terms, return_to: str | None
    ) -> None:
        """Give the browser the cookie, or raise `LoginFailed` if the account has just changed."""
        user, proven = result.user, result.password_stamp
        account = await ask_store(self._runtime.accounts.users.by_id, user.id)
        if account is None or (proven and not is_same_password(proven, password_stamp(account))):
            raise LoginFailed("wrong_password")
        data = {
            "version": VERSION,
            "user": [user.name, user.roles, user.data],
            "account": [account.user.roles, account.user.data],
            "source": result.source,
            "provider_roles": result.provider_roles,
            "extras": await self._with_latest_ends(result.extras),
            "terms": terms,
            "next": return_to,
        }
        issued = await self.tokens.issue(PURPOSE, None, LIFETIME, account=account, data=data)
        await result.check_conditions()
        secure = self._runtime.cookie.is_secure(state.scope)
        state.pending_cookie = self._cookie.setting(issued.token.encode(), secure=secure, max_age=LIFETIME)

    async def find(self, state: RequestState) -> Pending | None:
        """Return the sign-in that the request's cookie stands for, if it can still be finished."""
        values = self._cookie.values_in(state.cookie_header)
        # A sibling domain can plant a cookie, and nothing says which of two is the real one.
        if len(values) != 1:
            return None
        try:
            found = await self.tokens.peek(values[0].decode("latin-1"), PURPOSE)
        except InvalidToken:
            return None
        data, account = freeze(found.data), found.account
        if account is None or data["version"] != VERSION:
            return None
        if await self._with_latest_ends(data["extras"]) != data["extras"]:
            return None  # The provider has signed this person out in the meantime.
        name, roles, user_data = data["user"]
        user = restore_user(account.user.id, name, tuple(roles), user_data)
        if data.get("account") not in (None, freeze([account.user.roles, account.user.data])):
            user = account.user  # The login would otherwise begin with a role that has been taken away.
        source, provider_roles = data["source"], tuple(data["provider_roles"])
        result = AuthResult(user, source, provider_roles, password_stamp(account), data["extras"])
        return Pending(found, result, Terms(*data["terms"]), data["next"])

    def forget(self, state: RequestState) -> None:
        if state.pending_cookie or self._cookie.values_in(state.cookie_header):
            state.pending_cookie = self._cookie.deletion(secure=self._runtime.cookie.is_secure(state.scope))

    async def cancel(self, state: RequestState) -> None:
        """End the request's pending sign-in, for every copy of its cookie."""
        self.forget(state)
        for value in self._cookie.values_in(state.cookie_header)[:MAX_COOKIES_OF_OUR_NAME]:
            with suppress(InvalidToken):
                await self.tokens.take(await self.tokens.peek(value.decode("latin-1"), PURPOSE))

    async def _end_all(self, user_id: str) -> None:
        await self.tokens.drop_user(user_id, PURPOSE)

    async def _with_latest_ends(self, extras: Any) -> Any:
        if GROUPS not in extras:
            return extras
        sessions = self._runtime.sessions
        member = await sessions.groups.join(sessions.guest_login()._replace(extras=extras), extras[GROUPS])
        return member.extras


async def with_proved_methods(state: RequestState, result: AuthResult) -> AuthResult:
    """Someone who signs in again keeps the two factors of the login that they have."""
    login = state.login
    if login is None or login.user.id != result.user.id or not login.has_two_factors:
        return result

    async def has_login() -> bool:
        return not await has_lost_login(state)

    if not await has_login():
        return result
    result, server = result._replace(methods=(*login.methods, *result.methods)), state.runtime.server_backend
    # Under max_sessions it may be the new login that ends the old one.
    return result if server and server.max_sessions else result.provided(has_login)

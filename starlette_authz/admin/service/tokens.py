"""Finds the owner of a token that is not the request's own."""

from contextlib import suppress

from ...base.errors import LoginFailed, SecondFactorRequired, Unavailable
from ...sessions.manager import Restored
from ...sessions.ticket import Login
from ...web.login.schemes import AuthHeaders
from ...web.runtime import Runtime


async def owner_of(runtime: Runtime, token: str, address: str | None) -> Login | None:
    """Accept what the middleware would, in a header or as the cookie, and renew nothing."""
    if not token.isascii():
        return None
    if not (ways := _ways_to_send(runtime, token)):
        return await _login_of_cookie(runtime, token, address)
    for headers in ways:
        with suppress(LoginFailed, SecondFactorRequired):
            result = await runtime.schemes.claiming(headers)[0].authenticate(headers, address)
            if isinstance(result, Restored):
                return result.login
            return await runtime.logins.run(result, "request")
    return None


def is_bearer_token(runtime: Runtime, token: str) -> bool:
    """A bad one of these gets 401, where a bad cookie makes a guest."""
    return bool(_ways_to_send(runtime, token))


async def catch_up_on_sign_outs(runtime: Runtime) -> None:
    if runtime.server_backend is None:
        # In an outage, reading the ticket raises once the copy is too old.
        with suppress(Unavailable):
            await runtime.sessions.revocations.catch_up()


def _ways_to_send(runtime: Runtime, token: str) -> list[AuthHeaders]:
    schemes, value = runtime.schemes, token.encode(errors="replace")
    own = [(name.encode(), value) for scheme in schemes.all for name in scheme.own_headers_for(token)]
    ways = [AuthHeaders([header]) for header in (*own, (b"authorization", b"Bearer " + value))]
    return [headers for headers in ways if schemes.claiming(headers)]


async def _login_of_cookie(runtime: Runtime, value: str, address: str | None) -> Login | None:
    sessions, now = runtime.sessions, runtime.clock()
    found = await sessions.restore([value.encode()], "cookie", now=now, address=address, active=False)
    login = None if found is None else found.login
    if login is not None and sessions.validity.status(login, now, address) == "stale":
        # A request would renew it and read the account, where `restore` may recall an earlier reading.
        login = await sessions.recheck(login)
    return login if login is not None and login.user.id else None

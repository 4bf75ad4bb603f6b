"""Helpers for the tests of an app."""

import asyncio
import sys
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from .auth import Auth
from .base.errors import ConfigError, LoginFailed
from .base.user import User

__all__ = ["login_as"]


def login_as(client: Any, auth: Auth, user: User) -> None:
    """Sign in a `TestClient`, or a sync or async httpx client, with a real cookie and no password.

    The user need not be in `users`. Such a login ends when the account is first read again.
    """
    if not isinstance(user, User) or not user.is_authenticated:
        raise ConfigError("login_as takes a User, and not GUEST. For a guest, call client.cookies.clear().")
    portal = getattr(client, "portal", None)
    if portal is not None:
        value = portal.call(_issue, auth, user)
    else:
        # In a thread, because the test may be running in an event loop that cannot be entered again.
        with ThreadPoolExecutor(1) as thread:
            value = thread.submit(asyncio.run, _issue(auth, user)).result()
    cookie = auth._gate.cookie
    for stale in [each for each in client.cookies.jar if each.name == cookie.settings.name]:
        client.cookies.jar.clear(stale.domain, stale.path, stale.name)
    if not client.base_url.host:
        client.cookies.set(cookie.settings.name, value.decode())
        return
    # Through a response, so that the jar files it where the app's own Set-Cookie will replace it.
    request = client.build_request("GET", "/")
    library = sys.modules[type(request).__module__.partition(".")[0]]
    header = cookie.setting(value, secure=False, max_age=None).decode()
    client.cookies.extract_cookies(library.Response(200, headers={"set-cookie": header}, request=request))


async def _issue(auth: Auth, user: User) -> bytes:
    gate = auth._gate
    login = gate.logins.draft(user, "test", gate.clock())._replace(cookie_path=gate.cookie.settings.path)
    try:
        login = await gate.logins.vouch(login, None)
    except LoginFailed as failure:
        if failure.reason != "unknown_user":
            raise
        login = await gate.logins.vault.prepare(login)
    return (await gate.logins.vault.issue(login, "cookie", {})).value

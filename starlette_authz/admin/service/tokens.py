"""Finds the owner of a token that is not the request's own."""

from typing import NamedTuple

from ...accounts.bearer_jwt import looks_like_jwt
from ...base.user import User
from ...sessions.vault import Carrier
from ...web.entrances import TOKEN_PREFIX
from ...web.gate import Gate


class Owner(NamedTuple):
    user: User
    expires_at: float


async def owner_of(gate: Gate, token: str, address: str | None) -> Owner | None:
    """Accept what the middleware would, as a bearer token or as the cookie, and renew nothing."""
    if not token.isascii():
        return None
    if gate.entrances.tokens is not None and token.startswith(TOKEN_PREFIX):
        return await _owner_of_login(gate, token.removeprefix(TOKEN_PREFIX), "token", address)
    if gate.entrances.jwts and looks_like_jwt(token):
        found = await gate.entrances.check_jwt(gate, token)
        return None if found is None else Owner(found[0].user, found[1])
    return await _owner_of_login(gate, token, "cookie", address)


async def _owner_of_login(gate: Gate, value: str, carrier: Carrier, address: str | None) -> Owner | None:
    found = await gate.logins.restore(
        [value.encode()], carrier, now=gate.clock(), address=address, active=False
    )
    return Owner(found.login.user, found.login.expires_at) if found and found.login.user.id else None

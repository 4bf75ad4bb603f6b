"""The token of OpenID Connect Back-Channel Logout 1.0, and which logins it speaks of."""

from typing import TYPE_CHECKING, Any, NamedTuple

from ...sessions.groups import group_id
from ..jwt.claim_paths import Claims
from ..jwt.claims import LOGOUT_EVENT, TokenRefused

if TYPE_CHECKING:
    from .code_flow import CodeFlow

# The specification recommends the first, and many providers send plain "JWT".
TOKEN_TYPES = ("logout+jwt", "jwt")
# Bounds how long a token's id must be remembered, whatever its `exp` says.
MAX_AGE_SECONDS = 600


class LogoutOrder(NamedTuple):
    id: str
    groups: list[str]
    valid_until: float


def _text(value: Any) -> str | None:
    return value if isinstance(value, str) and value else None


def groups_of_login(provider: str, id_token: Claims) -> list[str]:
    """Return a group for each way in which a logout token can name this login: `sub`, both, or `sid`."""
    sub, sid = id_token["sub"], _text(id_token.get("sid"))
    names = [(sub, None), (sub, sid or ""), *([(None, sid)] if sid else [])]
    return [group_id(provider, id_token["iss"], *name) for name in names]


async def read_logout_token(provider: str, client: "CodeFlow", token: str, now: float) -> LogoutOrder:
    """Check a token as section 2.6 asks, except for replay. Raise `TokenRefused` or `Unavailable`."""
    verified = await client.issuer.verify(token, (client.client_id,), now)
    claims, leeway = verified.claims, client.issuer.leeway
    events, kind = claims.get("events"), verified.header.get("typ", "JWT")
    if not isinstance(events, dict) or not isinstance(events.get(LOGOUT_EVENT), dict):
        raise TokenRefused("the claim 'events' names no logout")
    if "nonce" in claims:
        raise TokenRefused("the token has a 'nonce', as only an ID token may")
    if str(kind).lower().removeprefix("application/") not in TOKEN_TYPES:
        raise TokenRefused(f"the token's 'typ' is {kind!r:.40}")
    if claims.get("azp", client.client_id) != client.client_id:
        raise TokenRefused(f"the claim 'azp' names another client, {claims['azp']!r:.100}")
    issued_at = claims.get("iat")
    if not isinstance(issued_at, int | float) or not issued_at + MAX_AGE_SECONDS + leeway > now:
        raise TokenRefused(f"the claim 'iat' is missing, or more than {MAX_AGE_SECONDS} s ago")
    if not _text(claims.get("jti")):
        raise TokenRefused("the claim 'jti' is missing or is no string")
    sub, sid = claims.get("sub"), claims.get("sid")
    # A garbled `sid` must not widen the token to all of a person's logins.
    if not (sub or sid) or any(value is not None and not _text(value) for value in (sub, sid)):
        raise TokenRefused("the token needs a string as 'sub' or 'sid'")
    # A login whose ID token had no `sid` may belong to any session of its subject.
    names = [(sub, sid), *([(sub, "")] if sub and sid else [])]
    return LogoutOrder(
        group_id(provider, claims["iss"], claims["jti"]),
        [group_id(provider, claims["iss"], *name) for name in names],
        issued_at + MAX_AGE_SECONDS + leeway,
    )

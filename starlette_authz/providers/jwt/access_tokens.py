"""Whether a JWT is an access token that one issuer signed for this API."""

import base64
import json
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

from ...accounts.external import ExternalIdentity, ExternalProvider
from .claim_paths import Claims, audience_problem, members
from .claims import LOGOUT_EVENT, ClaimReader, ClaimsRefused, TokenRefused

if TYPE_CHECKING:
    from .issuer import Issuer

MAX_SEGMENT_LENGTH = 32 * 1024
ACCESS_TOKEN_TYPES = ("jwt", "at+jwt", "jose")
# Keycloak and Cognito give every token the same header, and name its purpose in one of these claims.
PURPOSE_CLAIMS = ("typ", "token_use")
OTHER_PURPOSES = ("id", "id_token", "refresh", "offline", "logout")


def peek(token: str, position: int) -> dict[str, Any]:
    """Return the header (0) or claims (1) of a JWT, unverified. They are empty if it is none."""
    segments = token.split(".", 3)
    if len(segments) != 3 or len(segments[position]) > MAX_SEGMENT_LENGTH:
        return {}
    try:
        value = json.loads(base64.urlsafe_b64decode(segments[position] + "=="))
    except (ValueError, RecursionError):
        return {}
    return value if isinstance(value, dict) else {}


def looks_like_jwt(token: str) -> bool:
    """Return whether a bearer token has the form of a signed JWT, whoever issued it."""
    return "alg" in peek(token, 0)


class Accepted(NamedTuple):
    """What a token proves, for as long as it has not expired and its issuer publishes `key`."""

    identity: ExternalIdentity
    expires_at: float
    key: str


@dataclass(frozen=True, slots=True)
class AccessTokens:
    """Those that one `BearerJwt` accepts."""

    external: ExternalProvider
    issuer: "Issuer"
    audiences: tuple[str, ...]
    audience_claim: str
    reader: ClaimReader

    def mismatch(self, claims: Claims) -> str | None:
        """Return why unverified claims are not for this provider. None proves nothing."""
        problem = self.issuer.name_problem(claims)
        return problem or audience_problem(claims, self.audience_claim, self.audiences)

    async def check_token(self, token: str, now: float) -> Accepted:
        """Return who this is. Raise `LoginFailed` for a refusal and `Unavailable` for want of keys."""
        verified = await self.issuer.verify(token, self.audiences, now, self.audience_claim)
        # The same keys sign logout tokens, which say so here (RFC 8725, section 3.11).
        kind = verified.header.get("typ", "jwt")
        if kind.lower().removeprefix("application/") not in ACCESS_TOKEN_TYPES:
            raise TokenRefused(f"the token's type {kind!r:.60} is not that of an access token")
        self._check_purpose(verified.claims)
        expires_at = float(verified.claims["exp"]) + self.issuer.leeway
        return Accepted(self.reader.identity([verified.claims]), expires_at, verified.key)

    def _check_purpose(self, claims: Claims) -> None:
        if isinstance(events := claims.get("events"), dict) and LOGOUT_EVENT in events:
            raise ClaimsRefused("the claim 'events' marks it as a logout token")
        for claim in PURPOSE_CLAIMS:
            for mark in members(claims.get(claim), claim):
                is_other = isinstance(mark, str) and mark.lower() in OTHER_PURPOSES
                if is_other and not self.reader.required.asks_for(claim, mark):
                    raise ClaimsRefused(
                        f"the claim {claim!r} is {mark!r}, so it is no access token: send an access token, "
                        f"or accept this kind with require_claims={{{claim!r}: {mark!r}}}"
                    )

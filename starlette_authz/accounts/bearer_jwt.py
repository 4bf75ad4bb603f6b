"""Access tokens that an outside issuer signed."""

import base64
import json
import logging
from collections.abc import Mapping
from typing import Any

from ..base.arguments import Duration, Names, read_names
from .claims import ClaimReader, TokenRefused
from .outside_settings import CaFile, read_flag, read_provider_name
from .provider import OutsideIdentity, OutsideProvider

log = logging.getLogger("starlette_authz")

MAX_SEGMENT_LENGTH = 32 * 1024
ACCESS_TOKEN_TYPES = ("jwt", "at+jwt", "jose")


def _peek(token: str, position: int) -> dict[str, Any]:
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
    return "alg" in _peek(token, 0)


class BearerJwt(OutsideProvider):
    """Accepts `Authorization: Bearer <JWT>` when `issuer` signed it for `audience` and it has not expired.

    Keys come from the issuer's discovery document, or from `jwks_url`, and follow its rotations.
    `name` keys the links to accounts, so each issuer needs its own. The claim arguments are as for `Oidc`.
    """

    def __init__(
        self,
        *,
        issuer: str,
        audience: Names,
        name: str = "jwt",
        jwks_url: str | None = None,
        algorithms: Names = ("RS256", "ES256"),
        name_claim: str | None = None,
        roles_claim: str | None = None,
        role_map: Mapping[str, Names] | None = None,
        data_claims: Names = (),
        create_accounts: bool = False,
        leeway: Duration = 30,
        timeout: Duration = 5,
        ca_file: CaFile = None,
    ) -> None:
        from .issuer import Issuer  # Loads joserfc and httpx2, which most apps never need.

        self.name = read_provider_name(name, "BearerJwt")
        self.create_accounts = read_flag(create_accounts, "BearerJwt(create_accounts=)")
        self._audiences = read_names(audience, "BearerJwt(audience=)")
        self._claims = ClaimReader(
            "BearerJwt",
            name_claim=name_claim,
            roles_claim=roles_claim,
            role_map=role_map,
            data_claims=data_claims,
        )
        self._issuer = Issuer(
            "BearerJwt",
            issuer,
            jwks_url=jwks_url,
            algorithms=algorithms,
            leeway=leeway,
            timeout=timeout,
            ca_file=ca_file,
        )

    def __repr__(self) -> str:
        return f"BearerJwt(name={self.name!r}, issuer={self._issuer.url!r}, audience={self._audiences!r})"

    def _claims_token(self, token: str) -> bool:
        """Return whether the token says that it is for this provider. That proves nothing."""
        claims = _peek(token, 1)
        audience = claims.get("aud")
        named = audience if isinstance(audience, list) else [audience]
        return claims.get("iss") == self._issuer.url and any(ours in named for ours in self._audiences)

    def _expiry(self, token: str) -> float:
        """Return when a token that `_check_token` accepted stops being valid."""
        return float(_peek(token, 1)["exp"]) + self._issuer.leeway

    async def _check_token(self, token: str, now: float) -> OutsideIdentity:
        """Return who this is. Raise `LoginFailed` for a refusal and `Unavailable` for want of keys."""
        try:
            verified = await self._issuer.verify(token, self._audiences, now)
            # The same keys sign logout tokens, which say so here (RFC 8725, section 3.11).
            if (
                verified.header.get("typ", "jwt").lower().removeprefix("application/")
                not in ACCESS_TOKEN_TYPES
            ):
                raise TokenRefused("the token's type is not that of an access token")
            return self._claims.identity(verified.claims)
        except TokenRefused as refusal:
            log.info("The provider %r refused a token: %s", self.name, refusal.problem)
            raise

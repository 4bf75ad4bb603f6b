"""Finds the provider that accepts an access token, and admits its owner."""

import logging
import math
from collections.abc import Sequence
from typing import NamedTuple

from ...accounts.account import AuthResult
from ...base.rare_warnings import QUIET_SECONDS
from ...web.runtime import Runtime
from .access_tokens import Accepted, AccessTokens, peek
from .claims import ClaimsRefused, RolesUnknown, TokenRefused
from .seen_tokens import SeenTokens

log = logging.getLogger("starlette_authz")


class Seen(NamedTuple):
    provider: AccessTokens
    accepted: Accepted
    verified_at: float
    result: AuthResult | None  # Kept only where there is no account that could change.


class Verifier:
    """Tries a token on each of some providers, and remembers which one accepted it."""

    def __init__(self, runtime: Runtime, providers: Sequence[AccessTokens]) -> None:
        self._runtime = runtime
        self._providers = providers
        self._warned_at = -math.inf
        self.seen: SeenTokens[Seen] = SeenTokens()

    def is_addressed_by(self, token: str) -> bool:
        """Return whether the token names a provider's issuer and audience. That proves nothing."""
        claims = peek(token, 1)
        return any(provider.mismatch(claims) is None for provider in self._providers)

    async def admit(self, token: str) -> AuthResult:
        runtime = self._runtime
        seen, now = self.seen.get(token), runtime.clock()
        if (
            seen is None
            or not seen.verified_at <= now < seen.accepted.expires_at
            or seen.accepted.key not in await seen.provider.issuer.keys.get(now)
        ):
            seen = await self._verify(token, now)
        if seen.result is not None:
            return seen.result
        result = await runtime.authenticator.admit(seen.provider.external, seen.accepted.identity)
        result = result._replace(expires_at=seen.accepted.expires_at)
        if not runtime.sessions.has_accounts and self.seen.get(token) is seen:
            self.seen.put(token, seen._replace(result=result))
        return result

    async def _verify(self, token: str, now: float) -> Seen:
        claims, mismatches = peek(token, 1), []
        refusals: dict[str, TokenRefused] = {}
        for provider in self._providers:
            name = provider.external.name
            if mismatch := provider.mismatch(claims):
                mismatches.append(f"for {name!r}, {mismatch}")
                continue
            try:
                seen = Seen(provider, await provider.check_token(token, now), now, None)
            except TokenRefused as refusal:
                refusals[name] = refusal
                if isinstance(refusal, RolesUnknown):
                    break
            else:
                # A provider that refuses for its keys or the time may accept the token later, and go first.
                if all(isinstance(each, ClaimsRefused) for each in refusals.values()):
                    self.seen.put(token, seen)
                return seen
        problem = "no provider has its issuer and audience"
        for name, cause in refusals.items():
            # Anyone can send a bad token, but only the issuer can sign one whose claims deserve a warning.
            level = logging.WARNING if isinstance(cause, ClaimsRefused) else logging.INFO
            log.log(level, "The provider %r refused a token: %s", name, cause.problem)
            problem = cause.problem
        if not refusals:
            self._log_mismatch(mismatches, now)
        self._runtime.audit.record("login_failed", name="", reason="bad_token", problem=problem)
        raise TokenRefused(problem)

    def _log_mismatch(self, mismatches: list[str], now: float) -> None:
        # It is the usual sign of a wrong set-up, but anyone can send such tokens by the thousand.
        level = logging.INFO
        if abs(now - self._warned_at) >= QUIET_SECONDS:
            level, self._warned_at = logging.WARNING, now
        log.log(level, "No provider has a token's issuer and audience: %s", "; ".join(mismatches))

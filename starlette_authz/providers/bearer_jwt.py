"""Access tokens that an outside issuer signed."""

import base64
import json
import logging
import math
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from starlette.datastructures import Headers

from ..accounts.account import AuthResult
from ..accounts.external import ExternalIdentity, ExternalProvider
from ..base.arguments import Duration, Names, parse_names
from ..base.errors import ConfigError
from ..base.rare_warnings import QUIET_SECONDS
from ..web.login.forms import BadForm
from ..web.login.routes import SignInFlow
from ..web.login.schemes import AuthHeaders, AuthScheme, BearerScheme
from ..web.plugins import Plugin, Provider
from ..web.routing.auth_routes import SignInRoute
from ..web.runtime import Runtime
from .jwt.claim_paths import Claims, audience_problem, members
from .jwt.claims import LOGOUT_EVENT, ClaimReader, ClaimsRefused, RolesUnknown, TokenRefused
from .jwt.required_claims import ClaimValues
from .jwt.resource_metadata import Offer, Resources, parse_resource
from .jwt.seen_tokens import SeenTokens
from .settings import CaFile, is_safe_url, parse_flag, parse_provider_name, parse_text

log = logging.getLogger("starlette_authz")

BEARER_PREFIX = re.compile("^bearer +", re.IGNORECASE)
MAX_SEGMENT_LENGTH = 32 * 1024
ACCESS_TOKEN_TYPES = ("jwt", "at+jwt", "jose")
# Keycloak and Cognito give every token the same header, and name its purpose in one of these claims.
PURPOSE_CLAIMS = ("typ", "token_use")
OTHER_PURPOSES = ("id", "id_token", "refresh", "offline", "logout")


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


def _parse_header(name: str) -> str:
    if not re.fullmatch(r"[\w-]+", parse_text(name, "BearerJwt(header=)"), re.ASCII):
        raise ConfigError("BearerJwt(header=) must be a header's name, as in 'Cf-Access-Jwt-Assertion'.")
    if name.lower() in ("authorization", "cookie"):
        raise ConfigError(
            "BearerJwt(header=) is for a header of a proxy's own. Leave it out to read Authorization."
        )
    return name.lower()


class Accepted(NamedTuple):
    """What a token proves, for as long as it has not expired and its issuer publishes `key`."""

    identity: ExternalIdentity
    expires_at: float
    key: str


class BearerJwt(Provider):
    """Accepts `Authorization: Bearer <JWT>` when `issuer` signed it for `audience` and it has not expired.

    Keys come from the issuer's discovery document, or from `jwks_url`, and follow its rotations.
    `name` keys the links to accounts, so each issuer needs its own. The claim arguments are as for `Oidc`.
    With `header`, the token comes from that header, where a proxy puts it.
    With `resource`, which is this API's URL, clients can look the issuer up (RFC 9728), as MCP clients do.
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
        require_claims: Mapping[str, ClaimValues] | None = None,
        subject_claim: str = "sub",
        audience_claim: str = "aud",
        discovery_url: str | None = None,
        allow_http: bool = False,
        header: str | None = None,
        resource: str | None = None,
        trust_mfa: bool = False,
        create_accounts: bool = False,
        leeway: Duration = 30,
        timeout: Duration = 5,
        ca_file: CaFile = None,
    ) -> None:
        from .jwt.issuer import Issuer  # Loads joserfc and httpx2, which most apps never need.

        self.name = parse_provider_name(name, "BearerJwt")
        self.create_accounts = parse_flag(create_accounts, "BearerJwt(create_accounts=)")
        self._audiences = parse_names(audience, "BearerJwt(audience=)")
        self._audience_claim = parse_text(audience_claim, "BearerJwt(audience_claim=)")
        self._header = None if header is None else _parse_header(header)
        self._trusts_mfa = parse_flag(trust_mfa, "BearerJwt(trust_mfa=)")
        self._claims = ClaimReader(
            "BearerJwt",
            name_claim=name_claim,
            roles_claim=roles_claim,
            role_map=role_map,
            data_claims=data_claims,
            require_claims=require_claims,
            subject_claim=subject_claim,
            trust_mfa=self._trusts_mfa,
        )
        self._issuer = Issuer(
            "BearerJwt",
            issuer,
            jwks_url=jwks_url,
            discovery_url=discovery_url,
            allow_http=allow_http,
            algorithms=algorithms,
            leeway=leeway,
            timeout=timeout,
            ca_file=ca_file,
        )
        if self._issuer.varies_by_tenant:
            raise ConfigError("BearerJwt(issuer=) holds {tenantid}. Give each tenant a BearerJwt of its own.")
        self._offer = None
        if resource is not None:
            if header is not None:
                raise ConfigError(
                    "BearerJwt(resource=) has clients send Authorization, which header= ignores. Give one."
                )
            if not is_safe_url(issuer, allow_http=True):
                raise ConfigError("BearerJwt(resource=) sends clients to issuer=, so that must be a URL.")
            required = [scope for scope in self._claims.required.values_of("scope") if isinstance(scope, str)]
            scopes = (*required, *(role_map if role_map and roles_claim == "scope" else ()))
            self._offer = Offer(parse_resource(resource, "BearerJwt(resource=)"), issuer, scopes)

    def __repr__(self) -> str:
        return f"BearerJwt(name={self.name!r}, issuer={self._issuer.url!r}, audience={self._audiences!r})"

    @property
    def _impl(self) -> Plugin:
        external = ExternalProvider(self.name, self.create_accounts, self._claims.gives_roles)
        return Plugin(
            scheme=JwtScheme if self._header is None else ProxyJwtScheme,
            routes=None if self._offer is None else self._routes,
            external=external,
            trusts_mfa=self._trusts_mfa,
            diagnose=self._issuer.diagnose,
        )

    def _routes(self, flow: SignInFlow) -> list[SignInRoute]:
        scheme = next(each for each in flow.runtime.schemes.all if isinstance(each, JwtScheme))
        return scheme.routes_of(self)

    def _mismatch(self, claims: Claims) -> str | None:
        """Return why unverified claims are not for this provider. None proves nothing."""
        problem = self._issuer.name_problem(claims)
        return problem or audience_problem(claims, self._audience_claim, self._audiences)

    async def _check_token(self, token: str, now: float) -> Accepted:
        """Return who this is. Raise `LoginFailed` for a refusal and `Unavailable` for want of keys."""
        verified = await self._issuer.verify(token, self._audiences, now, self._audience_claim)
        # The same keys sign logout tokens, which say so here (RFC 8725, section 3.11).
        kind = verified.header.get("typ", "jwt")
        if kind.lower().removeprefix("application/") not in ACCESS_TOKEN_TYPES:
            raise TokenRefused(f"the token's type {kind!r:.60} is not that of an access token")
        self._check_purpose(verified.claims)
        expires_at = float(verified.claims["exp"]) + self._issuer.leeway
        return Accepted(self._claims.identity([verified.claims]), expires_at, verified.key)

    def _check_purpose(self, claims: Claims) -> None:
        if isinstance(events := claims.get("events"), dict) and LOGOUT_EVENT in events:
            raise ClaimsRefused("the claim 'events' marks it as a logout token")
        for claim in PURPOSE_CLAIMS:
            for mark in members(claims.get(claim), claim):
                is_other = isinstance(mark, str) and mark.lower() in OTHER_PURPOSES
                if is_other and not self._claims.required.asks_for(claim, mark):
                    raise ClaimsRefused(
                        f"the claim {claim!r} is {mark!r}, so it is no access token: send an access token, "
                        f"or accept this kind with require_claims={{{claim!r}: {mark!r}}}"
                    )


class Seen(NamedTuple):
    provider: BearerJwt
    external: ExternalProvider
    accepted: Accepted
    verified_at: float
    result: AuthResult | None  # Kept only where there is no account that could change.


class Verifier:
    """Tries a token on each of some providers, and remembers which one accepted it."""

    def __init__(self, runtime: Runtime, providers: Sequence[BearerJwt]) -> None:
        self._runtime = runtime
        self._providers = [(each, external) for each in providers if (external := each._impl.external)]
        self._warned_at = -math.inf
        self.seen: SeenTokens[Seen] = SeenTokens()

    def is_addressed_by(self, token: str) -> bool:
        """Return whether the token names a provider's issuer and audience. That proves nothing."""
        claims = _peek(token, 1)
        return any(provider._mismatch(claims) is None for provider, _ in self._providers)

    async def admit(self, token: str) -> AuthResult:
        runtime = self._runtime
        seen, now = self.seen.get(token), runtime.clock()
        if (
            seen is None
            or not seen.verified_at <= now < seen.accepted.expires_at
            or seen.accepted.key not in await seen.provider._issuer.keys.get(now)
        ):
            seen = await self._verify(token, now)
        if seen.result is not None:
            return seen.result
        result = await runtime.authenticator.admit(seen.external, seen.accepted.identity)
        result = result._replace(expires_at=seen.accepted.expires_at)
        if not runtime.sessions.has_accounts and self.seen.get(token) is seen:
            self.seen.put(token, seen._replace(result=result))
        return result

    async def _verify(self, token: str, now: float) -> Seen:
        claims, mismatches = _peek(token, 1), []
        refusals: dict[str, TokenRefused] = {}
        for provider, external in self._providers:
            if mismatch := provider._mismatch(claims):
                mismatches.append(f"for {provider.name!r}, {mismatch}")
                continue
            try:
                seen = Seen(provider, external, await provider._check_token(token, now), now, None)
            except TokenRefused as refusal:
                refusals[provider.name] = refusal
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


class JwtScheme(BearerScheme):
    rank = 20

    def __init__(self, runtime: Runtime, providers: Sequence[BearerJwt]) -> None:
        self._verifier = Verifier(runtime, providers)
        self._offers = {each: each._offer for each in providers if each._offer}
        self._resources = Resources(self._offers.values())

    def routes_of(self, provider: BearerJwt) -> list[SignInRoute]:
        """The first provider with a resource brings the routes of all, as some may be shared."""
        return [each.route() for each in self._resources.all] if provider is next(iter(self._offers)) else []

    def has_form(self, token: str) -> bool:
        return self._verifier.seen.get(token) is not None or looks_like_jwt(token)

    async def authenticate(self, headers: AuthHeaders, address: str | None) -> AuthResult:
        return await self._verifier.admit(headers.only_authorization())

    def expects_programs(self) -> bool:
        return self._resources.asked_for() is not None

    def challenge(self, headers: Headers) -> str:
        url = self._resources.metadata_url()
        return "Bearer" if url is None else f'Bearer resource_metadata="{url}"'

    def security_schemes(self, root_url: str) -> dict[str, Any]:
        return {"AuthzJwt": {"type": "http", "scheme": "bearer", "bearerFormat": "JWT"}}


class ProxyJwtScheme(AuthScheme):
    """A proxy adds the token to every request of someone who has its cookie."""

    rank = 60  # Credentials that the caller chose to send come first.
    is_ambient = is_private = True
    refusal = BearerScheme.refusal
    refusal_challenge = BearerScheme.refusal_challenge

    def __init__(self, runtime: Runtime, providers: Sequence[BearerJwt]) -> None:
        self._verifiers = {
            name: Verifier(runtime, [each for each in providers if each._header == name])
            for name in dict.fromkeys(each._header for each in providers if each._header)
        }
        self.header_names = frozenset(name.encode() for name in self._verifiers)

    def claims(self, headers: AuthHeaders) -> bool:
        return any(name in headers for name in self._verifiers)

    def own_headers_for(self, token: str) -> list[str]:
        return [name for name, verifier in self._verifiers.items() if verifier.is_addressed_by(token)]

    async def authenticate(self, headers: AuthHeaders, address: str | None) -> AuthResult:
        found = [(name, token) for name in self._verifiers for token in headers.getlist(name)]
        # A proxy replaces only its own header, so a second token is the caller's.
        if len(found) > 1:
            raise BadForm(401, f"Send one {' or '.join(self._verifiers)} header.")
        name, token = found[0]
        return await self._verifiers[name].admit(BEARER_PREFIX.sub("", token.strip()))

    def security_schemes(self, root_url: str) -> dict[str, Any]:
        return {
            f"AuthzJwt-{name}": {"type": "apiKey", "in": "header", "name": name} for name in self._verifiers
        }

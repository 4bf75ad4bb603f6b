"""Access tokens that an outside issuer signed."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

from starlette.datastructures import Headers

from ..accounts.account import AuthResult
from ..accounts.external import ExternalProvider
from ..base.arguments import Duration, Names, parse_flag, parse_names
from ..base.errors import ConfigError
from ..web.login.forms import BadForm
from ..web.login.routes import SignInFlow
from ..web.login.schemes import AuthHeaders, AuthScheme, BearerScheme
from ..web.plugins import Plugin, Provider
from ..web.routing.auth_routes import SignInRoute
from ..web.runtime import Runtime
from .jwt.access_tokens import AccessTokens, looks_like_jwt
from .jwt.claims import ClaimReader
from .jwt.required_claims import ClaimValues
from .jwt.resource_metadata import Offer, Resources, parse_resource
from .jwt.verifier import Verifier
from .settings import CaFile, is_safe_url, parse_provider_name, parse_text

BEARER_PREFIX = re.compile("^bearer +", re.IGNORECASE)


def _parse_header(name: str) -> str:
    if not re.fullmatch(r"[\w-]+", parse_text(name, "BearerJwt(header=)"), re.ASCII):
        raise ConfigError("BearerJwt(header=) must be a header's name, as in 'Cf-Access-Jwt-Assertion'.")
    if name.lower() in ("authorization", "cookie"):
        raise ConfigError(
            "BearerJwt(header=) is for a header of a proxy's own. Leave it out to read Authorization."
        )
    return name.lower()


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
    def _tokens(self) -> AccessTokens:
        external = ExternalProvider(self.name, self.create_accounts, self._claims.gives_roles)
        return AccessTokens(external, self._issuer, self._audiences, self._audience_claim, self._claims)

    @property
    def _impl(self) -> Plugin:
        return Plugin(
            scheme=JwtScheme if self._header is None else ProxyJwtScheme,
            routes=None if self._offer is None else self._routes,
            external=self._tokens.external,
            trusts_mfa=self._trusts_mfa,
            diagnose=self._issuer.diagnose,
        )

    def _routes(self, flow: SignInFlow) -> list[SignInRoute]:
        scheme = next(each for each in flow.runtime.schemes.all if isinstance(each, JwtScheme))
        return scheme.routes_of(self)


class JwtScheme(BearerScheme):
    rank = 20

    def __init__(self, runtime: Runtime, providers: Sequence[BearerJwt]) -> None:
        self._verifier = Verifier(runtime, [each._tokens for each in providers])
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
            name: Verifier(runtime, [each._tokens for each in providers if each._header == name])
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

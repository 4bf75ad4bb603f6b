"""Single sign-on through an OpenID Connect provider."""

from collections.abc import Mapping
from functools import partial
from typing import Any, Literal

from starlette.requests import Request
from starlette.responses import Response

from ...accounts.external import ExternalProvider
from ...base.arguments import Duration, Names, parse_flag, parse_names
from ...base.diagnosis import Finding
from ...base.errors import ConfigError
from ...sessions.ticket import Login
from ...web.login.routes import LoginButton, SignInFlow
from ...web.plugins import Plugin, Provider
from ..jwt.claims import ClaimReader
from ..jwt.required_claims import ClaimValues
from ..settings import CaFile, parse_provider_name, parse_text, parse_url
from .diagnosis import diagnose
from .logout import LogoutEndpoints
from .routes import oidc_routes, start_path
from .tied_sign_in import Ties, tied_routes
from .vendors import google_arguments, microsoft_arguments

ClientAuthMethod = Literal["client_secret_basic", "client_secret_post"]

OWN_PARAMETERS = {
    "client_id",
    "code_challenge",
    "code_challenge_method",
    "nonce",
    "redirect_uri",
    "response_type",
    "scope",
    "state",
}


def _read_parameters(parameters: Mapping[str, str] | None) -> dict[str, str]:
    place = "Oidc(authorize_params=)"
    if not isinstance(parameters, Mapping | None):
        raise ConfigError(f"{place} must be a mapping, as in {{'prompt': 'login'}}.")
    result = {
        parse_text(key, f"Each key of {place}"): parse_text(value, f"{place}[{key!r}]")
        for key, value in (parameters or {}).items()
    }
    if taken := sorted(OWN_PARAMETERS & result.keys()):
        raise ConfigError(f"{place} holds {taken[0]!r}, which Oidc sets itself. Remove it.")
    if result.get("response_mode", "query") not in ("query", "form_post"):
        raise ConfigError(f"{place}['response_mode'] must be 'query' or 'form_post'.")
    return result


class Oidc(Provider):
    """Adds a button to the login page, and the routes `/login/{name}` and `/login/{name}/callback`.

    It uses the code flow with PKCE, state and nonce. `client_secret=None` is for a public client.
    No roles come from the provider until `roles_claim` names a claim; `role_map` then picks and renames them.
    `data_claims` are copied to `user.data`. With `userinfo`, the UserInfo endpoint adds to the claims.
    `require_claims` maps claims to the value, or any of the values, that each must have.
    `logout` passes a sign-out on to the provider, and accepts the provider's at `/login/{name}/logout`.
    `reauthenticate` makes a guard's `fresh=` go by when the person last signed in at the provider.
    `trust_mfa` counts a sign-in whose `amr` holds "mfa" as two factors.
    """

    # What is peculiar to one vendor, and so is no argument.
    _issuer_aliases: tuple[str, ...] = ()
    _trusts_email = True
    _has_many_tenants = False

    def __init__(
        self,
        name: str,
        *,
        issuer: str,
        client_id: str,
        client_secret: str | None,
        label: str | None = None,
        scopes: Names = ("profile", "email"),
        name_claim: str | None = None,
        roles_claim: str | None = None,
        role_map: Mapping[str, Names] | None = None,
        data_claims: Names = (),
        require_claims: Mapping[str, ClaimValues] | None = None,
        userinfo: bool = False,
        create_accounts: bool = False,
        redirect_uri: str | None = None,
        authorize_params: Mapping[str, str] | None = None,
        client_auth: ClientAuthMethod | None = None,
        algorithms: Names = ("RS256", "ES256"),
        leeway: Duration = 30,
        timeout: Duration = 5,
        ca_file: CaFile = None,
        subject_claim: str = "sub",
        discovery_url: str | None = None,
        allow_http: bool = False,
        trust_mfa: bool = False,
        logout: bool = False,
        reauthenticate: bool = False,
    ) -> None:
        # These load Authlib, joserfc and httpx2, which most apps never need.
        from ..jwt.issuer import Issuer
        from .code_flow import CodeFlow

        self.name = parse_provider_name(name, "Oidc")
        self.label = f"Sign in with {name}" if label is None else parse_text(label, "Oidc(label=)")
        self.create_accounts = parse_flag(create_accounts, "Oidc(create_accounts=)")
        self._trusts_mfa = parse_flag(trust_mfa, "Oidc(trust_mfa=)")
        self._ties = Ties(
            parse_flag(logout, "Oidc(logout=)"), parse_flag(reauthenticate, "Oidc(reauthenticate=)")
        )
        redirect_uri = None if redirect_uri is None else parse_url(redirect_uri, "Oidc(redirect_uri=)")
        if client_auth not in (None, "client_secret_basic", "client_secret_post"):
            raise ConfigError("Oidc(client_auth=) must be 'client_secret_basic' or 'client_secret_post'.")
        words = " ".join(parse_names(scopes, "Oidc(scopes=)", allow_empty=True)).split()
        claims = ClaimReader(
            "Oidc",
            name_claim=name_claim,
            roles_claim=roles_claim,
            role_map=role_map,
            data_claims=data_claims,
            require_claims=require_claims,
            subject_claim=subject_claim,
            trust_email=self._trusts_email,
            trust_mfa=self._trusts_mfa,
        )
        self._flow = CodeFlow(
            Issuer(
                "Oidc",
                issuer,
                algorithms=algorithms,
                leeway=leeway,
                timeout=timeout,
                ca_file=ca_file,
                discovery_url=discovery_url,
                allow_http=allow_http,
                aliases=self._issuer_aliases,
            ),
            claims=claims,
            redirect_uri=redirect_uri,
            client_id=parse_text(client_id, "Oidc(client_id=)"),
            client_secret=None
            if client_secret is None
            else parse_text(client_secret, "Oidc(client_secret=)"),
            client_auth=client_auth,
            scope=" ".join(dict.fromkeys(["openid", *words])),
            parameters=_read_parameters(authorize_params),
            userinfo=parse_flag(userinfo, "Oidc(userinfo=)"),
            has_many_tenants=self._has_many_tenants,
        )

    @staticmethod
    def google(*, client_id: str, client_secret: str, domain: Names | None = None, **options: Any) -> "Oidc":
        """Sign in with Google. `domain` admits only the accounts of those Workspace domains.

        `options` are any other arguments of `Oidc`. The name is "google".
        """
        return _Google(client_id=client_id, client_secret=client_secret, **google_arguments(domain, options))

    @staticmethod
    def microsoft(*, client_id: str, client_secret: str | None, tenant: Names, **options: Any) -> "Oidc":
        """Sign in with Microsoft Entra ID.

        `tenant` is a tenant's id or domain, a list of ids, "organizations", "consumers" or "common".
        `options` are any other arguments of `Oidc`. The name is "microsoft".
        """
        arguments, has_many_tenants = microsoft_arguments(tenant, options)
        kind = _MicrosoftTenants if has_many_tenants else _Microsoft
        return kind(client_id=client_id, client_secret=client_secret, **arguments)

    def __repr__(self) -> str:
        return f"Oidc({self.name!r}, issuer={self._flow.issuer.url!r})"

    @property
    def _impl(self) -> Plugin:
        external = ExternalProvider(self.name, self.create_accounts, self._flow.claims.gives_roles)
        ties, path = self._ties, start_path(self.name)
        return Plugin(
            routes=partial(tied_routes, external, self._flow, ties)
            if ties.logout or ties.reauthenticate
            else partial(oidc_routes, external, self._flow),
            button=LoginButton(self.label, path),
            external=external,
            trusts_mfa=self._trusts_mfa,
            after_sign_out={self.name: self._send_on} if ties.logout else {},
            reauthentication_paths={self.name: path} if ties.reauthenticate else {},
            diagnose=self._diagnose,
        )

    async def _send_on(
        self, flow: SignInFlow, request: Request, login: Login | None, return_to: str
    ) -> Response | None:
        return await LogoutEndpoints(self.name, self._flow, flow).send_on(request, login, return_to)

    async def _diagnose(self) -> list[Finding]:
        return await diagnose(self.name, self._flow, self._ties)


class _Google(Oidc):
    _issuer_aliases = ("accounts.google.com",)


class _Microsoft(Oidc):
    # A tenant's administrator can give anyone any address.
    _trusts_email = False


class _MicrosoftTenants(_Microsoft):
    _has_many_tenants = True

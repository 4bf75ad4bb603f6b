"""Sign-in through a provider that speaks OAuth 2 without OpenID Connect."""

from dataclasses import replace
from functools import partial
from typing import Self
from urllib.parse import parse_qs, urlsplit

from ...accounts.external import ExternalProvider
from ...base.arguments import Duration, Names, parse_flag, parse_names, parse_seconds
from ...base.errors import ConfigError
from ...web.login.routes import LoginButton
from ...web.plugins import Plugin, Provider
from ..oidc.provider import OWN_PARAMETERS as OIDC_PARAMETERS
from ..oidc.routes import oidc_routes, start_path
from ..settings import CaFile, parse_provider_name, parse_text, parse_url, read_ca_file
from .identify import Identify, ask_app, parse_identify

OWN_PARAMETERS = OIDC_PARAMETERS - {"nonce"}


def _parse_endpoint(url: str, place: str) -> str:
    asked = parse_qs(urlsplit(parse_url(url, place)).query, keep_blank_values=True)
    # A secret in either URL would reach the browser or the log.
    if taken := sorted(asked.keys() & {*OWN_PARAMETERS, "client_secret"}):
        raise ConfigError(f"{place} holds the parameter {taken[0]!r}, which OAuth sets itself. Remove it.")
    return url


class OAuth(Provider):
    """Adds a button to the login page, and the routes `/login/{name}` and `/login/{name}/callback`.

    It uses the code flow with PKCE and state. `client_secret=None` is for a public client.
    `identify`, sync or async, is given the provider's token response as a dict, and finds out whose it is.
    It returns a `User` with the provider's permanent id for them, a dict or tuple of the same fields,
    the id alone, or None to refuse them.
    """

    def __init__(
        self,
        name: str,
        *,
        authorize_url: str,
        token_url: str,
        client_id: str,
        client_secret: str | None,
        identify: Identify,
        label: str | None = None,
        scopes: Names = (),
        create_accounts: bool = False,
        redirect_uri: str | None = None,
        timeout: Duration = 5,
        ca_file: CaFile = None,
    ) -> None:
        # These load Authlib and httpx2, which most apps never need.
        from ..jwt.remote_json import JsonClient
        from .code_flow import OAuthFlow

        self.name = parse_provider_name(name, "OAuth")
        self.label = f"Sign in with {name}" if label is None else parse_text(label, "OAuth(label=)")
        self.create_accounts = parse_flag(create_accounts, "OAuth(create_accounts=)")
        seconds = parse_seconds(timeout, "OAuth(timeout=)")
        self._gives_roles = True
        self._flow = OAuthFlow(
            JsonClient(read_ca_file(ca_file, "OAuth(ca_file=)"), seconds),
            authorize_url=_parse_endpoint(authorize_url, "OAuth(authorize_url=)"),
            token_url=_parse_endpoint(token_url, "OAuth(token_url=)"),
            redirect_uri=None if redirect_uri is None else parse_url(redirect_uri, "OAuth(redirect_uri=)"),
            client_id=parse_text(client_id, "OAuth(client_id=)"),
            client_secret=None
            if client_secret is None
            else parse_text(client_secret, "OAuth(client_secret=)"),
            scope=" ".join(parse_names(scopes, "OAuth(scopes=)", allow_empty=True)),
            identify=partial(ask_app, parse_identify(identify), seconds),
        )

    @classmethod
    def github(
        cls,
        *,
        client_id: str,
        client_secret: str,
        base_url: str | None = None,
        name: str = "github",
        label: str = "Sign in with GitHub",
        scopes: Names = ("user:email",),
        create_accounts: bool = False,
        redirect_uri: str | None = None,
        timeout: Duration = 5,
        ca_file: CaFile = None,
    ) -> Self:
        """Sign in at github.com, or at the GitHub Enterprise under `base_url`.

        People are known by their numeric id. A verified address, if they have one, is `user.data["email"]`.
        """
        from .github import ask_github, site_and_api

        site, api = site_and_api(base_url)
        provider = cls(
            name,
            authorize_url=f"{site}/login/oauth/authorize",
            token_url=f"{site}/login/oauth/access_token",
            client_id=client_id,
            client_secret=parse_text(client_secret, "OAuth.github(client_secret=)"),
            identify=lambda tokens: None,  # Replaced below, once there is an HTTP client to share.
            label=label,
            scopes=scopes,
            create_accounts=create_accounts,
            redirect_uri=redirect_uri,
            timeout=timeout,
            ca_file=ca_file,
        )
        flow = provider._flow
        provider._flow = replace(flow, identify=partial(ask_github, flow.http, api), tries_basic=False)
        provider._gives_roles = False
        return provider

    def __repr__(self) -> str:
        return f"OAuth({self.name!r}, authorize_url={self._flow.authorize_url!r})"

    @property
    def _impl(self) -> Plugin:
        external = ExternalProvider(self.name, self.create_accounts, self._gives_roles)
        return Plugin(
            routes=partial(oidc_routes, external, self._flow, kind="oauth"),
            button=LoginButton(self.label, start_path(self.name)),
            external=external,
            diagnose=self._flow.diagnose,
        )

"""HTTP Basic authentication (RFC 7617)."""

import base64
from typing import Any

from starlette.datastructures import Headers

from ..accounts.account import AuthResult
from ..web.login.forms import BadForm, check_lengths
from ..web.login.schemes import AuthHeaders, AuthScheme, header_text
from ..web.plugins import Plugin, Provider
from ..web.runtime import Runtime


class BasicAuth(Provider):
    """Accepts `Authorization: Basic` on any URL. It starts no login and sets no cookie."""

    @property
    def _impl(self) -> Plugin:
        return Plugin(scheme=BasicScheme, needs_passwords=True)


class BasicScheme(AuthScheme):
    rank = 30
    is_ambient = takes_password = True

    def __init__(self, runtime: Runtime, providers: object) -> None:
        self._authenticator = runtime.authenticator

    def claims(self, headers: AuthHeaders) -> bool:
        return bool(headers.authorizations("basic"))

    async def authenticate(self, headers: AuthHeaders, address: str | None) -> AuthResult:
        encoded = headers.only_authorization()
        try:
            name, password = header_text(base64.b64decode(encoded, validate=True)).split(":", 1)
        except ValueError:
            raise BadForm(401, "Basic credentials must be the base64 of name:password.") from None
        check_lengths(name, password)
        result = await self._authenticator.check_repeated_password(name, password, address)
        return result._replace(source="basic")

    def challenge(self, headers: Headers) -> str | None:
        # A page's own script would be interrupted by the browser's password dialog.
        is_script = "x-requested-with" in headers or headers.get("sec-fetch-mode", "navigate") != "navigate"
        return None if is_script else 'Basic realm="Sign in", charset="UTF-8"'

    def security_schemes(self, root_url: str) -> dict[str, Any]:
        return {"AuthzBasic": {"type": "http", "scheme": "basic"}}

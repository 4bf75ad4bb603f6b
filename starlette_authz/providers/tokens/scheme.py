"""Our tokens in the `Authorization` header, at `POST /logout`, and in the hands of the app."""

from collections.abc import Mapping, Sequence
from typing import Any, cast

from ...accounts.account import AuthResult
from ...base.errors import ConfigError, LoginFailed
from ...sessions.families import TokenFamilies
from ...sessions.manager import Restored
from ...sessions.store import SessionStore
from ...web.login.schemes import AuthHeaders
from ...web.login.tokens import OwnTokenScheme, issue_token
from ...web.request_state import RequestState
from ...web.runtime import Runtime
from .settings import REFRESH_PREFIX, TOKEN_PREFIX, TokenSettings, value_of


class TokenScheme(OwnTokenScheme):
    rank = 10
    signs_out = True

    def __init__(self, runtime: Runtime, settings: Sequence[TokenSettings]) -> None:
        self._runtime = runtime
        self._settings = settings
        self.families: TokenFamilies | None = None
        if any(each.refresh_for for each in settings):
            if runtime.store is None:
                raise ConfigError(
                    "BearerTokens(refresh_for=) needs a store, to know which tokens have been used. Pass "
                    "Auth(store=RedisStore(...)) or SqlStore(...), or MemoryStore() for one process."
                )
            store = cast(SessionStore, runtime.store)
            self.families = TokenFamilies(runtime.sessions, store, runtime.keyring, runtime.audit)

    def has_form(self, token: str) -> bool:
        return token.startswith(TOKEN_PREFIX)

    async def authenticate(self, headers: AuthHeaders, address: str | None) -> Restored:
        restored = await self.restore(headers.only_authorization(), address)
        if restored is None:
            raise LoginFailed("wrong_password")
        return restored

    async def restore(self, token: object, address: str | None) -> Restored | None:
        sessions, now = self._runtime.sessions, self._runtime.clock()
        values = [value_of(token, TOKEN_PREFIX)]
        return await sessions.restore(values, "token", now=now, address=address, active=False)

    async def issue(self, result: AuthResult, state: RequestState | None) -> str:
        return TOKEN_PREFIX + await issue_token(self._runtime, state, result, self._settings[0].lifetime)

    def may_sign_out(self, headers: AuthHeaders) -> bool:
        return self._family_in(headers) is not None

    async def sign_out(self, headers: AuthHeaders, fields: Mapping[str, Any]) -> None:
        if self.families is None:
            return
        posted = self.families.key_of_refresh_token(value_of(fields.get("refresh_token"), REFRESH_PREFIX))
        for key in filter(None, {self._family_in(headers), posted}):
            await self.families.sign_out(key, max(each.lifetime for each in self._settings))

    def _family_in(self, headers: AuthHeaders) -> str | None:
        tokens = headers.authorizations("bearer")
        if self.families is None or not tokens:
            return None
        return self.families.key_of_access_token(value_of(tokens[0], TOKEN_PREFIX))

    def security_schemes(self, root_url: str) -> dict[str, Any]:
        for settings in self._settings:
            if settings.path is not None:
                url = root_url + settings.path
                flow = {
                    "tokenUrl": url,
                    **({"refreshUrl": url} if settings.refresh_for else {}),
                    "scopes": {},
                }
                return {"AuthzPassword": {"type": "oauth2", "flows": {"password": flow}}}
        return {"AuthzToken": {"type": "http", "scheme": "bearer"}}

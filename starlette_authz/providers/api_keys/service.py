"""Making, listing and revoking the keys of one `Auth`."""

from collections.abc import Mapping
from dataclasses import replace

from ...accounts.account import AccountError, ask_store, unknown_user
from ...accounts.api_keys import MAX_YEARS, ApiKey, ApiKeyService, KeyRow, KeyTable
from ...accounts.names import MAX_NAME_LENGTH, is_plain_text
from ...base.arguments import Duration, Names, parse_seconds
from ...base.context import current_caller
from ...base.errors import AuthzError, ConfigError
from ...policy.urls.rule_index import RuleIndex
from ...policy.urls.rules import Rules
from ...sessions.ticket import Login
from ...web.key_grant import KeyScopes, refuse_keys
from ...web.login.pipeline import Purpose
from ...web.login.standing import refuse_lost_login
from ...web.request_state import RequestState
from ...web.runtime import Runtime
from .scopes import choose_scopes
from .secret import ID_FORM, digest_of, new_secret
from .verifier import Verifier

MAX_KEY_NAME_LENGTH = 100
MAX_KEYS_PER_USER = 1000


class KeyManager(ApiKeyService):
    def __init__(self, runtime: Runtime, table: KeyTable, scopes: Mapping[str, Rules]) -> None:
        self._runtime = runtime
        self._table = table
        self.scopes = KeyScopes({name: RuleIndex(rules, runtime.roles) for name, rules in scopes.items()})
        self.verifier = Verifier(runtime, table, self.scopes)

    async def create(
        self, user_id: str, name: str, scopes: Names | None, expires_in: Duration | None
    ) -> ApiKey:
        _refuse_a_keys_request("make a key")
        if not is_plain_text(name, MAX_KEY_NAME_LENGTH) or not name.strip():
            limit = f"1 to {MAX_KEY_NAME_LENGTH} characters, with no control character"
            raise AccountError("bad_name", f"A key's name is text of {limit}.")
        chosen, now = choose_scopes(scopes, self.scopes), self._runtime.clock()
        expires_at = None if expires_in is None else now + _parse_lifetime(expires_in)
        can_be_kept = is_plain_text(user_id, MAX_NAME_LENGTH)
        account = await ask_store(self._runtime.accounts.users.by_id, user_id) if can_be_kept else None
        if account is None or account.user.id != user_id:
            raise unknown_user(user_id)
        feed = self.verifier.feed
        await feed.poller.catch_up()
        key_id, secret = new_secret(feed.latest.tag_key)
        key = ApiKey(key_id, user_id, name.strip(), chosen, now, expires_at)
        if not await self._table.add(KeyRow(key, digest_of(secret)), limit=MAX_KEYS_PER_USER):
            raise AccountError(
                "too_many_keys", f"A user can have {MAX_KEYS_PER_USER} keys. Revoke one first."
            )
        self._record("create_api_key", key, scopes=list(chosen))
        try:
            # A reset may have come too early to revoke this key with the others.
            await refuse_lost_login(self._runtime, user_id)
        except AuthzError:
            await self.revoke(key_id, user_id)
            raise
        return replace(key, secret=secret)

    async def keys_of(self, user_id: str) -> list[ApiKey]:
        # Copied first, since a use that is written during the query leaves this dict.
        uses = dict(self.verifier.last_use.unwritten)
        keys = await self._table.keys_of(user_id)
        return [replace(key, last_used_at=uses.get(key.id, key.last_used_at)) for key in keys]

    async def revoke(self, key_id: str, user_id: str | None) -> bool:
        if not isinstance(key_id, str):
            raise ConfigError(f"auth.revoke_api_key() takes a key's id, not a {type(key_id).__name__}.")
        return bool(ID_FORM.fullmatch(key_id)) and await self._revoked(
            await self._table.remove(key_id, user_id)
        )

    async def revoke_all(self, user_id: str) -> bool:
        return await self._revoked(await self._table.remove_all(user_id))

    async def on_reset(self, user_id: str) -> None:
        await self.revoke_all(user_id)

    async def on_change(self, user_id: str) -> None:
        if await self._table.announce_change(user_id):
            await self.verifier.feed.catch_up()

    async def aclose(self) -> None:
        await self.verifier.last_use.aclose()
        await self.verifier.feed.poller.aclose()

    async def _revoked(self, keys: list[ApiKey]) -> bool:
        for key in keys:
            self._record("revoke_api_key", key)
        if keys:
            await self.verifier.feed.catch_up()
        return bool(keys)

    def _record(self, operation: str, key: ApiKey, **details: object) -> None:
        record = self._runtime.audit.record
        record("account_changed", key.user_id, operation=operation, key_id=key.id, name=key.name, **details)


async def start_no_login(login: Login, purpose: Purpose) -> None:
    """A login step. A cookie or token would have no scopes, and would outlive the key."""
    if purpose != "request":
        _refuse_a_keys_request("start a login")


def _refuse_a_keys_request(what: str) -> None:
    if isinstance(state := current_caller.get(), RequestState):
        refuse_keys(state.scope, what)


def _parse_lifetime(expires_in: Duration) -> float:
    seconds = parse_seconds(expires_in, "auth.create_api_key(expires_in=)")
    if seconds > MAX_YEARS * 366 * 86400:
        raise ConfigError(f"auth.create_api_key(expires_in=) must be at most {MAX_YEARS} years, or None.")
    return seconds

"""Making, seeing and revoking one's own API keys."""

from collections.abc import Iterator
from functools import partial
from typing import Any

from starlette.responses import Response

from ...accounts.account import Account, AccountError
from ...accounts.api_keys import MAX_DAYS, ApiKey, ApiKeyService
from ...web.account.notices import Notices
from ...web.account.owner import PROOF, confirm_owner
from ...web.account.sections import Section, add_section
from ...web.key_grant import KeyScopes
from ...web.operations.models import Field, Model
from ...web.operations.operation import Answer, Call, Operation
from ...web.operations.refusal import Refusal, bad_field
from ...web.runtime import Runtime
from .page import AccountPage

KEY = Model(
    "ApiKeyDetails",
    {
        "id": Field(),
        "name": Field(),
        "scopes": Field(many=True),
        "created_at": Field(float),
        "expires_at": Field(float, required=False),
        "last_used_at": Field(float, required=False),
    },
)
KEYS = Model("ApiKeys", {"keys": Field(KEY, many=True), "scopes": Field(many=True)})
NEW_KEY = Model("NewApiKey", {**KEY.fields, "secret": Field()})
TO_CREATE = Model(
    "ApiKeyToCreate",
    {
        "name": Field(),
        "scopes": Field(many=True, required=False),
        "days": Field(int, required=False),
        **PROOF,
    },
)
TO_REVOKE = Model("ApiKeyToRevoke", {"id": Field()})
_FIELD_AT_FAULT = {"bad_name": "name", "bad_scope": "scopes"}


class KeysSection:
    def __init__(self, runtime: Runtime, notices: Notices, keys: ApiKeyService) -> None:
        self._runtime = runtime
        self._notices = notices
        self._keys = keys
        add_section(runtime, Section("keys", 60, self._read))

    def routes(self, page: AccountPage) -> Iterator[Operation]:
        yield page.view("/api-keys", "list_api_keys", "List the account's API keys", KEYS, self._read)
        yield page.change(
            "/api-keys/create",
            "create_api_key",
            "Make an API key, whose secret is shown this once",
            partial(self._create, page),
            takes=TO_CREATE,
            answers={201: NEW_KEY},
            alone="keys",
        )
        revoke = partial(self._revoke, page)
        yield page.change("/api-keys/revoke", "revoke_api_key", "End an API key", revoke, takes=TO_REVOKE)

    async def _read(self, call: Call, account: Account) -> dict[str, Any]:
        return {
            "keys": [_describe(key) for key in await self._keys.keys_of(account.user.id)],
            "scopes": list(self._runtime.services.find(KeyScopes) or ()),
        }

    async def _create(self, page: AccountPage, call: Call) -> Answer | Response:
        values, days = call.values, call.values["days"]
        if days is not None and not 1 <= days <= MAX_DAYS:
            raise bad_field("days", f"A key lasts 1 to {MAX_DAYS:,} days. Leave this out for no end.")
        account = await confirm_owner(call)
        try:
            key = await self._keys.create(
                account.user.id, values["name"], values["scopes"], days and days * 86400
            )
        except AccountError as error:
            field = _FIELD_AT_FAULT.get(error.reason)
            raise Refusal(422 if field else 409, error.reason, str(error), field=field) from None
        await self._notices.send(account, "key_created", key_name=key.name)
        body = {**_describe(key), "secret": key.secret}
        if call.wants_json:
            return Answer(201, body)
        return page.flow.render(call, "authz/account/new_key.html", key=body, account_url=page.url(call))

    async def _revoke(self, page: AccountPage, call: Call) -> Answer:
        if not await self._keys.revoke(call.values["id"], call.state.user.id):
            raise Refusal(404, "not_found", "That key has been revoked already, or is not yours.")
        return page.done(call, "key")


def _describe(key: ApiKey) -> dict[str, Any]:
    return {name: getattr(key, name) for name in KEY.fields}

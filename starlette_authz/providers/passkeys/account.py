"""Adding, naming and removing one's own passkeys."""

import hmac
from functools import partial
from typing import Any

from starlette.responses import Response

from ...accounts.account import Account
from ...accounts.factors import PASSKEY, new_recovery_codes
from ...accounts.names import is_plain_text
from ...accounts.passkeys import Passkey, PasskeyTaken
from ...base.text import encode_text
from ...stores.sql.passkeys import SqlPasskeys
from ...web.account.factors import (
    CODES,
    go_on_with_factor,
    need_two_factors,
    removing_factor,
    second_factor_first,
    show_codes,
    show_section,
)
from ...web.account.notices import Notices
from ...web.account.owner import PROOF, confirm_owner, own_account
from ...web.account.sections import Section, add_section
from ...web.login.routes import SignInFlow
from ...web.operations.models import Field, Model
from ...web.operations.operation import Answer, Call, Operation
from ...web.operations.refusal import Refusal, bad_field
from ...web.routing.auth_routes import RouteExemption
from ...web.runtime import Runtime
from .ceremonies import Ceremonies
from .challenges import BadPasskey
from .sign_in import NEXT, refusal_of

PATH = "/account/passkeys"
MAX_PASSKEYS = 50  # Browsers refuse to exclude or allow more than 64.
MAX_NAME_LENGTH = 100

_ID, _NAME = Field(max_length=1364), Field(required=False, max_length=MAX_NAME_LENGTH)
_DETAILS = Model(
    "PasskeyDetails",
    {"id": _ID, "name": Field(), "created_at": Field(float), "last_used_at": Field(float, required=False)},
)
_LIST = Model("Passkeys", {"passkeys": Field(_DETAILS, many=True)})
_OPTIONS = Model(
    "PasskeyCreationOptions",
    {
        **dict.fromkeys(("rp", "user", "authenticatorSelection"), Field(dict)),
        **dict.fromkeys(("pubKeyCredParams", "excludeCredentials"), Field(dict, many=True)),
        **dict.fromkeys(("challenge", "attestation"), Field()),
        "timeout": Field(int),
    },
)
_TO_BEGIN = Model("PasskeyToBegin", {"name": _NAME, **PROOF})
_TO_ADD = Model("PasskeyToAdd", {"credential": Field(dict), "name": _NAME, "next": NEXT})
_ADDED = Model("PasskeyAdded", {"passkey": Field(_DETAILS), **CODES.fields})
_TO_RENAME = Model("PasskeyToRename", {"id": _ID, "name": Field(max_length=MAX_NAME_LENGTH), "next": NEXT})
_TO_REMOVE = Model("PasskeyToRemove", {"id": _ID, "next": NEXT, **PROOF})
_NOT_FOUND = "That passkey has been removed already, or is not yours."


class AccountRoutes:
    def __init__(self, runtime: Runtime, table: SqlPasskeys, ceremonies: Ceremonies) -> None:
        self._runtime = runtime
        self._table = table
        self._ceremonies = ceremonies
        self._notices = Notices(runtime, "Passkeys")
        add_section(runtime, Section("passkeys", 32, self._show))

    def routes(self, flow: SignInFlow) -> list[Operation]:
        page = partial(show_section, flow, "passkeys", PATH)
        operation = partial(Operation, tag="account", exemption=RouteExemption.ACCOUNT)
        change = partial(operation, page=page, page_on_get=True, answers={204: None})
        return [
            operation(
                path=PATH,
                method="GET",
                name="list_passkeys",
                summary="List the account's passkeys",
                answers={200: _LIST},
                handle=self._list,
                page=page,
            ),
            operation(
                path=f"{PATH}/add/options",
                name="add_passkey_options",
                summary="Get the options with which a browser makes a passkey",
                takes=_TO_BEGIN,
                needs_body=False,
                answers={200: _OPTIONS},
                handle=self._begin,
            ),
            change(
                path=f"{PATH}/add",
                name="add_passkey",
                summary="Add a passkey. The account's first factor comes with recovery codes",
                takes=_TO_ADD,
                answers={200: _ADDED},
                handle=partial(self._add, flow),
            ),
            change(
                path=f"{PATH}/rename",
                name="rename_passkey",
                summary="Rename a passkey",
                takes=_TO_RENAME,
                handle=partial(self._rename, flow),
            ),
            change(
                path=f"{PATH}/remove",
                name="remove_passkey",
                summary="Remove a passkey, and end the other logins",
                takes=_TO_REMOVE,
                handle=partial(self._remove, flow),
            ),
        ]

    async def _list(self, call: Call) -> Answer:
        if not call.wants_json:
            return Answer(200)
        passkeys = await self._table.of_user((await own_account(call.state)).user.id)
        return Answer(200, {"passkeys": [_describe(each) for each in passkeys]})

    async def _show(self, call: Call, account: Account) -> object:
        return {
            "return_param": self._runtime.return_param,
            "passkeys": [_describe(each) for each in await self._table.of_user(account.user.id)],
            "has_password": self._runtime.accounts.has_password(account),
            "providers": await self._runtime.accounts.outside_only(account),
        }

    async def _begin(self, call: Call) -> Answer:
        """Whatever can be refused is refused here, before a device keeps a passkey that we do not."""
        _name_in(call, "Passkey")
        await need_two_factors(call.state)
        account = await confirm_owner(call)
        others = await self._table.of_user(account.user.id)
        _need_room(others)
        purpose, handle = _purpose(call, account), self._handle_of(account)
        return Answer(200, self._ceremonies.creation_options(purpose, account.user, handle, others))

    def _handle_of(self, account: Account) -> bytes:
        """Always the same, so that a device replaces a passkey that was removed here.

        It is keyed, since a device gives it to whoever holds that device, and a user's id may be an address.
        """
        key = self._runtime.keyring.derive("passkey-handle")[0]
        return hmac.digest(key, encode_text(f"{self._runtime.public_url} {account.user.id}"), "sha256")

    async def _add(self, flow: SignInFlow, call: Call) -> Answer | Response:
        state = call.state
        account = await own_account(state)
        user_id = account.user.id
        name = _name_in(call, _unused_name(await self._table.of_user(user_id)))

        def check(others: list[Passkey], methods: tuple[str, ...]) -> None:
            # The account may have gained a factor since the options were given.
            if methods and not (state.login and state.login.has_two_factors):
                raise second_factor_first(methods)
            _need_room(others)

        codes, digests = new_recovery_codes(user_id)
        try:
            passkey = await self._ceremonies.register(
                call.values["credential"],
                _purpose(call, account),
                user_id=user_id,
                name=name,
                now=self._runtime.clock(),
            )
            is_first = await self._table.add(passkey, digests, check)
        except BadPasskey as bad:
            raise refusal_of(bad.reason) from None
        except PasskeyTaken:
            raise Refusal(409, "passkey_taken", "That passkey has been added already.") from None
        take_back = partial(self._table.remove, user_id, passkey.id, lambda passkeys: None)
        await go_on_with_factor(state, PASSKEY, take_back, ends_others=is_first)
        self._runtime.audit.record("factor_added", user_id, method=PASSKEY, name=name)
        await self._notices.send(account, "passkey_added", passkey_name=name)
        shown = show_codes(flow, call, codes if is_first else [])
        if isinstance(shown, Response):
            return shown
        return shown._replace(body={"passkey": _describe(passkey), **(shown.body or {})})

    async def _rename(self, flow: SignInFlow, call: Call) -> Answer:
        name = _name_in(call, "")
        await need_two_factors(call.state)
        user_id = (await own_account(call.state)).user.id
        if not await self._table.rename(user_id, call.values["id"], name):
            raise Refusal(404, "not_found", _NOT_FOUND)
        self._runtime.audit.record("passkey_renamed", user_id, name=name)
        return Answer(location=flow.return_url(call.request, call.sent))

    async def _remove(self, flow: SignInFlow, call: Call) -> Answer:
        state, passkey_id, accounts = call.state, call.values["id"], self._runtime.accounts
        await need_two_factors(state)
        account = await confirm_owner(call)
        user_id = account.user.id
        has_mailed_sign_in = account.email and "authz_email_login" in state.auth_routes.ours.values()
        may_be_last = (
            has_mailed_sign_in or accounts.has_password(account) or await accounts.outside_only(account)
        )

        def check(passkeys: list[Passkey]) -> None:
            if all(each.id != passkey_id for each in passkeys):
                raise Refusal(404, "not_found", _NOT_FOUND)
            if len(passkeys) == 1 and not may_be_last:
                detail = "This is the only way to sign in to your account, so it cannot be removed."
                raise Refusal(409, "last_way_in", detail)

        check(await self._table.of_user(user_id))  # A refusal must end no login.
        async with removing_factor(state, account):
            if (removed := await self._table.remove(user_id, passkey_id, check)) is None:
                raise Refusal(404, "not_found", _NOT_FOUND)
            self._runtime.audit.record("factor_removed", user_id, method=PASSKEY, name=removed.name)
        await self._notices.send(account, "passkey_removed", passkey_name=removed.name)
        return Answer(location=flow.return_url(call.request, call.sent))


def _purpose(call: Call, account: Account) -> str:
    """The challenge stands for the proof that `_begin` asked for, so it is good in that login alone."""
    assert call.state.login is not None
    return f"adding in login {call.state.login.id} of {account.user.id}"


def _name_in(call: Call, default: str) -> str:
    name = (call.values["name"] or "").strip() or default
    if not is_plain_text(name, MAX_NAME_LENGTH):
        raise bad_field("name", f"A name has 1 to {MAX_NAME_LENGTH} characters, and no control character.")
    return name


def _unused_name(passkeys: list[Passkey]) -> str:
    name, number = "Passkey", 1
    while any(each.name == name for each in passkeys):
        number += 1
        name = f"Passkey {number}"
    return name


def _need_room(passkeys: list[Passkey]) -> None:
    if len(passkeys) >= MAX_PASSKEYS:
        raise Refusal(409, "too_many_passkeys", f"An account can have {MAX_PASSKEYS} passkeys. Remove one.")


def _describe(passkey: Passkey) -> dict[str, Any]:
    return {name: getattr(passkey, name) for name in _DETAILS.fields}

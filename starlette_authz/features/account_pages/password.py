"""Changing one's own password."""

from collections.abc import Iterator
from functools import partial

from ...accounts.account import Account, AccountError
from ...accounts.passwords.hashing import MAX_PASSWORD_LENGTH
from ...web.account.notices import Notices
from ...web.account.owner import PROOF, confirm_owner, is_recent
from ...web.account.sections import Section, add_section
from ...web.login.passwords import replace_own_password
from ...web.operations.models import Field, Model
from ...web.operations.operation import Answer, Call, Operation
from ...web.operations.refusal import Refusal, bad_field
from ...web.runtime import Runtime
from .page import AccountPage

CHANGE = Model(
    "PasswordChange", {**PROOF, "password": Field(max_length=MAX_PASSWORD_LENGTH, allows_nul=True)}
)
OUTSIDE_ONLY = "This account signs in through a provider, so it cannot have a password here."


class PasswordSection:
    def __init__(self, runtime: Runtime, notices: Notices) -> None:
        self._runtime = runtime
        self._notices = notices
        add_section(runtime, Section("password", 10, self._read))

    def routes(self, page: AccountPage) -> Iterator[Operation]:
        summary, handle = "Change the password, and end the other logins", partial(self._change, page)
        yield page.change("/password", "change_password", summary, handle, takes=CHANGE, alone="password")

    async def _read(self, call: Call, account: Account) -> object:
        login, is_set = call.state.login, self._runtime.accounts.has_password(account)
        # Someone who has just signed in another way may have done so because they forgot it.
        may_not_know = login is not None and login.source != "password" and is_recent(call.state)
        return {
            "is_set": is_set,
            "asks_current": is_set and not may_not_know,
            "outside_only": bool(await self._runtime.accounts.outside_only(account)),
        }

    async def _change(self, page: AccountPage, call: Call) -> Answer:
        account = await confirm_owner(call)
        if await self._runtime.accounts.outside_only(account):
            raise Refusal(403, "provider_account", OUTSIDE_ONLY)
        try:
            async with self._notices.telling(account, "password_changed"):
                await replace_own_password(call.state, account, call.values["password"])
        except AccountError as error:
            raise bad_field("password", str(error), "bad_password") from None
        return page.done(call, "password")

"""Seeing and ending one's own logins."""

from collections.abc import Iterator
from functools import partial
from typing import Any

from ...accounts.account import Account, password_stamp
from ...sessions.ticket import Login
from ...web.account.owner import PROOF, confirm_owner
from ...web.account.sections import Section, add_section
from ...web.login.passwords import keep_login_through
from ...web.login.session import sign_out
from ...web.operations.models import Field, Model
from ...web.operations.operation import Answer, Call, Operation
from ...web.operations.refusal import Refusal
from ...web.runtime import Runtime
from .address import AddressSection
from .devices import device_of
from .page import AccountPage

MAX_LISTED = 100
LOGIN = Model(
    "Login",
    {
        "id": Field(),
        "is_current": Field(bool),
        "device": Field(),
        "browser": Field(required=False),
        "system": Field(required=False),
        "address": Field(required=False),
        "source": Field(),
        "signed_in_at": Field(float, required=False),
        "active_at": Field(float),
    },
)
LOGINS = Model("Logins", {"logins": Field(LOGIN, many=True), "is_complete": Field(bool)})
ONE, OTHERS = Model("LoginToEnd", {"id": Field()}), Model("OtherLoginsToEnd", PROOF)


class LoginsSection:
    def __init__(self, runtime: Runtime, address: AddressSection) -> None:
        self._runtime = runtime
        self._address = address
        add_section(runtime, Section("logins", 50, self._read))

    def routes(self, page: AccountPage) -> Iterator[Operation]:
        yield page.view("/logins", "list_logins", "List the account's logins", LOGINS, self._read)
        yield page.change("/logins/end", "end_login", "End one login", partial(self._end, page), takes=ONE)
        summary, handle = "End every login but this one", partial(self._end_others, page)
        yield page.change("/logins/end-others", "end_other_logins", summary, handle, takes=OTHERS)

    async def _read(self, call: Call, account: Account) -> dict[str, Any]:
        runtime, own = self._runtime, call.state.login
        assert own is not None
        backend, now = runtime.server_backend, runtime.clock()
        if backend is None:
            # Nobody keeps a list of tickets, and a ticket does not say where it began.
            own = own._replace(browser=call.request.headers.get("user-agent"), address=call.state.address)
        others = [
            login
            for login in ([] if backend is None else await backend.logins_of(account.user.id))
            if login.id != own.id and not runtime.sessions.lifetime.is_forgotten(login, now)
        ]
        logins = [own._replace(issued_at=now), *sorted(others, key=lambda login: -login.issued_at)]
        return {
            "logins": [_describe(login, is_current=login.id == own.id) for login in logins[:MAX_LISTED]],
            "is_complete": backend is not None and len(logins) <= MAX_LISTED,
        }

    async def _end(self, page: AccountPage, call: Call) -> Answer:
        state, backend, login_id = call.state, self._runtime.server_backend, call.values["id"]
        if state.login is not None and state.login.id == login_id:
            await sign_out(state)
            return Answer(location=page.flow.home(call.request))
        if backend is None or await backend.end_by_id(login_id, state.user.id) is None:
            raise Refusal(404, "not_found", "That login has ended already, or is not yours.")
        self._runtime.audit.record("login_ended", state.user.id, cause="end_session")
        await self._address.call_off(state.user.id)
        return page.done(call, "login")

    async def _end_others(self, page: AccountPage, call: Call) -> Answer:
        # With proof, because this login is issued anew, and a stolen one must not outlive the owner's so.
        account = await confirm_owner(call)
        end_all = partial(self._runtime.accounts.logout_everywhere, account.user.id)
        await keep_login_through(call.state, password_stamp(account), end_all)
        return page.done(call, "logins")


def _describe(login: Login, *, is_current: bool) -> dict[str, Any]:
    device = device_of(login.browser)
    return {
        "id": login.id,
        "is_current": is_current,
        "device": str(device),
        **device._asdict(),
        "address": login.address,
        "source": login.source,
        "signed_in_at": login.signed_in_at or None,
        "active_at": login.issued_at,
    }

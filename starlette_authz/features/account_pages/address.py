"""Changing one's own address, which takes effect when the link that is mailed to it comes back."""

from collections.abc import Iterator
from functools import partial

from starlette.responses import Response

from ...accounts.account import Account, AccountError, logging_unfinished, password_stamp
from ...accounts.mailed import AllowedDomains
from ...accounts.one_time import InvalidToken
from ...base.errors import Unavailable
from ...web.account.notices import Notices
from ...web.account.owner import PROOF, confirm_owner, own_account
from ...web.account.sections import Section, add_section
from ...web.links import HOUR, TOKEN, MailedLinks, parse_email_field
from ...web.operations.models import Field, Model
from ...web.operations.operation import Answer, Call, Operation, as_refusal
from ...web.operations.refusal import Refusal, bad_field
from ...web.runtime import Runtime
from .page import PATH, AccountPage

PURPOSE = "change_email"  # It is stored.
CONFIRM_PATH = f"{PATH}/email/confirm"
CHANGE = Model("EmailChange", {"email": Field(), **PROOF})
CONFIRM = Model("EmailConfirmation", {"token": TOKEN})
TAKEN = "That address belongs to another account, so yours keeps the one that it has."


class AddressSection(MailedLinks):
    def __init__(self, runtime: Runtime, asker: str, link: str | None) -> None:
        super().__init__(runtime, asker, CONFIRM_PATH, link, "set_password_hash", "set_email")
        self.notices = Notices(runtime, asker)
        add_section(runtime, Section("email", 20, _read))
        runtime.accounts.on_sign_out.append(self.call_off)

    async def call_off(self, user_id: str) -> None:
        """The link needs no login, so it must not outlast a stolen one that asked for it."""
        await self.tokens.drop_user(user_id, PURPOSE)

    def routes(self, page: AccountPage) -> Iterator[Operation]:
        summary, ask = "Mail a link to a new address", partial(self._ask, page)
        yield page.change(
            "/email", "change_email", summary, ask, takes=CHANGE, answers={202: None}, alone="email"
        )
        yield Operation(
            path=CONFIRM_PATH,
            name="confirm_email",
            summary="Change the address, given the mailed token. It needs no login",
            tag="account",
            takes=CONFIRM,
            answers={204: None},
            handle=self._confirm,
            page=partial(self._confirm_page, page),
            page_on_get=True,
        )

    async def _ask(self, page: AccountPage, call: Call) -> Answer:
        address = self._parse(call.values["email"])
        account = await confirm_owner(call)
        if address == account.email:
            raise bad_field("email", "That is your address already.")
        # Whether the address is taken is not looked up: only someone who reads its mail may learn that.
        await self.limits.count(PURPOSE, address, call.state.address)
        user = account.user
        issued = await self.tokens.issue(PURPOSE, user.id, HOUR, account=account, data={"email": address})
        await own_account(call.state)  # A sign-out may have come too early to call this link off.
        self.mailer.send("email_confirm", address, name=user.name, link=self.url(issued.token))
        self.runtime.audit.record("email_change_requested", user.id, email=address)
        return page.done(call, "email", 202)

    async def _confirm(self, call: Call) -> Answer:
        found = await self.tokens.peek(call.values["token"], PURPOSE)
        before, address = found.account, self._parse(found.data["email"])
        assert before is not None

        def check(now: Account) -> None:
            if now.disabled or (password_stamp(now), now.email) != (password_stamp(before), before.email):
                raise InvalidToken

        try:
            async with self.tokens.taking(found):
                with logging_unfinished():  # Logins catch up when they next read the account.
                    await self.runtime.accounts.set_email(before.user.id, address, check)
        except AccountError as error:
            if error.reason == "unknown_user":
                raise InvalidToken from None
            # The name may follow the address, and be the one that is taken.
            raise Refusal(409, "email_taken", TAKEN) from None
        await self.notices.send(before, "email_changed", new_email=address)
        return Answer(204)

    async def _confirm_page(self, page: AccountPage, call: Call) -> Response:
        shown = {}
        if call.answer is None and (call.refusal is None or call.refusal.status == 503):
            try:
                found = await self.tokens.peek(call.sent.get("token", ""), PURPOSE)
                shown = {"new_email": found.data["email"], "name": found.account and found.account.user.name}
            except (InvalidToken, Unavailable) as error:
                call.refusal = as_refusal(error)
        response = page.flow.render(
            call, "authz/account/email_confirm.html", account_url=page.url(call), **shown
        )
        response.status_code = call.refusal.status if call.refusal else 200
        return response

    def _parse(self, text: str) -> str:
        return parse_email_field(text, self.runtime.services.find(AllowedDomains))


async def _read(call: Call, account: Account) -> object:
    return {"email": account.email}

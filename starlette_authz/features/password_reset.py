"""`PasswordReset`: a new password for someone who can read the account's mail."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from starlette.responses import Response

from ..accounts.account import Account, AccountError, ask_store, unknown_user
from ..accounts.mailed import Resets
from ..accounts.one_time import Found, InvalidToken
from ..accounts.passwords.hashing import MAX_PASSWORD_LENGTH
from ..base.errors import LoginFailed, Unavailable
from ..web.links import ASKING, HOUR, TOKEN, MailedLinks, parse_email_field, parse_link
from ..web.login.routes import LoginButton, SignInFlow
from ..web.operations.models import Field, Model
from ..web.operations.operation import Answer, Call, Operation
from ..web.operations.refusal import blaming
from ..web.plugins import Binding, Feature, Plugin
from ..web.runtime import Runtime

_ASKER = "PasswordReset"
_PURPOSE = "password_reset"
_FORGOT_PATH, _RESET_PATH = "/password/forgot", "/password/reset"
_FORGOT = Model("ForgotPassword", ASKING)
_RESET = Model(
    "ResetPassword", {"token": TOKEN, "password": Field(max_length=MAX_PASSWORD_LENGTH, allows_nul=True)}
)


class PasswordReset(Feature):
    """Mails a link with which to choose a new password. `link` names a front end's page for it."""

    def __init__(self, link: str | None = None) -> None:
        self._link = parse_link(link, _ASKER)

    @property
    def _impl(self) -> Plugin:
        return Plugin(
            bind=self._bind,
            routes=lambda flow: _Routes(flow).operations(),
            login_links=[LoginButton("Forgot your password?", _FORGOT_PATH)],
        )

    def _bind(self, runtime: Runtime) -> Binding:
        service = _ResetService(runtime, self._link)
        return Binding(services={Resets: service, _ResetService: service})


class _ResetService(Resets):
    def __init__(self, runtime: Runtime, link: str | None) -> None:
        self._links = MailedLinks(runtime, _ASKER, _RESET_PATH, link, "set_password_hash")
        self._accounts, self._audit = runtime.accounts, runtime.audit

    async def ask(self, address: str, client: str | None, data: Mapping[str, Any]) -> None:
        """Take the same steps whether or not the address has an account."""

        async def answer() -> None:
            if account := await self._links.recipient(address, "password_reset_outside"):
                await self._mail_link(account, data)

        await self._links.limits.count(_PURPOSE, address, client)
        self._links.mailer.later(answer)

    async def send_reset(self, user_id: str) -> None:
        account = await ask_store(self._accounts.users.by_id, user_id)
        if account is None:
            raise unknown_user(user_id)
        if not account.email:
            raise AccountError("bad_email", "This account has no email address to send a reset to.")
        if account.disabled:
            raise AccountError("bad_email", "This account is disabled. Enable it first.")
        if providers := await self._accounts.outside_only(account):
            raise AccountError(
                "bad_email", f"This account has no password here. It signs in with {' or '.join(providers)}."
            )
        await self._mail_link(account, {})

    async def _mail_link(self, account: Account, data: Mapping[str, Any]) -> None:
        assert account.email is not None
        links, user = self._links, account.user
        issued = await links.tokens.issue(_PURPOSE, user.id, HOUR, account=account, data=data)
        links.mailer.send("password_reset", account.email, name=user.name, link=links.url(issued.token))
        self._audit.record("password_reset_requested", account.user.id)

    async def peek(self, token: str) -> tuple[Found, Account]:
        found = await self._links.tokens.peek(token, _PURPOSE)
        return found, await self._links.admitted_by(found)

    async def reset(self, token: str, password: str, client: str | None) -> Mapping[str, Any]:
        """Return what `ask` was given as `data`. A password that is refused leaves the token unspent."""
        found, account = await self.peek(token)
        password_hash = await self._accounts.hash_new_password(account, password)
        try:
            async with self._links.tokens.taking(found):
                await self._accounts.reset_own_password(account, password_hash)
        except LoginFailed:
            raise InvalidToken from None
        except AccountError as error:
            if error.reason == "unknown_user":
                raise InvalidToken from None
            raise
        self._audit.record("password_reset", account.user.id)
        if account.email:
            self._links.mailer.send("password_reset_done", account.email, name=account.user.name)
        await self._links.limits.forgive(client)
        return found.data


class _Routes:
    def __init__(self, flow: SignInFlow) -> None:
        self._flow = flow
        self._service = flow.runtime.services.need(_ResetService, _ASKER, "features=[PasswordReset()]")

    def operations(self) -> list[Operation]:
        return [
            Operation(
                path=_FORGOT_PATH,
                name="forgot_password",
                summary="Ask for a link with which to reset a password",
                takes=_FORGOT,
                answers={202: None},
                handle=self._forgot,
                page=self._forgot_page,
                page_on_get=True,
            ),
            Operation(
                path=_RESET_PATH,
                name="reset_password",
                summary="Choose a new password with a mailed token, and end every login",
                takes=_RESET,
                answers={204: None},
                handle=self._reset,
                page=self._reset_page,
                page_on_get=True,
            ),
        ]

    async def _forgot(self, call: Call) -> Answer:
        address = parse_email_field(call.values["email"])
        await self._service.ask(
            address, call.state.address, {"next": self._flow.return_url(call.request, call.sent)}
        )
        return Answer(202)

    async def _forgot_page(self, call: Call) -> Response:
        return self._flow.render(call, "authz/password_forgot.html")

    async def _reset(self, call: Call) -> Answer:
        with blaming("password"):
            data = await self._service.reset(
                call.values["token"], call.values["password"], call.state.address
            )
        call.sent = {**call.sent, **data}  # The page leads on to the `next` that the link was asked with.
        return Answer(204)

    async def _reset_page(self, call: Call) -> Response:
        token, name = call.sent.get("token", ""), ""
        if call.request.method != "POST" and call.refusal is None:
            # A dead link is refused now, before someone has thought of a password.
            name = (await self._service.peek(token))[1].user.name
        elif call.refusal is not None and call.refusal.status == 422:
            with suppress(InvalidToken, Unavailable):
                name = (await self._service.peek(token))[1].user.name
        return self._flow.render(call, "authz/password_reset.html", account_name=name)

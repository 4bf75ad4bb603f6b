"""`EmailLogin`: signing in with a mailed link, or with the code beside it."""

import unicodedata
from dataclasses import replace

from starlette.responses import Response

from ..accounts.account import Account, AuthResult, password_stamp
from ..accounts.one_time import Found, InvalidToken
from ..base.errors import ConfigError, LoginFailed, SecondFactorRequired, Unavailable
from ..web.links import ASKING, TOKEN, MailedLinks, parse_email_field, parse_link
from ..web.login.routes import LoginButton, SignInFlow
from ..web.login.session import sign_in
from ..web.operations.models import SIGNED_IN, Field, Model
from ..web.operations.operation import Answer, Call, Operation
from ..web.operations.refusal import Refusal, bad_field
from ..web.plugins import Binding, Plugin, Provider
from ..web.runtime import Runtime

SOURCE = "email"
LIFETIME = 10 * 60

_ASKER = "EmailLogin"
_PURPOSE = "email_login"
_ASK_PATH, _CONFIRM_PATH = "/email-login", "/email-login/confirm"
_ASK = Model("EmailLoginRequest", ASKING)
_CONFIRM = Model(
    "EmailLoginConfirmation",
    {
        "token": replace(TOKEN, required=False),
        "email": Field(required=False),
        "code": Field(required=False, max_length=100),
        "remember": Field(bool, required=False),
        "next": ASKING["next"],
    },
)
_WRONG_CODE = "That code is wrong or no longer valid. Check the latest email, or open the link in it."


class EmailLogin(Provider):
    """Mails a link and a code, either of which signs in. `link` names a front end's page for the link."""

    def __init__(self, link: str | None = None) -> None:
        self._link = parse_link(link, _ASKER)

    @property
    def _impl(self) -> Plugin:
        return Plugin(
            bind=lambda runtime: Binding(services={_Proofs: _Proofs(runtime, self._link)}),
            routes=lambda flow: _Routes(flow).operations(),
            button=LoginButton("Email me a sign-in link", _ASK_PATH),
        )


class _Proofs(MailedLinks):
    """Mails links and codes, and knows them again."""

    def __init__(self, runtime: Runtime, link: str | None) -> None:
        if any(getattr(each, "name", None) == SOURCE for each in runtime.providers):
            raise ConfigError(f"{_ASKER} gives its logins the source {SOURCE!r}. Rename the other provider.")
        super().__init__(runtime, _ASKER, _CONFIRM_PATH, link)

    async def ask(self, address: str, client: str | None, return_to: str) -> None:
        """Take the same steps whether or not the address has an account."""
        await self.limits.count(_PURPOSE, address, client)
        self.mailer.later(lambda: self._answer(address, return_to))

    async def _answer(self, address: str, return_to: str) -> None:
        account = await self.recipient(address, "email_login_outside")
        # Even if nobody gets it, so that a wrong code takes as long to refuse as for an account.
        issued = await self.tokens.issue(
            _PURPOSE, address, LIFETIME, account=account, data={"next": return_to}, with_code=True
        )
        if account and account.email:
            link = self.url(issued.token)
            self.mailer.send(
                "email_login", account.email, name=account.user.name, link=link, code=issued.code
            )
            self.runtime.audit.record("email_login_requested", account.user.id)

    async def by_token(self, token: str) -> tuple[Found, Account]:
        found = await self.tokens.peek(token, _PURPOSE)
        return found, await self.admitted_by(found)

    async def by_code(self, address: str, code: str) -> tuple[Found, Account]:
        # As pasted with spaces, or typed in full-width digits.
        digits = "".join(unicodedata.normalize("NFKC", code).split())
        found = await self.tokens.try_code(_PURPOSE, address, digits, self.limits)
        return found, await self.admitted_by(found)


class _Routes:
    def __init__(self, flow: SignInFlow) -> None:
        self._flow = flow
        self._proofs = flow.runtime.services.need(_Proofs, _ASKER, "providers=[EmailLogin()]")

    def operations(self) -> list[Operation]:
        return [
            Operation(
                path=_ASK_PATH,
                name="email_login",
                summary="Ask for a link and a code with which to sign in",
                takes=_ASK,
                answers={202: None},
                handle=self._ask,
                page=self._ask_page,
                page_on_get=True,
            ),
            Operation(
                path=_CONFIRM_PATH,
                name="confirm_email_login",
                summary="Sign in with a mailed token, or with an address and its code, and get a cookie",
                takes=_CONFIRM,
                answers={200: SIGNED_IN},
                handle=self._confirm,
                page=self._confirm_page,
                page_on_get=True,
            ),
        ]

    async def _ask(self, call: Call) -> Answer:
        return_to = self._flow.return_url(call.request, call.sent)
        await self._proofs.ask(parse_email_field(call.values["email"]), call.state.address, return_to)
        return Answer(202)

    async def _ask_page(self, call: Call) -> Response:
        template = "authz/email_login.html" if call.answer is None else "authz/email_login_code.html"
        return self._render(call, template)

    async def _confirm(self, call: Call) -> Answer:
        proofs, token, code = self._proofs, call.values["token"], call.values["code"]
        if token is None and code is None:
            field = "token" if call.values["email"] is None else "code"
            raise bad_field(field, "Give the token of the link, or the email address and the code.")
        by_code = code is not None and not token
        address = parse_email_field(call.values["email"]) if by_code else ""
        try:
            found, account = await (proofs.by_code(address, code) if by_code else proofs.by_token(token))
            spent = await proofs.tokens.take(found)
        except InvalidToken:
            self._flow.runtime.audit.record("login_failed", name=address, reason="invalid_token")
            if by_code:
                raise Refusal(400, "invalid_token", _WRONG_CODE) from None
            raise
        call.sent = {**found.data, **call.sent}  # The link may be opened in a browser that never saw `next`.
        result = AuthResult(account.user, SOURCE, password_stamp=password_stamp(account))
        return_to = self._flow.return_url(call.request, call.sent)
        try:
            await sign_in(call.state, result, call.values["remember"], return_to=return_to)
        except SecondFactorRequired:
            await proofs.limits.forgive(call.state.address)
            raise
        except LoginFailed:
            raise InvalidToken from None
        except Unavailable:
            await proofs.tokens.put_back(spent)
            raise
        await proofs.limits.forgive(call.state.address)
        return self._flow.signed_in(call)

    async def _confirm_page(self, call: Call) -> Response:
        if not call.sent.get("token"):
            return self._render(call, "authz/email_login_code.html")
        if call.refusal is not None:
            return self._render(call, "authz/email_login_confirm.html")
        # The page names the account, in case the link is someone else's.
        _, account = await self._proofs.by_token(call.sent["token"])
        return self._render(call, "authz/email_login_confirm.html", account_name=account.user.name)

    def _render(self, call: Call, template: str, **context: str) -> Response:
        remembers = self._flow.runtime.sessions.lifetime.remembers
        return self._flow.render(call, template, remembers=remembers, **context)

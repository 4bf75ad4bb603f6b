"""`SignUp`, and its two routes."""

from starlette.responses import Response

from ...accounts.account import AuthResult, password_stamp
from ...accounts.mailed import AllowedDomains, Invitations, need_invitations
from ...accounts.one_time import InvalidToken
from ...accounts.passwords.hashing import MAX_PASSWORD_LENGTH
from ...accounts.passwords.internal import SOURCE
from ...base.arguments import Names, parse_flag, parse_names
from ...base.errors import LoginFailed, Unavailable
from ...web.denial import log_outage
from ...web.links import ASKING, TOKEN, parse_link
from ...web.login.routes import LoginButton, SignInFlow
from ...web.login.session import sign_in
from ...web.operations.models import SIGNED_IN, Field, Model
from ...web.operations.operation import Answer, Call, Operation, as_refusal
from ...web.operations.refusal import Refusal
from ...web.plugins import Binding, Feature, Plugin
from ...web.runtime import Runtime
from .form import MAX_FIELD, MAX_USERNAME
from .service import CONFIRM_PATH, SignUps
from .settings import Settings, parse_domains, parse_fields

PATH = "/signup"
REQUEST = Model("SignUpRequest", ASKING)
NOT_SIGNED_IN = "Your account has been made, but it cannot sign in yet."


class SignUp(Feature):
    """Lets people make an account, once they have opened a link that was mailed to their address."""

    def __init__(
        self,
        roles: Names = (),
        invite_only: bool = False,
        domains: Names | None = None,
        usernames: bool = False,
        fields: Names = (),
        link: str | None = None,
    ) -> None:
        self._settings = Settings(
            roles=parse_names(roles, "SignUp(roles=)", allow_empty=True),
            invite_only=parse_flag(invite_only, "SignUp(invite_only=)"),
            domains=parse_domains(domains),
            usernames=parse_flag(usernames, "SignUp(usernames=)"),
            fields=parse_fields(fields),
            link=parse_link(link, "SignUp"),
        )

    @property
    def _impl(self) -> Plugin:
        links = [] if self._settings.invite_only else [LoginButton("Create an account", PATH)]
        return Plugin(bind=self._bind, routes=lambda flow: _Routes(flow).declare(), login_links=links)

    def _bind(self, runtime: Runtime) -> Binding:
        sign_ups = SignUps(runtime, self._settings)
        return Binding(services={Invitations: sign_ups, AllowedDomains: sign_ups.domains})


class _Routes:
    def __init__(self, flow: SignInFlow) -> None:
        sign_ups = need_invitations(flow.runtime.services, "SignUp")
        assert isinstance(sign_ups, SignUps)
        self._flow = flow
        self._sign_ups = sign_ups
        self._settings = sign_ups.settings

    def declare(self) -> list[Operation]:
        fields = {"token": TOKEN, "password": Field(max_length=MAX_PASSWORD_LENGTH, allows_nul=True)}
        if self._settings.usernames:
            fields["username"] = Field(max_length=MAX_USERNAME)
        fields |= dict.fromkeys(self._settings.fields, Field(max_length=MAX_FIELD))
        return [
            Operation(
                path=PATH,
                name="sign_up",
                summary="Ask for a link by mail, with which to make an account",
                takes=REQUEST,
                answers={202: None},
                handle=self._ask,
                page=self._ask_page,
                page_on_get=True,
            ),
            Operation(
                path=CONFIRM_PATH,
                name="confirm_sign_up",
                summary="Make the account that a link was mailed for, and get a cookie",
                takes=Model("SignUpConfirmation", fields),
                answers={200: SIGNED_IN},
                handle=self._confirm,
                page=self._confirm_page,
                page_on_get=True,
            ),
        ]

    async def _ask(self, call: Call) -> Answer:
        return_to = self._flow.return_url(call.request, call.sent)
        await self._sign_ups.ask(call.values["email"], call.state.address, return_to)
        return Answer(202)

    async def _ask_page(self, call: Call) -> Response:
        return self._flow.render(call, "authz/sign_up.html", invite_only=self._settings.invite_only)

    async def _confirm(self, call: Call) -> Answer:
        account, return_to = await self._sign_ups.confirm(call.values, call.state.address)
        try:
            await sign_in(
                call.state, AuthResult(account.user, SOURCE, password_stamp=password_stamp(account))
            )
        except LoginFailed:
            # As where an app's own table keeps new accounts disabled until someone approves them.
            raise Refusal(403, "sign_in_failed", NOT_SIGNED_IN) from None
        except Unavailable as error:
            # Not "try again", since the link is spent.
            log_outage(error)
            raise Refusal(503, "unavailable", NOT_SIGNED_IN, headers=error.headers) from None
        answer = self._flow.signed_in(call)
        return answer._replace(location=self._flow.safe_url(return_to) or answer.location)

    async def _confirm_page(self, call: Call) -> Response:
        email, token = None, call.sent.get("token", "")
        try:
            email = (await self._sign_ups.open(token))[0].data["email"]
        except (InvalidToken, Unavailable) as error:
            if call.refusal is None or call.refusal.field:
                call.refusal = as_refusal(error)
        settings = self._settings
        context = {"usernames": settings.usernames, "fields": settings.fields}
        page = self._flow.render(call, "authz/sign_up_confirm.html", email=email, token=token, **context)
        page.status_code = call.refusal.status if call.refusal else 200
        return page

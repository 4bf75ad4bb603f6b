"""The routes for signing in and out with a browser."""

import inspect
from collections.abc import Awaitable, Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple
from urllib.parse import urlencode, urlsplit

from starlette.requests import HTTPConnection, Request
from starlette.responses import RedirectResponse, Response

from ...accounts.external import ExternalIdentity, ExternalProvider
from ...accounts.names import MAX_NAME_LENGTH
from ...accounts.passwords.hashing import MAX_PASSWORD_LENGTH
from ...base.errors import ConfigError, LoginFailed, LoginTooLarge, SecondFactorRequired, Unavailable
from ...base.frozen import EMPTY
from ...sessions.ticket import Login
from ..csrf import normal_origin
from ..denial import NO_STORE, error_response, log_outage
from ..framework import form_already_read
from ..operations.body import check_values, read_sent
from ..operations.models import SIGNED_IN, Field, Model
from ..operations.operation import Answer, Call, Operation, user_json
from ..operations.refusal import Refusal
from ..rendering import mount_url, render_template, root_url
from ..request_state import state_of
from ..routing.auth_routes import RouteExemption, SignInRoute
from ..routing.urls import local_url, trusted_url
from ..runtime import Runtime
from .asking import second_factor_response
from .page import LoginForm, LoginPage, PageRenderer
from .schemes import AuthHeaders
from .session import sign_in, sign_out

UNAVAILABLE = "Signing in is not possible right now. Try again shortly."
CREDENTIALS = Model(
    "Credentials",
    {
        "username": Field(max_length=MAX_NAME_LENGTH, alias="login", allows_nul=True),
        "password": Field(max_length=MAX_PASSWORD_LENGTH, allows_nul=True),
        "remember": Field(bool, required=False),
    },
)
SIGN_OUT = Model(
    "SignOut", {name: Field(required=False, max_length=None) for name in ("refresh_token", "next")}
)

# May answer `POST /logout` once the login has ended. It is given that login, and where the browser is headed.
# A login that has expired is None, and then every source is asked.
AfterSignOut = Callable[["SignInFlow", Request, Login | None, str], Awaitable[Response | None]]


def return_url(request: HTTPConnection, parameter: str, default: str) -> str:
    """Return the first safe target in the form, if the app has read it, or in the query."""
    form = form_already_read(request)
    candidates = (form.get("next"), form.get(parameter), request.query_params.get(parameter))
    return next(filter(None, map(local_url, (*candidates, default))), "/")


def _make_room_for_tokens(routes: list[SignInRoute], *, pages: bool) -> None:
    """Let an API give tokens at `/login` in place of a cookie. Any other clash would hide a route."""
    token_paths = {route.path for route in routes if route.name == "authz_token"}
    for route in [each for each in routes if each.path in token_paths and each.name != "authz_token"]:
        if pages or route.name != "authz_login":
            raise ConfigError(
                f"BearerTokens(path=) leads to {route.path}, where the route {route.name} is. Choose another "
                "path. Only '/login' can be taken over, and only with Auth(pages=False)."
            )
        routes.remove(route)


class LoginButton(NamedTuple):
    label: str
    path: str


class SignInFlow:
    """The login page and its form, and what a provider's own routes need to finish a sign-in."""

    login_path = "/login"
    logout_path = "/logout"

    def __init__(
        self,
        runtime: Runtime,
        page: PageRenderer,
        buttons: Sequence[LoginButton],
        after_sign_out: Mapping[str, AfterSignOut],
    ) -> None:
        if len({button.label for button in buttons}) < len(buttons):
            raise ConfigError("Two providers have the same label. Give each its own label=.")
        self.runtime = runtime
        self._page = page
        self._buttons = buttons
        self._after_sign_out = after_sign_out
        self._takes_passwords = runtime.authenticator.takes_passwords
        self._post_only: set[str] = set()

    def routes(self, plugins: Iterable["MakeRoutes"]) -> list[SignInRoute]:
        """Return new routes, ours and the plug-ins', with the prefix. The page is at `login_url` as well."""
        runtime = self.runtime
        declared = [*self._own_routes(), *(route for make_routes in plugins for route in make_routes(self))]
        routes = [
            (each.route(pages=runtime.pages) if isinstance(each, Operation) else each).under(runtime.prefix)
            for each in declared
        ]
        _make_room_for_tokens(routes, pages=runtime.pages)
        page, path = routes[0] if routes else None, runtime.declared_routes.login_path
        if runtime.pages and page and page.name == "authz_login" and path and path != page.path:
            routes.insert(0, SignInRoute(path, page.endpoint, page.methods or (), page.name, page.exemption))
        self._post_only = {route.path for route in routes if route.methods == {"POST"}}
        return routes

    def _own_routes(self) -> Iterator[SignInRoute | Operation]:
        if self._takes_passwords:
            yield Operation(
                path=self.login_path,
                name="login",
                summary="Sign in with a password, and get a cookie",
                takes=CREDENTIALS,
                answers={200: SIGNED_IN},
                handle=self._login,
                page=self._login_page,
                page_on_get=True,
                prefers_page=True,
            )
        elif self._buttons and self.runtime.pages:
            yield SignInRoute(
                self.login_path, self._open_page, ["GET"], "authz_login", RouteExemption.SIGN_IN
            )
        if self._takes_passwords or self._buttons or any(each.signs_out for each in self.runtime.schemes.all):
            yield Operation(
                path=self.logout_path,
                name="logout",
                summary="End this login",
                takes=SIGN_OUT,
                # With pages, a request that has no JSON body is answered with a redirect.
                needs_body=self.runtime.pages,
                reads_own_body=True,
                answers={204: None},
                handle=self._logout,
                prefers_page=True,
                exemption=RouteExemption.SIGN_OUT,
            )

    async def _login(self, call: Call) -> Answer:
        state, values = call.state, call.values
        check = self.runtime.authenticator.check_password
        result = await check(values["username"], values["password"], state.address)
        await sign_in(state, result, values["remember"], return_to=self.return_url(call.request, call.sent))
        return self.signed_in(call)

    def signed_in(self, call: Call) -> Answer:
        """Return the answer of an operation that has begun a login."""
        return Answer(200, {"user": user_json(call.state.user)}, self.return_url(call.request, call.sent))

    async def _open_page(self, request: Request) -> Response:
        return await self._show(request, 200, self.return_url(request))

    async def _login_page(self, call: Call) -> Response:
        if (refusal := call.refusal) is None:
            return await self._open_page(call.request)
        if refusal.status == 422:
            refusal.status = 400
        message = UNAVAILABLE if refusal.status == 503 else refusal.detail
        name = call.sent.get("username", call.sent.get("login", ""))[:MAX_NAME_LENGTH]
        return await self._show(call.request, 200, self.return_url(call.request, call.sent), message, name)

    async def _logout(self, call: Call) -> Answer | Response:
        request, state = call.request, call.state
        login = state.login if state.user.id else None
        await sign_out(state)
        refusal = None
        try:
            call.sent = await read_sent(request, may_be_null=True)
            check_values(call.sent, SIGN_OUT)
        except Refusal as error:
            refusal = error
        headers = AuthHeaders(request.headers.raw)
        for scheme in self.runtime.schemes.all:
            await scheme.sign_out(headers, call.sent)
        # No body is so bad that the person should stay signed in. But a program must not
        # believe that a refresh token which we could not read has ended.
        if refusal is not None and call.wants_json:
            raise refusal
        return_to = self.return_url(request, call.sent)
        for source, hook in self._after_sign_out.items():
            if (login is None or login.source == source) and (
                own := await hook(self, request, login, return_to)
            ):
                return own
        return Answer(location=return_to)

    async def finish(
        self,
        request: Request,
        provider: ExternalProvider,
        identity: ExternalIdentity,
        return_to: str,
        extras: Mapping[str, Any] = EMPTY,
    ) -> Response:
        """Sign in someone whom an external provider has vouched for."""
        state = state_of(request, "The sign-in callback")
        try:
            result = await self.runtime.authenticator.admit(provider, identity)
            await sign_in(state, result._replace(extras=extras), return_to=return_to)
        except SecondFactorRequired as error:
            return second_factor_response(state, error.methods, is_person=True, return_to=return_to)
        except LoginFailed:
            message = "That identity has no account here that can sign in. Ask an administrator."
            return await self.show_error(request, message, 403, return_to)
        except LoginTooLarge as error:
            return await self.show_error(request, error.detail, 403, return_to)
        except Unavailable as error:
            log_outage(error)
            return await self._show(request, 503, return_to, UNAVAILABLE, headers=error.headers)
        return RedirectResponse(self.safe_url(return_to) or self.return_url(request), 303, NO_STORE)

    async def show_error(
        self, request: Request, message: str, status: int, return_to: str | None = None
    ) -> Response:
        return await self._show(
            request, status, self.safe_url(return_to) or self.return_url(request), message
        )

    def return_url(self, request: Request, fields: Mapping[str, Any] = EMPTY) -> str:
        """Return the first safe target in the fields or the query, or else the front page."""
        parameter, root = self.runtime.return_param, mount_url(request)
        candidates = (fields.get("next"), fields.get(parameter), request.query_params.get(parameter))
        url = next(filter(None, map(self.safe_url, candidates)), None)
        post_only = {
            start + path for start in (root, self.runtime.public_url or root) for path in self._post_only
        }
        takes_only_post = url and url.partition("?")[0] in post_only
        return self.home(request) if url is None or takes_only_post else url

    def render(self, call: Call, template: str, /, **context: Any) -> Response:
        """Return the page of an operation, with its refusal or answer, and what was typed."""
        common = {
            "error": call.refusal,
            "done": call.answer is not None,
            "values": {name: value for name, value in call.sent.items() if "password" not in name},
            "stylesheet": self._page.stylesheet if isinstance(self._page, LoginPage) else None,
        }
        return_to = self.return_url(call.request, call.sent)
        return render_template(call.request, template, return_to, **{**common, **context})

    def safe_url(self, candidate: object) -> str | None:
        return local_url(candidate) or trusted_url(candidate, self._may_lead_to)

    def _may_lead_to(self, origin: str) -> bool:
        if self.runtime.public_url is None:
            return False
        # A login page on another host hands back the absolute `next` that we gave it.
        public = urlsplit(self.runtime.public_url)
        is_ours = normal_origin(origin) == normal_origin(f"{public.scheme}://{public.netloc}")
        return is_ours or self.runtime.csrf.trusts(origin)

    def prefix(self, request: Request) -> str:
        """Return what goes before the declared path of a route, in a URL that one of our routes hands out."""
        return mount_url(request) + self.runtime.prefix

    def home(self, request: Request) -> str:
        return f"{root_url(request)}/"

    async def _show(
        self,
        request: Request,
        status: int,
        return_to: str,
        error: str | None = None,
        username: str = "",
        headers: Mapping[str, str] | None = None,
    ) -> Response:
        if not self.runtime.pages:
            code = "sign_in_failed" if status < 500 else ""
            return error_response(request.scope, status, error or "", headers, code=code)
        prefix = self.prefix(request)
        query = urlencode({self.runtime.return_param: return_to}, safe="/")
        buttons = {button.label: f"{prefix}{button.path}?{query}" for button in self._buttons}
        action = prefix + self.login_path if self._takes_passwords else None
        form = LoginForm(action, return_to, username, error, buttons)
        response = self._page(request, form)
        if inspect.isawaitable(response):
            response = await response
        if status != 200:
            response.status_code = status
        response.headers.update({**NO_STORE, **(headers or {})})
        return response


MakeRoutes = Callable[[SignInFlow], Sequence[SignInRoute | Operation]]

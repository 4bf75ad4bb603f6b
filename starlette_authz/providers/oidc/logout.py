"""Sign-out that travels both ways: on to the provider, and from it by the back channel."""

import logging
from typing import TYPE_CHECKING, cast
from urllib.parse import quote, urljoin

from starlette.requests import Request
from starlette.responses import JSONResponse, RedirectResponse, Response

from ...accounts.passwords.throttle import CounterStore
from ...base.errors import Unavailable
from ...base.rare_warnings import warn_rarely
from ...sessions.keys import Sealer
from ...sessions.ticket import Login
from ...web.browser import is_page_load
from ...web.denial import NO_STORE, unavailable_response
from ...web.login.forms import BadForm, read_form
from ...web.login.routes import SignInFlow
from ...web.operations.body import has_json
from ...web.page import lead_on
from ...web.routing.auth_routes import RouteExemption, SignInRoute
from ..jwt.claims import TokenRefused
from .id_token_cookie import IdTokenCookie
from .logout_token import LogoutOrder, read_logout_token
from .routes import own_url, start_path

if TYPE_CHECKING:
    from .code_flow import CodeFlow

log = logging.getLogger("starlette_authz")

MAX_TARGET_BYTES = 400
RACE_SECONDS = 60


class LogoutEndpoints:
    def __init__(self, name: str, client: "CodeFlow", flow: SignInFlow) -> None:
        self._name = name
        self._client = client
        self._flow = flow
        self._path = f"{start_path(name)}/logout"
        self._id_tokens = IdTokenCookie(flow)
        self._targets = Sealer(flow.runtime.keyring, "oidc-logout")

    def routes(self) -> list[SignInRoute]:
        name = f"authz_oidc_{self._name}_logout"
        return [SignInRoute(self._path, self.serve, ["GET", "POST"], name, RouteExemption.CALLBACK)]

    async def serve(self, request: Request) -> Response:
        return await self._obey(request) if request.method == "POST" else self._welcome_back(request)

    async def send_on(self, request: Request, login: Login | None, return_to: str) -> Response | None:
        """Answer a sign-out that has ended the login here, so that the provider ends its session too."""
        kept = self._id_tokens.find(request, self._name, login)
        # The provider's session often outlasts the login, and would let the next person at this browser in.
        if login is None and kept is None:
            return None
        try:
            url = await self._client.end_session_url(
                kept or None,
                self._return_url(request),
                self._seal_target(return_to),
                self._flow.runtime.clock(),
            )
        except Unavailable as error:
            log.warning("A sign-out could not be passed on to %r: %s", self._name, error)
            url = None
        response, pages = None, self._flow.runtime.pages
        if has_json(request.headers) or not (pages or is_page_load(request.headers)):
            # A script cannot follow a redirect to the provider, so it is told where to take the browser.
            response = Response(None, 204, {**NO_STORE, "Location": url} if url else NO_STORE)
        elif url:
            response = _leave_for(request, url, pages)
        response = response or RedirectResponse(return_to, 303, NO_STORE)
        self._id_tokens.remove(request, response)
        return response

    def _return_url(self, request: Request) -> str | None:
        path, callback = self._flow.prefix(request) + quote(self._path), self._client.redirect_uri
        if callback is None:
            return own_url(self._flow, request, path)
        return urljoin(callback, "logout" if callback.endswith(f"/{self._name}/callback") else path)

    def _seal_target(self, return_to: str) -> str:
        # Providers limit the length of `state`. A long target loses its query, and then all the rest.
        targets = (each.encode() for each in (return_to, return_to.partition("?")[0], ""))
        return self._targets.seal(next(each for each in targets if len(each) <= MAX_TARGET_BYTES)).decode()

    def _welcome_back(self, request: Request) -> Response:
        """Lead a browser that returns from the provider to its `next`. This ends nothing."""
        state = request.query_params.get("state", "")
        target = self._targets.open(state.encode()) if state.isascii() else None
        return RedirectResponse(target.decode() if target else self._flow.home(request), 303, NO_STORE)

    async def _obey(self, request: Request) -> Response:
        runtime = self._flow.runtime
        try:
            token = (await read_form(request)).get("logout_token")
            if not token:
                raise TokenRefused("the form has no field 'logout_token'")
            order = await read_logout_token(self._name, self._client, token, runtime.clock())
            if not await self._carry_out(order):
                raise TokenRefused("the token has been used before")
        except (BadForm, TokenRefused) as error:
            problem = error.detail if isinstance(error, BadForm) else error.problem
            log.warning("A logout token for %r was refused: %s", self._name, problem)
            answer = {"error": "invalid_request", "error_description": "The logout token was refused."}
            return JSONResponse(answer, 400, NO_STORE)
        except Unavailable as error:
            return unavailable_response(request.scope, error)
        if runtime.sessions.revocations.poller is None:
            warn_rarely(f"A logout from {self._name!r} reached this process alone. Pass Auth(store=...).")
        runtime.audit.record("provider_logout", provider=self._name)
        return Response(headers=NO_STORE)

    async def _carry_out(self, order: LogoutOrder) -> bool:
        """Return False for every copy of an order but one."""
        sessions = self._flow.runtime.sessions
        if not await sessions.groups.end_once(order.groups, order.id, order.valid_until):
            return False
        if sessions.store is None:
            return True
        # Copies that arrive together all pass the feed's check, and end the same logins.
        counters = cast(CounterStore, sessions.store)
        try:
            count = await counters.increment(f"logout:{order.id}", now=sessions.clock(), window=RACE_SECONDS)
        except Unavailable:
            return True  # A full Redis takes sign-outs, but no counter.
        return count.value == 1


def _leave_for(request: Request, url: str, pages: bool) -> Response | None:
    """Return what takes this client to another site, or None if nothing can."""
    headers = request.headers
    mode = headers.get("sec-fetch-mode")
    if mode != "navigate" and "hx-request" in headers:
        return Response(headers={**NO_STORE, "HX-Redirect": url})
    # Other programs, such as Node's `fetch`, send Sec-Fetch-Mode too, and they follow no refresh.
    if not headers.get("user-agent", "").startswith("Mozilla/"):
        return RedirectResponse(url, 303, NO_STORE)
    # Over plain http, browsers mark a navigation with the second header alone.
    if mode == "navigate" or "upgrade-insecure-requests" in headers:
        # The form's page may have the policy `form-action 'self'`, which binds redirects but not a refresh.
        return lead_on("Signing out", url, pages=pages)
    # A script's `fetch` would fail on a redirect to the provider, and so report a failed sign-out.
    return RedirectResponse(url, 303, NO_STORE) if mode is None else None

"""The one response for each kind of refusal, whoever refused."""

import inspect
from collections.abc import Mapping, Sequence
from html import escape
from http import HTTPStatus
from urllib.parse import quote, urlsplit, urlunsplit

from starlette.datastructures import Headers
from starlette.exceptions import HTTPException
from starlette.responses import HTMLResponse, JSONResponse, RedirectResponse, Response
from starlette.types import Scope

from ..base.decision import Decision, NeedsTwoFactors
from ..base.errors import Unavailable
from ..base.rare_warnings import warn_rarely
from .browser import is_page_load, is_program
from .csrf import CsrfRefusal
from .key_grant import KeyRefusal, key_of
from .operations.body import has_json
from .page import PAGE_HEADERS, render_page
from .proxy import has_question, with_status
from .request_state import SCOPE_KEY, RequestState
from .routing.auth_routes import SECOND_FACTOR_PATH, RouteExemption
from .routing.urls import join_url, local_part, local_url, quote_path, url_for_another_host

NO_STORE = {"Cache-Control": "no-store"}
MAX_AGE_PARAMETER = "max_age"
_CODES = {
    400: "invalid_request",
    401: "not_signed_in",
    413: "too_large",
    429: "throttled",
    503: "unavailable",
}


class SignInAgain(Decision):
    """A refusal of someone who is signed in, which a sign-in within `max_age` seconds would lift."""

    __slots__ = ("max_age",)

    def __init__(self, reason: str, max_age: float) -> None:
        super().__init__(False, reason)
        self.max_age = max_age

    @property
    def needs_fresh_login(self) -> bool:
        return True


async def denial_response(
    state: RequestState, decision: Decision, asked: tuple[str, str] | None = None, *, is_final: bool = False
) -> Response:
    """`asked` is the method and relative URL that were refused, if they are not the request's own.

    `is_final` says that signing in would not help.
    """
    runtime = state.runtime
    if state.outage is not None and not isinstance(decision, CsrfRefusal):
        return unavailable_response(state.scope, state.outage)
    method, url = asked or (state.method, _own_url(state))
    if runtime.audit.is_heard:
        # Without the query, which may hold a token.
        path = url.partition("?")[0]
        runtime.audit.record("denied", state.user.id, method=method, path=path, reason=decision.reason)
    if runtime.on_denied is not None and state.scope["type"] == "http":
        try:
            own = runtime.on_denied(state.connection(), decision)
            if inspect.isawaitable(own):
                own = await own
        except HTTPException as error:
            own = error_response(state.scope, error.status_code, str(error.detail), error.headers)
        if own is not None:
            # An app may call `forward_auth` from a route of its own, which we cannot tell from any other.
            would_admit = own.status_code < 300 and has_question(_headers(state.scope))
            return with_status(own, 403) if would_admit else own
    if isinstance(decision, CsrfRefusal):
        detail = "This request came from another site, so it was refused."
        return error_response(state.scope, 403, detail, code="cross_site")
    if isinstance(decision, KeyRefusal):
        body = {"error": "insufficient_scope", "detail": "The API key does not allow this."}
        return JSONResponse(body, 403, {"WWW-Authenticate": 'Bearer error="insufficient_scope"', **NO_STORE})
    # Sending someone from a sign-in route to the login page could only loop.
    is_at_the_door = asked is None and state.auth_routes.exemption(method, state.path) not in (
        None,
        RouteExemption.SIGN_OUT,
        RouteExemption.ACCOUNT,
    )
    if is_final or is_at_the_door or (state.user.id and not decision.needs_fresh_login):
        return error_response(state.scope, 403, "You do not have access to this.")
    return_to = url if method in ("GET", "HEAD") else None
    if state.user.id and isinstance(decision, NeedsTwoFactors):
        return await _ask_to_step_up(state, return_to)
    return _ask_to_sign_in(state, decision, return_to)


def unauthorized_response(state: RequestState, detail: str, challenge: str | None = None) -> Response:
    challenge = challenge or state.runtime.schemes.challenge(_headers(state.scope))
    code = {"error": "sign_in_again" if state.user.id else _CODES[401]} if _is_ours(state) else {}
    return JSONResponse({**code, "detail": detail}, 401, {"WWW-Authenticate": challenge, **NO_STORE})


def second_factor_refusal(state: RequestState, methods: Sequence[str]) -> Response:
    body = {"error": "second_factor_required", "detail": "A second factor is required.", "methods": methods}
    is_bearer = _headers(state.scope).get("authorization", "").lower().startswith("bearer")
    # Never a Basic challenge: the browser would ask for the password again.
    return JSONResponse(body, 401, {"WWW-Authenticate": "Bearer" if is_bearer else "Cookie", **NO_STORE})


def log_outage(error: Unavailable) -> None:
    warn_rarely(f"Answering 503 where needed: {error.problem!r}")


def unavailable_response(scope: Scope, error: Unavailable) -> Response:
    log_outage(error)
    return error_response(scope, 503, error.detail, error.headers)


def error_response(
    scope: Scope, status: int, detail: str, headers: Mapping[str, str] | None = None, *, code: str = ""
) -> Response:
    """Return a page to a browser and JSON to anything else. On a route of ours, the JSON has a code."""
    state: RequestState | None = scope.get(SCOPE_KEY)
    is_ours, sent = state is not None and _is_ours(state), _headers(scope)
    has_pages = state is None or state.runtime.pages
    if not has_pages or "text/html" not in sent.get("accept", "") or (is_ours and has_json(sent)):
        error = {"error": code or _CODES.get(status, "forbidden")} if is_ours else {}
        return JSONResponse({**error, "detail": detail}, status, {**NO_STORE, **(headers or {})})
    page = render_page(HTTPStatus(status).phrase, f"<p>{escape(detail)}</p>")
    return HTMLResponse(page, status, {**PAGE_HEADERS, **(headers or {})})


def login_location(state: RequestState, return_to: str | None) -> str | None:
    return _location(state, state.auth_routes.login_url, return_to)


def _location(state: RequestState, url: str | None, return_to: str | None) -> str | None:
    if url is None:
        return None
    if url.startswith("/"):
        url = quote_path(state.root_path.rstrip("/")) + url
    parts = urlsplit(quote(url, safe="%/:?#[]@!$&'()*+,;=~"))
    if local_url(return_to) and return_to:
        if (public_url := state.runtime.public_url) and parts.netloc:
            return_to = url_for_another_host(parts.netloc, return_to, public_url, state.root_path)
        pair = f"{state.runtime.return_param}={quote(return_to, safe='/')}"
        parts = parts._replace(query=f"{parts.query}&{pair}" if parts.query else pair)
    return urlunsplit(parts)


def _sign_in_url(state: RequestState, decision: Decision, return_to: str | None) -> str | None:
    """Return the login page, or the route of a provider that can have its own login proved again."""
    url, login = state.auth_routes.login_url, state.login
    path = state.runtime.reauthentication_paths.get(login.source) if login else None
    # After a form, the policy `form-action` could stop a redirect that leads on to another site.
    if url and path and return_to and isinstance(decision, SignInAgain):
        path = quote_path(state.auth_routes.mount_path) + state.runtime.prefix + path
        return f"{path}?{MAX_AGE_PARAMETER}={int(decision.max_age)}"
    return url


def _ask_to_sign_in(state: RequestState, decision: Decision, return_to: str | None) -> Response:
    return_to = _page_around(state, return_to)
    location = _location(state, _sign_in_url(state, decision, return_to), return_to)
    if location is not None and _follows_redirects(state):
        return RedirectResponse(location, 303, NO_STORE)
    refusal = unauthorized_response(state, "Sign in again." if state.user.id else "Not signed in.")
    return _with_htmx_redirect(state, refusal, location)


async def _ask_to_step_up(state: RequestState, return_to: str | None) -> Response:
    runtime, opened, headers = state.runtime, state.identity.opened, _headers(state.scope)
    # Nothing can be added to a key, a token or Basic credentials.
    has_cookie = opened is not None and not opened.login.fixed
    location = _location(
        state, _second_factor_url(state) if has_cookie else None, _page_around(state, return_to)
    )
    if location is not None and _follows_redirects(state):
        return RedirectResponse(location, 303, NO_STORE)
    if has_cookie and runtime.pages and state.auth_routes.login_url and is_page_load(headers):
        # Only a provider has factors. Sent there, the browser might come straight back with one again.
        return error_response(state.scope, 403, "This needs a second factor. Sign out, and sign in with one.")
    factors = runtime.factors if state.scope["type"] == "http" else None
    try:
        methods = await factors.methods_of(state.user.id) if factors else ()
    except Unavailable as error:
        return unavailable_response(state.scope, error)
    return _with_htmx_redirect(state, second_factor_refusal(state, methods), location)


def _second_factor_url(state: RequestState) -> str | None:
    runtime, routes = state.runtime, state.auth_routes
    path = routes.mount_path + runtime.prefix + SECOND_FACTOR_PATH
    if routes.login_url is None or not runtime.pages or path not in routes.exemptions:
        return None
    # Behind forward auth, the request may be for a host that does not serve our pages.
    site = runtime.public_url if routes.is_login_elsewhere else None
    return (site or "") + quote_path(path)


def _page_around(state: RequestState, return_to: str | None) -> str | None:
    """htmx asks for a fragment, and the user should come back to the page around it."""
    headers = _headers(state.scope)
    if _is_htmx(headers) and "hx-boosted" not in headers:
        return local_part(headers.get("hx-current-url", ""), headers.get("host", "")) or return_to
    return return_to


def _follows_redirects(state: RequestState) -> bool:
    """Whether a person would see the page that a redirect leads to."""
    headers = _headers(state.scope)
    is_script = is_program(headers) or key_of(state.scope) or (_is_ours(state) and has_json(headers))
    if not is_script and "text/html" not in headers.get("accept", ""):
        is_script = any(scheme.expects_programs() for scheme in state.runtime.schemes.all)
    return is_page_load(headers) or not (is_script or _is_htmx(headers))


def _with_htmx_redirect(state: RequestState, refusal: Response, location: str | None) -> Response:
    if location is not None and _is_htmx(_headers(state.scope)):
        refusal.headers["HX-Redirect"] = location
    return refusal


def _is_htmx(headers: Headers) -> bool:
    return "hx-request" in headers and not is_page_load(headers)


def _is_ours(state: RequestState) -> bool:
    return (state.method, state.path) in state.auth_routes.ours


def _headers(scope: Scope) -> Headers:
    return Headers(raw=list(scope["headers"]))


def _own_url(state: RequestState) -> str:
    path = state.root_path.rstrip("/") + state.path
    return join_url(path, state.scope.get("query_string", b""), state.scope.get("raw_path"))

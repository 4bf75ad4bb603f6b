"""The last stage of a request: put the denial in place, save the session, renew the cookie."""

import logging
import sys
from collections.abc import Awaitable, Iterable
from contextlib import suppress
from functools import partial

from starlette.middleware.cors import CORSMiddleware
from starlette.middleware.gzip import GZipMiddleware
from starlette.responses import Response
from starlette.staticfiles import StaticFiles
from starlette.types import Message, Send

from ..base.decision import AccessDenied, Decision
from ..base.errors import AuthzError, LoginTooLarge, SecondFactorRequired, Unavailable
from ..base.user import User
from ..sessions.ticket import Login
from .denial import denial_response, error_response, unavailable_response
from .inner_cors import with_inner_cors
from .key_grant import WatchedKey, key_of
from .login.asking import second_factor_response
from .login.session import renew_cookie, save_session
from .request_state import RequestState, identity_of
from .streams import POLICY_VIOLATION, TRY_AGAIN_LATER, Stream, WatchedLogin

log = logging.getLogger("starlette_authz")

STARTS = ("http.response.start", "websocket.http.response.start", "websocket.accept")
VARY_COOKIE = (b"vary", b"Cookie")
USUAL_TYPES = frozenset({b"application/json", b"text/html; charset=utf-8", b"text/plain; charset=utf-8"})


class ServedRequest(RequestState):
    __slots__ = ()

    def send(self, message: Message) -> Awaitable[None]:
        """The app's `send`. Not async, so that a message which needs nothing adds no coroutine."""
        if self.detour is not None:
            return self.detour(message)
        send = self.raw_send
        if message["type"] != "http.response.start":
            return send(message)
        session = self.session
        if (
            self.denial
            or self.identity.renewal
            or self.set_cookie
            or self.deletions
            or self.pending_cookie
            or (session is not None and (session or session.stored))
        ):
            return send_with_changes(self, message)
        headers = message["headers"] = [*message.get("headers", ())]
        for name, value in headers:
            # By length, which finds Vary, a static file's ETag and Content-Type in any letter case.
            if len(name) == 4 or (len(name) == 12 and value not in USUAL_TYPES and _is_event_stream(value)):
                return send_with_changes(self, message)
        headers.append(VARY_COOKIE)
        self.has_responded = True
        return send(message)


async def send_with_changes(state: RequestState, message: Message) -> None:
    if message["type"] not in STARTS:
        await state.raw_send(message)
        return
    denial, state.denial = state.denial, None
    # The app's exception handler has answered a denial. One that the app caught and got past is left alone.
    if isinstance(denial, AccessDenied) and (message.get("status") == 403 or sys.exception() is denial):
        await deny(state, denial.decision)
        return
    # A mounted app answers what it has not caught with a 500, before it lets the exception through.
    if isinstance(denial, SecondFactorRequired) and message.get("status") == 500:
        await ask_for_second_factor(state, denial)
        return
    if isinstance(denial, LoginTooLarge) and message.get("status") == 500:
        await refuse(state, error_response(state.scope, 403, denial.detail))
        return
    try:
        await save_session(state)
    except (Unavailable, OverflowError) as error:
        # Passing on the app's "saved" would lose the data without a word.
        state.session = None
        await refuse(state, _unsaved_session_response(state, error))
        return
    headers = message.get("headers", ())
    if state.set_cookie or state.deletions or not _is_public_file(state):
        await renew_cookie(state)
        headers = with_vary(headers)
        for cookie in filter(None, (*state.deletions.values(), state.set_cookie, state.pending_cookie)):
            headers = with_cookie(headers, cookie)
    state.has_responded = True
    await state.raw_send({**message, "headers": headers})
    is_stream = message["type"] == "websocket.accept" or any(
        name.lower() == b"content-type" and _is_event_stream(value) for name, value in headers
    )
    if is_stream:
        _watch_stream(state)
        if state.stream is not None and state.user.id:
            # The feed may have gone to sleep while the endpoint worked. The watcher deals with an outage.
            with suppress(AuthzError):
                await state.runtime.sessions.revocations.ready()


def _is_public_file(state: RequestState) -> bool:
    """Whether the answer is the same for everyone. A subclass of `StaticFiles` may look at the user."""
    rules, endpoint = state.runtime.rules, state.scope.get("endpoint")
    # Any other middleware of the mount may look at the user too.
    while type(endpoint) is GZipMiddleware or type(endpoint) is CORSMiddleware:
        endpoint = endpoint.app
    if type(endpoint) is not StaticFiles or rules is None or state.guards:
        return False
    paths = state.auth_routes.spellings(state.path)
    return all(rules.is_open_to_everyone(state.method, path, state.address) for path in paths)


def _is_event_stream(content_type: bytes) -> bool:
    return content_type.lower().startswith(b"text/event-stream")


def _watch_stream(state: RequestState) -> None:
    runtime, login = state.runtime, state.login
    if login is None or not login.user.id:
        # A user without a login is a test's override of `current_user`.
        if state.user.id or not _guest_can_lose_access(state):
            return
        login = runtime.sessions.guest_login()

    def admits(user: User) -> bool:
        if isinstance(watched, WatchedKey):
            refusal = watched.grant.refusal(state.method, state.path, state.address, state.connection)
            if refusal is not None:
                return False
        return bool(state.decide_url(user)) and all(guard(user) for guard in state.guards)

    def follow(current: Login) -> None:
        if current.user.id and current.user.id == state.user.id:
            state.set_identity(identity_of(current, state.identity.opened))

    key = key_of(state.scope)
    watched: WatchedKey | WatchedLogin = (
        WatchedKey(key, follow)
        # An `Auth` inside the one that took the key may have found another login.
        if key is not None and key.login.source == login.source
        else WatchedLogin(login, runtime.sessions, follow)
    )
    state.stream = Stream(watched, state.scope["type"], state.raw_send, admits)
    runtime.streams.watch(state.stream)
    state.detour = state.stream.send


def _guest_can_lose_access(state: RequestState) -> bool:
    """A guest has no login to lose, only what default roles and object entries grant."""
    runtime, rules = state.runtime, state.runtime.rules
    if runtime.acl is None and not (runtime.rbac is not None and runtime.rbac._impl.declared.default_roles):
        return False
    is_ruled = rules is not None and not rules.is_open_to_everyone(state.method, state.path, state.address)
    return is_ruled or bool(state.guards)


async def deny(state: RequestState, decision: Decision) -> None:
    await refuse(state, await denial_response(state, decision))


async def ask_for_second_factor(state: RequestState, error: SecondFactorRequired) -> None:
    """Answer in the place of an app that did not catch the error."""
    await refuse(state, second_factor_response(state, error.methods))


def was_refused(state: RequestState) -> bool:
    return state.detour is drop


async def refuse(state: RequestState, response: Response, app: object = None) -> None:
    """Answer in the app's place, and drop whatever it still sends. `app` is the app that was not called."""
    state.denial = None
    state.detour = drop
    if state.scope["type"] == "websocket":
        code = TRY_AGAIN_LATER if response.status_code == 503 else POLICY_VIOLATION
        await state.raw_send({"type": "websocket.close", "code": code, "reason": ""})
        return
    answer = response if app is None else with_inner_cors(response, state, app)
    await answer(state.scope, state.raw_receive, partial(send_with_changes, state))
    state.detour = drop


async def drop(message: Message) -> None:
    pass


def _unsaved_session_response(state: RequestState, error: Unavailable | OverflowError) -> Response:
    if isinstance(error, Unavailable):
        return unavailable_response(state.scope, error)
    log.warning("A session was not saved: %s", error)
    return error_response(state.scope, 413, "The session would hold too much data, so it was not changed.")


RawHeaders = list[tuple[bytes, bytes]]

_FOR_SHARED_CACHES = (b"public", b"s-maxage", b"private")
# These outrank Cache-Control at the CDNs and proxies that read them.
_PROXY_CACHE_HEADERS = (b"surrogate-control", b"x-accel-expires")


def with_vary(headers: Iterable[tuple[bytes, bytes]]) -> RawHeaders:
    """Return a copy that varies by cookie, in one `Vary` line: Starlette's own edits keep only the first."""
    kept, varies = [], []
    for name, value in headers:
        if name.lower() == b"vary":
            varies += [part.strip() for part in value.split(b",")]
        else:
            kept.append((name, value))
    if not any(part.lower() in (b"cookie", b"*") for part in varies):
        varies.append(b"Cookie")
    return [*kept, (b"vary", b", ".join(varies))]


def with_cookie(headers: RawHeaders, set_cookie: bytes) -> RawHeaders:
    """Return a copy that sets the cookie and that no shared cache may keep."""
    return [*_as_private(headers), (b"set-cookie", set_cookie)]


def send_privately(send: Send, message: Message) -> Awaitable[None]:
    """A `send` whose response no shared cache may keep."""
    if message["type"] in STARTS:
        message = {**message, "headers": _as_private(message.get("headers", ()))}
    return send(message)


def _as_private(headers: Iterable[tuple[bytes, bytes]]) -> RawHeaders:
    kept, directives = [], []
    for name, value in headers:
        lower = name.lower()
        if lower == b"cache-control":
            directives += [part.strip() for part in value.split(b",")]
        elif lower not in _PROXY_CACHE_HEADERS and not lower.endswith(b"cdn-cache-control"):
            kept.append((name, value))
    directives = [part for part in directives if part and not part.lower().startswith(_FOR_SHARED_CACHES)]
    return [*kept, (b"cache-control", b", ".join([b"private", *directives]))]

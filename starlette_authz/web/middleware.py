"""The way of a request: identify, check for cross-site use, apply the URL rules, call the app."""

import asyncio
from functools import partial
from time import monotonic
from typing import Protocol

from starlette.responses import Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from ..base.context import current_caller
from ..base.decision import AccessDenied
from ..base.errors import ConfigError, Unavailable
from ..base.user import GUEST
from ..policy.paths import path_problem
from ..sessions.data import SessionData
from .cross_site import SAFE_METHODS
from .denial import denial_response, error_response, unavailable_response
from .entrances import BadCredentials
from .forward_auth import forwarded_path
from .gate import Gate
from .remembering import restore_cookie, save_late_changes
from .responding import deny, refuse, send_with_changes
from .site import Opening, Site
from .startup import SECOND_SESSION, check_app, run_lifespan
from .streams import is_disconnection
from .urls import route_path
from .visit import SCOPE_KEY, Credentials, Visit


class HasGate(Protocol):
    @property
    def _gate(self) -> Gate: ...


class AuthMiddleware:
    """Pure ASGI, for HTTP and WebSocket. It never reads the body. `auth.install(app)` adds it."""

    def __init__(self, app: ASGIApp, auth: HasGate) -> None:
        self.app = app
        self._gate = auth._gate
        self._site: Site | None = None

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        gate, kind = self._gate, scope["type"]
        if kind != "http" and kind != "websocket":
            if kind == "lifespan":
                await run_lifespan(self.app, scope, receive, send, gate, partial(self._check_app, scope))
            else:
                await self.app(scope, receive, send)
            return
        outer = scope.get(SCOPE_KEY)
        if outer is not None and outer.gate is gate:
            # Installed on a mounted app too. The rules speak of the outer paths, and have been applied.
            await self.app(scope, receive, send)
            return
        path = route_path(scope) if scope.get("root_path") else scope["path"]
        visit = scope[SCOPE_KEY] = Visit(
            gate, self._site or self._check_app(scope), scope, receive, send, path
        )
        if kind == "websocket":
            visit.detour = partial(send_with_changes, visit)
            receive = partial(_receive_while_signed_in, visit)
        context = current_caller.set(visit)
        try:
            if not _is_plainly_admitted(visit):
                refusal = await _examine(visit)
                if refusal is not None:
                    await refuse(visit, refusal, self.app)
                    return
            visit.task = asyncio.current_task()
            await self.app(scope, receive, visit.send)
            if visit.session is not None:
                await save_late_changes(visit)
        except BaseException as error:
            if not await _absorb(visit, error):
                raise
        finally:
            current_caller.reset(context)
            scope[SCOPE_KEY] = outer
            if visit.stream is not None:
                await _close_stream(visit)

    def _check_app(self, scope: Scope) -> Site:
        self._site = check_app(self.app, scope.get("app"), self._gate)
        return self._site


def _is_plainly_admitted(visit: Visit) -> bool:
    """Read the headers, and admit the usual request without waiting. Whatever else goes to `_examine`.

    The usual request is a safe one, to an ordinary path, from a guest or with one ticket that is
    valid and not due for renewal. This never refuses, so it cannot differ from `_examine` in how.
    """
    gate, scope, path = visit.gate, visit.scope, visit.path
    credential_headers = gate.entrances.header_names
    values: list[bytes] = []
    for name, value in scope["headers"]:
        if name == b"cookie":
            values += gate.cookie.values_in(value)
        elif name in credential_headers:
            visit.has_credentials = True
    visit.cookie_values = values
    method = scope.get("method")
    if (
        method not in SAFE_METHODS
        or gate.server_vault is not None
        or visit.has_credentials
        or len(values) > 1
        or path in visit.site.openings
        or path_problem(path)
    ):
        return False
    for follower in gate.policy_followers:
        if monotonic() >= follower.fresh_until:
            return False
    login, user = None, GUEST
    if values:
        opened = gate.logins.vault.recall(values[0])
        if opened is None or not gate.logins.is_quiet(opened.login, gate.clock(), visit.address):
            return False
        visit.opened = opened
        login = visit.login = opened.login
        user = visit.user = login.user
    scope["user"] = user
    scope["auth"] = Credentials(login)
    if gate.rules is None:
        return True
    visit.decision = gate.rules.decide(user, method, path, visit.address, visit.connection)
    return visit.decision._allowed


async def _examine(visit: Visit) -> Response | None:
    """Return the refusal, or None to admit the request."""
    gate, scope, path, method = visit.gate, visit.scope, visit.path, visit.method
    if visit.decision is not None:
        return await denial_response(visit, visit.decision)
    visit.adopt(None)
    if gate.server_vault is not None:
        if not isinstance(scope.get("session"), SessionData | None):
            raise ConfigError(SECOND_SESSION)
        visit.session = scope["session"] = SessionData({})
    if problem := path_problem(path):
        return error_response(scope, 400, f"Bad path: {problem}")
    is_http = scope["type"] == "http"
    opening = visit.site.opening(method, path) if is_http else None

    # Ahead of identifying, so that another site can neither keep a login alive nor use up password attempts.
    if (method not in SAFE_METHODS or not is_http) and opening not in (
        Opening.CALLBACK,
        Opening.FORWARD_AUTH,
    ):
        headers = visit.connection().headers
        if visit.cookie_values or opening is not None or gate.entrances.carries_basic(headers):
            is_https = scope.get("scheme") in ("https", "wss")
            cross_site = gate.cross_site.refusal(headers, host=headers.get("host", ""), https=is_https)
            if cross_site is not None:
                return await denial_response(visit, cross_site)

    asked_path = forwarded_path(visit) if opening is Opening.FORWARD_AUTH else path
    active = gate.passive is None or not gate.passive.matches(asked_path)
    reads_credentials = visit.has_credentials and opening not in (Opening.SIGN_IN, Opening.CALLBACK)
    outage = None
    try:
        if not (reads_credentials and await gate.entrances.identify(visit, active=active)):
            await restore_cookie(visit, active=active)
    except BadCredentials as bad:
        return bad.response
    except Unavailable as error:
        outage = visit.outage = error
    try:
        for follower in gate.policy_followers:
            await follower.ready()
    except Unavailable as error:
        outage = error

    rules = gate.rules
    if rules is None:
        return None
    if opening is not None:
        decision = rules.decide_exempt(method, path, visit.address)
    elif outage is not None:
        is_open = rules.is_open_to_everyone(method, path, visit.address)
        return None if is_open else unavailable_response(scope, outage)
    else:
        decision = rules.decide(visit.user, method, path, visit.address, visit.connection)
    return None if decision else await denial_response(visit, decision)


async def _receive_while_signed_in(visit: Visit) -> Message:
    message = await visit.raw_receive()
    return message if visit.stream is None else await visit.stream.receive(message)


async def _absorb(visit: Visit, error: BaseException) -> bool:
    """Answer a denial or an outage that no handler of the app met. Return whether the error is dealt with."""
    stream = visit.stream
    if stream is not None and stream.has_ended:
        if isinstance(error, asyncio.CancelledError):
            # Only our own cancellation: a server that is shutting down must still get its way.
            return stream.has_cancelled and visit.task is not None and visit.task.cancelling() == 1
        return is_disconnection(error)
    while isinstance(error, ExceptionGroup) and len(error.exceptions) == 1:
        error = error.exceptions[0]
    can_answer = not visit.has_responded or visit.scope["type"] == "websocket"
    if isinstance(error, AccessDenied) and can_answer:
        await deny(visit, error.decision)
    elif isinstance(error, Unavailable) and can_answer:
        await refuse(visit, unavailable_response(visit.scope, error))
    else:
        return False
    return True


async def _close_stream(visit: Visit) -> None:
    stream = visit.stream
    assert stream is not None
    visit.gate.streams.release(stream)
    if stream.has_cancelled and visit.task is not None:
        visit.task.uncancel()
    if stream.has_ended and visit.scope["type"] == "http":
        await visit.raw_send({"type": "http.response.body", "body": b"", "more_body": False})

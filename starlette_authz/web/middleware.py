"""The ASGI layer around an app: admits or refuses each request, and answers what the app could not."""

from functools import partial
from typing import Protocol

from starlette.types import ASGIApp, Message, Receive, Scope, Send

from ..base import context
from ..base.decision import AccessDenied
from ..base.errors import LoginTooLarge, SecondFactorRequired, Unavailable
from ..policy.urls.paths import path_problem
from ..sessions.ticket_backend import TicketBackend
from .csrf import SAFE_METHODS
from .denial import denial_response, error_response, unavailable_response
from .fast_path import FastPath
from .key_grant import GRANT_KEY
from .login.session import save_late_changes
from .pipeline import check_request, csrf_refusal, key_refusal
from .proxy import ProxyAnswer
from .request_state import SCOPE_KEY, RequestState
from .response import ServedRequest, ask_for_second_factor, deny, drop, refuse, send_with_changes, was_refused
from .routing.auth_routes import AuthRoutes
from .routing.root_path import find_root_paths
from .runtime import Runtime
from .startup import check_app, run_lifespan

# A WebSocket goes the long way, as does a method in any other spelling.
USUAL_WRITES = frozenset({"POST", "PUT", "PATCH", "DELETE"})


class HasRuntime(Protocol):
    @property
    def _impl(self) -> Runtime: ...


class AuthMiddleware:
    """Pure ASGI, for HTTP and WebSocket. It never reads the body. `auth.install(app)` adds it."""

    def __init__(self, app: ASGIApp, auth: HasRuntime) -> None:
        self.app = app
        self._impl = runtime = auth._impl
        self._wanted_headers = runtime.schemes.header_names | {b"cookie"}
        backend = runtime.sessions.backend
        self._fast_path = FastPath(runtime, backend) if isinstance(backend, TicketBackend) else None
        self._auth_routes: AuthRoutes | None = None

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        app, runtime, is_http = self.app, self._impl, scope["type"] == "http"
        if not is_http and scope["type"] != "websocket":
            if scope["type"] == "lifespan":
                await run_lifespan(app, scope, receive, send, runtime, partial(self._check_app, scope))
            else:
                await app(scope, receive, send)
            return
        outer = scope.get(SCOPE_KEY)
        if outer is not None and outer.runtime is runtime:
            # Installed on a mounted app too. The rules speak of the outer paths, and have been applied.
            await app(scope, receive, send)
            return
        auth_routes = self._auth_routes or self._check_app(scope)
        if auth_routes.root_paths and auth_routes.root_paths.own:
            scope["root_path"] = auth_routes.root_paths.own
        state = scope[SCOPE_KEY] = ServedRequest(runtime, auth_routes, scope, receive, send, outer)
        if not is_http:
            state.detour = partial(send_with_changes, state)
            receive = partial(_receive_while_signed_in, state)
        wanted = self._wanted_headers
        for name, value in scope["headers"]:
            if name in wanted:
                if name == b"cookie":
                    state.cookie_header = state.cookie_header + b";" + value if state.cookie_header else value
                elif state.credential_headers is None:
                    state.credential_headers = [(name, value)]
                else:
                    state.credential_headers.append((name, value))
        outer_caller = context.current_caller.set(state)
        try:
            method, path, refusal = scope.get("method", ""), state.path, None
            fast_path, identity = self._fast_path, None
            if (
                fast_path is not None
                and is_http
                and path not in auth_routes.exemptions
                and not path_problem(path)
                and (method in SAFE_METHODS or (method in USUAL_WRITES and csrf_refusal(state, None) is None))
            ):
                identity = fast_path.identify(state)
            if identity is None:
                refusal = await check_request(state)
                if fast_path is not None and refusal is None:
                    fast_path.remember_token(state)
            else:
                state.set_identity(identity)
                has_key = state.credential_headers and GRANT_KEY in scope
                if has_key and (by_key := key_refusal(state, None)) is not None:
                    refusal = await denial_response(state, by_key)
                elif (rules := runtime.rules) is not None:
                    mfa = rules.mfa_rule is not None and state.has_two_factors
                    decision = rules.decide(identity.user, method, path, state.address, state.connection, mfa)
                    if decision not in rules.allowing:
                        refusal = await denial_response(state, decision)
            if refusal is not None:
                await refuse(state, refusal, app)
                return
            await app(scope, receive, state.send)
            if (session := state.session) is not None and (session or session.stored):
                await save_late_changes(state)
        except BaseException as error:
            # The usual end of a WebSocket or a stream is an exception.
            is_late = state.has_responded or not is_http
            if is_late and state.session is not None and not isinstance(error, GeneratorExit):
                await save_late_changes(state)
            if not await _absorb(state, error):
                raise
        finally:
            context.current_caller.reset(outer_caller)
            scope[SCOPE_KEY] = outer
            if is_http:
                # A server's keep-alive timer copies the context, and with it the state. The more that holds,
                # the more often the garbage collector pauses a worker with many connections.
                state.raw_send, state.raw_receive = drop, _disconnect
            if state.stream is not None:
                runtime.streams.release(state.stream)

    def _check_app(self, scope: Scope) -> AuthRoutes:
        auth_routes = self._auth_routes = check_app(self.app, scope.get("app"), self._impl)
        auth_routes.root_paths = find_root_paths(self.app, self._impl.rules)
        if auth_routes.root_paths:
            self._fast_path = None
        return auth_routes


async def _disconnect() -> Message:
    return {"type": "http.disconnect"}


async def _receive_while_signed_in(state: RequestState) -> Message:
    message = await state.raw_receive()
    return message if state.stream is None else await state.stream.receive(message)


async def _absorb(state: RequestState, error: BaseException) -> bool:
    """Answer a denial or an outage that no handler of the app met. Return whether the error is dealt with."""
    stream = state.stream
    if stream is not None and stream.has_ended:
        return stream.has_caused(error)
    while isinstance(error, ExceptionGroup) and len(error.exceptions) == 1:
        error = error.exceptions[0]
    can_answer = not state.has_responded or state.scope["type"] == "websocket"
    if isinstance(error, AccessDenied) and can_answer:
        await deny(state, error.decision)
    elif isinstance(error, SecondFactorRequired) and (can_answer or was_refused(state)):
        if not was_refused(state):
            await ask_for_second_factor(state, error)
    elif isinstance(error, Unavailable) and can_answer:
        await refuse(state, unavailable_response(state.scope, error))
    else:
        if isinstance(error, Exception) and can_answer and isinstance(state.raw_send, ProxyAnswer):
            # The app's 500 handler is outside this middleware, and its status could be anything.
            await refuse(state, error_response(state.scope, 500, "The request could not be checked."))
        elif isinstance(error, LoginTooLarge) and can_answer:
            # The person is told why. The error goes on, since only the app's owner can mend it.
            await refuse(state, error_response(state.scope, 403, error.detail))
        return False
    return True

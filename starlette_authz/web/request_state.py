"""What the package knows about one request, from its arrival to its last byte."""

from collections.abc import Awaitable, Callable, Mapping
from typing import NamedTuple, NoReturn

from starlette.authentication import AuthCredentials
from starlette.requests import HTTPConnection, Request
from starlette.types import Message, Receive, Scope, Send

from ..accounts.account import AuthResult
from ..base.context import current_caller
from ..base.decision import Decision
from ..base.errors import ConfigError, Unavailable
from ..base.frozen import EMPTY
from ..base.user import GUEST, User
from ..sessions.backend import Opened
from ..sessions.data import SessionData
from ..sessions.ticket import Login, Ticket
from .routing.auth_routes import AuthRoutes
from .routing.urls import route_path
from .runtime import Runtime
from .streams import Stream

SCOPE_KEY = "starlette_authz.state"


class Credentials(AuthCredentials):
    """`request.auth`. It is read-only, because one serves every request of a login."""

    _login: Login | None

    def __init__(self, login: Login | None) -> None:
        object.__setattr__(self, "_login", login if login is not None and login.user.id else None)

    @property
    def scopes(self) -> list[str]:  # type: ignore[override]
        """The user's roles, and "authenticated"."""
        return [] if self._login is None else [*self._login.user.roles, "authenticated"]

    @property
    def ticket(self) -> Ticket | None:
        """None for a guest, and for credentials that come anew with each request."""
        return self._login.as_ticket() if self._login is not None and self._login.id else None

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise AttributeError("request.auth is read-only. Keep your own values in request.state.")


class Identity(NamedTuple):
    """Who is calling. Immutable, so one cached value can serve many requests."""

    user: User
    credentials: Credentials
    login: Login | None = None
    opened: Opened | None = None  # the cookie or token behind `login`
    renewal: Login | None = None  # to be handed out with the response
    outage: Unavailable | None = None  # the login could not be read, and `user` is a stand-in


def identity_of(login: Login, opened: Opened | None = None, renewal: Login | None = None) -> Identity:
    # Skips the generated constructor, as every ticket that is seen for the first time comes this way.
    return tuple.__new__(Identity, (login.user, Credentials(login), login, opened, renewal, None))


NOBODY = Identity(GUEST, Credentials(None))


class RequestState:
    __slots__ = (
        "address", "auth_routes", "cookie_header", "credential_headers", "deletions", "denial", "detour",
        "guards", "has_responded", "identity", "outer", "path", "pending_cookie", "raw_receive",
        "raw_send", "result", "root_path", "runtime", "scope", "session", "set_cookie", "stream",
    )  # fmt: skip

    def __init__(
        self,
        runtime: Runtime,
        auth_routes: AuthRoutes,
        scope: Scope,
        receive: Receive,
        send: Send,
        outer: "RequestState | None",
    ) -> None:
        self.runtime = runtime
        self.auth_routes = auth_routes
        self.scope = scope
        self.outer = outer  # of another Auth, around this one
        self.raw_receive = receive
        self.raw_send = send
        # Copied now, because a mount rewrites root_path in the same scope.
        self.root_path: str = scope.get("root_path", "")
        self.path: str = route_path(scope) if self.root_path else scope["path"]
        client = scope.get("client")
        self.address: str | None = client[0] if client else None

        self.cookie_header = b""
        self.credential_headers: list[tuple[bytes, bytes]] | None = None  # those that any scheme reads
        self.identity = NOBODY
        self.session: SessionData | None = None
        self.result: AuthResult | None = None  # from `authenticate`, for the `login` that follows it
        self.guards: tuple[Callable[[User], Decision], ...] = ()  # passed, and asked again for a stream

        # What the start of the response has to act on.
        self.denial: Exception | None = None
        self.set_cookie: bytes | None = None
        self.pending_cookie: bytes | None = None  # sets or deletes that of a half-finished sign-in
        self.deletions: Mapping[str, bytes] = EMPTY  # by cookie path
        self.has_responded = False

        # Takes over `send` once a response is replaced or watched, and for every WebSocket.
        self.detour: Callable[[Message], Awaitable[None]] | None = None
        self.stream: Stream | None = None

    def set_identity(self, identity: Identity) -> None:
        """The one place where a request's user changes, for us and for the app alike."""
        self.identity = identity
        scope = self.scope
        scope["user"] = identity.user
        scope["auth"] = identity.credentials

    @property
    def user(self) -> User:
        return self.identity.user

    @property
    def login(self) -> Login | None:
        return self.identity.login

    @property
    def has_two_factors(self) -> bool:
        login = self.identity.login
        return login is not None and login.has_two_factors

    @property
    def outage(self) -> Unavailable | None:
        return self.identity.outage

    @property
    def cookie_values(self) -> list[bytes]:
        return self.runtime.cookie.values_in(self.cookie_header)

    @property
    def method(self) -> str:
        """Upper case, and GET for a WebSocket."""
        method: str = self.scope.get("method", "GET")
        return method.upper()

    def connection(self) -> HTTPConnection:
        """A request without its body, which belongs to the endpoint."""
        return Request(self.scope) if self.scope["type"] == "http" else HTTPConnection(self.scope)

    def decide_url(self, user: User) -> Decision:
        ask = self.runtime.decide_url
        return ask(
            self.auth_routes,
            user,
            self.method,
            self.path,
            self.address,
            self.connection,
            mfa=self.has_two_factors,
        )

    def need_identity(self) -> None:
        """Raise `Unavailable` if `user` only stands in for someone whose login could not be read."""
        if self.identity.outage is not None:
            raise Unavailable(self.identity.outage.problem)


def state_being_served(runtime: Runtime) -> RequestState | None:
    caller = current_caller.get()
    # By way of the scope, which forgets a request that is over. A task that it started keeps the context.
    state: RequestState | None = caller.scope.get(SCOPE_KEY) if isinstance(caller, RequestState) else None
    while state is not None and state.runtime is not runtime:
        state = state.outer
    return state


def user_being_served(runtime: Runtime) -> User:
    state = state_being_served(runtime)
    return GUEST if state is None else state.user


def state_of(connection: HTTPConnection | None, asker: str, runtime: Runtime | None = None) -> RequestState:
    """Return the state of a request, or of the one being served. `runtime` must be the one that serves it."""
    state = current_caller.get() if connection is None else connection.scope.get(SCOPE_KEY)
    if not isinstance(state, RequestState):
        if connection is not None and SCOPE_KEY in connection.scope:
            raise ConfigError(
                f"{asker} came too late: the response to this request has already been sent, or has left "
                "AuthMiddleware. Call it in an endpoint. To sign out, have the browser post to /logout."
            )
        raise ConfigError(
            f"{asker} ran outside a request that the auth middleware is serving. "
            "Call auth.install(app), or add Middleware(AuthMiddleware, auth=auth)."
        )
    if runtime is not None and state.runtime is not runtime:
        raise ConfigError(f"{asker} was called on another Auth than the one that is installed on this app.")
    return state

"""What the package knows about one request, from its arrival to its last byte."""

from collections.abc import Awaitable, Callable, Sequence
from typing import TYPE_CHECKING, Any

from starlette.authentication import AuthCredentials
from starlette.requests import HTTPConnection, Request
from starlette.types import Message, Receive, Scope, Send

from ..base.context import current_caller
from ..base.decision import Decision
from ..base.errors import ConfigError
from ..base.user import GUEST, User
from ..sessions.data import SessionData
from ..sessions.ticket import Login, Ticket
from ..sessions.vault import Opened
from .responding import send_with_changes

if TYPE_CHECKING:
    import asyncio

    from ..accounts.account import Proof
    from ..base.errors import Unavailable
    from .gate import Gate
    from .site import Site
    from .streams import Stream

SCOPE_KEY = "starlette_authz.visit"
VARY_COOKIE = (b"vary", b"Cookie")


class Credentials(AuthCredentials):
    """`request.auth`. Each request has its own, and its parts are built only when read."""

    _scopes: list[str] | None = None

    def __init__(self, login: Login | None) -> None:
        self._login = login

    @property
    def scopes(self) -> list[str]:
        """The user's roles, and "authenticated"."""
        if self._scopes is None:
            user = self._login.user if self._login else GUEST
            self._scopes = [*user.roles, "authenticated"] if user.id else []
        return self._scopes

    @scopes.setter
    def scopes(self, scopes: list[str]) -> None:
        self._scopes = scopes

    @property
    def ticket(self) -> Ticket | None:
        """None for a guest, and for credentials that come anew with each request."""
        login = self._login
        return login.as_ticket() if login and login.id and login.user.id else None


class Visit:
    """The usual request sets few of these, so the rest are class attributes that cost it nothing."""

    user: User = GUEST
    login: Login | None = None
    opened: Opened | None = None  # the cookie or token behind `login`
    twins: Sequence[Opened] = ()
    cookie_values: Sequence[bytes] = ()
    has_credentials = False
    decision: Decision | None = None  # of the URL rules, if it was reached without waiting
    session: SessionData | None = None
    proof: "Proof | None" = None  # from `authenticate`, for the `login` that follows it
    outage: "Unavailable | None" = None  # the identity could not be read, and `user` is only a stand-in
    role_guards: tuple[frozenset[str], ...] = ()
    task: "asyncio.Task[Any] | None" = None

    # What the start of the response has to act on.
    denial: Exception | None = None
    renewal: Login | None = None
    set_cookie: bytes | None = None
    has_responded = False

    # Takes over `send` once a response is replaced or watched, and for every WebSocket.
    detour: Callable[[Message], Awaitable[None]] | None = None
    stream: "Stream | None" = None

    def __init__(
        self, gate: "Gate", site: "Site", scope: Scope, receive: Receive, send: Send, path: str
    ) -> None:
        self.gate = gate
        self.site = site
        self.scope = scope
        self.raw_receive = receive
        self.raw_send = send
        self.path = path
        # A mount rewrites root_path in the same scope.
        self.root_path: str = scope.get("root_path", "")
        client = scope.get("client")
        self.address: str | None = client[0] if client else None

    @property
    def method(self) -> str:
        """Upper case, and GET for a WebSocket."""
        method: str = self.scope.get("method", "GET")
        return method.upper()

    def connection(self) -> HTTPConnection:
        """A request without its body, which belongs to the endpoint."""
        return Request(self.scope) if self.scope["type"] == "http" else HTTPConnection(self.scope)

    def adopt(self, login: Login | None) -> None:
        self.login = login
        self.user = self.scope["user"] = login.user if login else GUEST
        self.scope["auth"] = Credentials(login)

    def send(self, message: Message) -> Awaitable[None]:
        """The app's `send`. Not async, so that a message which needs nothing adds no coroutine."""
        if self.detour is not None:
            return self.detour(message)
        if message["type"] != "http.response.start":
            return self.raw_send(message)
        session = self.session
        if (
            self.denial
            or self.renewal
            or self.set_cookie
            or (session is not None and (session or session.stored))
        ):
            return send_with_changes(self, message)
        headers = message["headers"] = [*message.get("headers", ())]
        for name, value in headers:
            if len(name) == 4 or value.startswith(b"text/event-stream"):  # "vary", in any letter case
                return send_with_changes(self, message)
        headers.append(VARY_COOKIE)
        self.has_responded = True
        return self.raw_send(message)


def visit_of(connection: HTTPConnection | None, asker: str) -> Visit:
    """Return the visit of a request, or of the one being served. Without the middleware there is none."""
    visit = current_caller.get() if connection is None else connection.scope.get(SCOPE_KEY)
    if not isinstance(visit, Visit):
        raise ConfigError(
            f"{asker} ran outside a request that the auth middleware is serving. "
            "Call auth.install(app), or add Middleware(AuthMiddleware, auth=auth)."
        )
    return visit

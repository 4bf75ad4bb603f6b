"""`Auth`: the front that an app talks to."""

import logging
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from datetime import timedelta
from typing import Any, Literal, Self

from starlette.applications import Starlette
from starlette.middleware import Middleware
from starlette.requests import HTTPConnection, Request
from starlette.responses import Response
from starlette.routing import BaseRoute

from . import wiring
from .accounts.account import AuthResult, UserStore
from .accounts.api_keys import ApiKey, need_api_keys
from .accounts.credentials import CredentialStore
from .accounts.mailed import need_invitations
from .assembly import Arguments, assemble
from .base.arguments import Duration, Names, parse_flag, parse_names
from .base.decision import Decision
from .base.errors import ConfigError, Unavailable
from .base.events import Event
from .base.templates import Folder
from .base.user import User, UserId, parse_user_id
from .policy.objects.acl import Acl
from .policy.roles.rbac import Rbac
from .policy.urls.rules import Rules
from .sessions.keys import SecretKey
from .sessions.server_backend import ServerBackend
from .sessions.ticket import Ticket, extras_for
from .web.cookie import Cookie
from .web.forward_auth import answer_proxy
from .web.framework import (
    add_innermost_middleware,
    built_middleware,
    listed_middleware,
    surround_own_middleware,
)
from .web.login.page import LoginPage, PageRenderer
from .web.login.passwords import change_password
from .web.login.routes import return_url
from .web.login.session import sign_in, sign_out
from .web.login.tokens import token_for_user, user_for_token
from .web.middleware import AuthMiddleware
from .web.neighbours import ExplainOrder
from .web.openapi import mark_protected_operations
from .web.plugins import Feature, Provider
from .web.request_state import state_of, user_being_served
from .web.routing.auth_routes import FORWARD_AUTH_MARK
from .web.routing.site import DEFAULT_LOGIN_URL
from .web.runtime import OnDenied, SendMail
from .web.template_globals import template_globals
from .wiring import Store

log = logging.getLogger("starlette_authz")


class Auth:
    """Knows who is calling and what they may do. docs/reference.md describes each argument.

    Raises `ConfigError` for a set-up that is wrong or unsafe.
    """

    def __init__(
        self,
        secret_key: SecretKey | Sequence[SecretKey],
        *,
        users: UserStore | None = None,
        providers: Sequence[Provider] = (),
        store: Store | None = None,
        credentials: CredentialStore | None = None,
        sessions: Literal["ticket", "server"] | None = None,
        rules: Rules | None = None,
        rbac: Rbac | None = None,
        acl: Acl | None = None,
        login_url: str | None = DEFAULT_LOGIN_URL,
        return_param: str = "next",
        timeout: Duration = timedelta(minutes=30),
        renew_after: Duration | None = None,
        max_lifetime: Duration | None = timedelta(hours=12),
        remember_for: Duration | None = timedelta(days=30),
        passive: Names = (),
        max_sessions: int | None = None,
        bind_to_address: bool = False,
        cookie: Cookie = Cookie(),  # noqa: B008 - immutable
        trusted_origins: Names = (),
        on_denied: OnDenied | None = None,
        on_event: Callable[[Event], object] | None = None,
        clock: Callable[[], float] = time.time,
        login_page: PageRenderer = LoginPage(),  # noqa: B008 - immutable
        prefix: str = "",
        pages: bool = True,
        public_url: str | None = None,
        recheck_after: Duration | None = None,
        features: Sequence[Feature] = (),
        mail: SendMail | None = None,
        templates: Folder | None = None,
    ) -> None:
        arguments = Arguments(
            secret_key=secret_key,
            users=users,
            providers=providers,
            store=store,
            credentials=credentials,
            sessions=sessions,
            rules=rules,
            rbac=rbac,
            acl=acl,
            login_url=login_url,
            return_param=return_param,
            timeout=timeout,
            renew_after=renew_after,
            max_lifetime=max_lifetime,
            remember_for=remember_for,
            passive=passive,
            max_sessions=max_sessions,
            bind_to_address=bind_to_address,
            cookie=cookie,
            trusted_origins=trusted_origins,
            on_denied=on_denied,
            on_event=on_event,
            clock=clock,
            login_page=login_page,
            prefix=prefix,
            pages=pages,
            public_url=public_url,
            recheck_after=recheck_after,
            features=features,
            mail=mail,
            templates=templates,
        )
        self._impl, self._make_routes = assemble(arguments)

    @property
    def users(self) -> Any:
        """The user store, as it was given. As a `UserStore`, none of its methods would pass a type check."""
        return self._impl.users

    @property
    def rbac(self) -> Rbac | None:
        """The role graph that was given, or else that of `acl`."""
        return self._impl.rbac

    @property
    def acl(self) -> Acl | None:
        """The object permissions, as they were given."""
        return self._impl.acl

    def install(self, app: Starlette) -> None:
        """Add the middleware inside all others, the sign-in routes, and on FastAPI the OpenAPI locks."""
        if not isinstance(app, Starlette):
            raise ConfigError(
                "auth.install takes a Starlette or FastAPI app. Wrap any other in AuthMiddleware."
            )
        if built_middleware(app) is not None:
            raise ConfigError("auth.install(app) came after the app started. Call it where the app is made.")
        if any(entry.cls is AuthMiddleware for entry in listed_middleware(app)):
            raise ConfigError("This app already has the auth middleware. Call auth.install(app) once.")
        add_innermost_middleware(app, Middleware(AuthMiddleware, auth=self))
        surround_own_middleware(app, Middleware(ExplainOrder, self._impl.server_backend is not None))
        app.router.routes[:0] = self.routes()
        mark_protected_operations(app, self._impl)

    def routes(self) -> list[BaseRoute]:
        """Return the sign-in routes, for an app that adds the middleware by hand."""
        return self._make_routes()

    async def authenticate(self, request: HTTPConnection, name: str, password: str) -> User:
        """Return the user whose password this is. Raises `LoginFailed`, or `Unavailable`."""
        state = state_of(request, "auth.authenticate()", self._impl)
        with _logging_outage("auth.authenticate()"):
            state.result = await self._impl.authenticator.check_password(name, password, state.address)
        return state.result.user

    async def login(
        self,
        request: HTTPConnection,
        user: User,
        remember: bool | Duration = False,
        *,
        add_roles: Names = (),
        data: Mapping[str, Any] | None = None,
        skip_second_factor: bool = False,
        lasts: Duration | None = None,
        cookie_path: str | None = None,
    ) -> None:
        """Start a login, whose cookie goes out with the response.

        `add_roles` and `data` belong to this login alone, and outlast every reading of the account.
        So do `lasts`, which replaces `timeout` and `max_lifetime`, and `cookie_path`.
        Raises `LoginFailed` for a user whom `users` does not know or has disabled, and
        `SecondFactorRequired` for one who has a second factor to give, unless `skip_second_factor`.
        """
        state = state_of(request, "auth.login()", self._impl)
        if not isinstance(user, User) or not user.is_authenticated:
            raise ConfigError("auth.login() takes a User, as in User(id, name, roles), and not GUEST.")
        parse_flag(skip_second_factor, "auth.login(skip_second_factor=)")
        result = state.result if state.result and state.result.user.id == user.id else AuthResult(user, "app")
        if result.user != user:
            result = result._replace(user=user, source="app")
        with _logging_outage("auth.login()"):
            await sign_in(
                state,
                result._replace(extras=extras_for(add_roles, data), skip_second_factor=skip_second_factor),
                remember,
                lasts=lasts,
                cookie_path=cookie_path,
                return_to=self.return_url(request, f"{state.root_path.rstrip('/')}/"),
            )

    async def logout(self, request: HTTPConnection) -> None:
        """End the request's login, for every copy of its cookie or token."""
        with _logging_outage("auth.logout()"):
            await sign_out(state_of(request, "auth.logout()", self._impl))

    async def issue_token(self, user: User, *, skip_second_factor: bool = False) -> str:
        """Return a token of `BearerTokens`, which is never fresh. It raises as `login` does."""
        parse_flag(skip_second_factor, "auth.issue_token(skip_second_factor=)")
        with _logging_outage("auth.issue_token()"):
            return await token_for_user(self._impl, user, skip_second_factor=skip_second_factor)

    async def user_for_token(self, token: str) -> User:
        """Return whose token of `BearerTokens` this is, or `GUEST` if it is not valid."""
        with _logging_outage("auth.user_for_token()"):
            return await user_for_token(self._impl, token)

    def current_user(self) -> User:
        """Return the user of the request being served, or `GUEST` outside one."""
        return user_being_served(self._impl)

    def has_role(self, user: User, name: str) -> bool:
        """Return whether `roles=name` in a rule or a guard would admit the user."""
        if not isinstance(user, User):
            raise ConfigError(
                f"auth.has_role() takes a User, such as request.user, not a {type(user).__name__}."
            )
        return self._impl.roles.holds_any(user, frozenset(parse_names(name, "auth.has_role(name=)")))

    def return_url(self, request: HTTPConnection, default: str = "/") -> str:
        """Return where to go after signing in: always a local URL."""
        return return_url(request, self._impl.return_param, default)

    async def set_password(self, user_id: UserId, password: str) -> None:
        """Set a password and end the account's logins. Raises `AccountError` if it is refused."""
        with _logging_outage("auth.set_password()"):
            await self._impl.accounts.set_password(parse_user_id(user_id), password)

    async def change_password(self, request: HTTPConnection, current: str, new: str) -> None:
        """As `set_password`, but the request's login stays. A wrong `current` raises `LoginFailed`."""
        with _logging_outage("auth.change_password()"):
            await change_password(state_of(request, "auth.change_password()", self._impl), current, new)

    async def logout_everywhere(self, user_id: UserId) -> None:
        """End all of a user's logins, tokens and open streams, on every worker."""
        with _logging_outage("auth.logout_everywhere()"):
            await self._impl.accounts.logout_everywhere(parse_user_id(user_id))

    async def refresh_user(self, user_id: UserId) -> None:
        """Make the user's live logins read the account again, within a second."""
        with _logging_outage("auth.refresh_user()"):
            await self._impl.accounts.refresh_logins(parse_user_id(user_id))

    async def list_sessions(self, user_id: UserId) -> list[Ticket]:
        """Return the user's live logins, the most recently active first. Needs server sessions."""
        with _logging_outage("auth.list_sessions()"):
            logins = await self._server_backend("auth.list_sessions()").logins_of(parse_user_id(user_id))
        lifetime, now = self._impl.sessions.lifetime, self._impl.clock()
        logins = [login for login in logins if not lifetime.is_forgotten(login, now)]
        return [login.as_ticket() for login in sorted(logins, key=lambda login: -login.issued_at)]

    async def end_session(self, session_id: str, *, user_id: UserId | None = None) -> None:
        """End the server session with this `Ticket.id`; with `user_id`, only if it is that user's."""
        owner = None if user_id is None else parse_user_id(user_id)
        with _logging_outage("auth.end_session()"):
            login = await self._server_backend("auth.end_session()").end_by_id(session_id, owner)
        if login is not None:
            self._impl.audit.record("login_ended", login.user.id, cause="end_session")

    async def invite(self, email: str, roles: Names = ()) -> None:
        """Mail a link that makes an account. Raises `AccountError` if the address is bad or has one."""
        await need_invitations(self._impl.services, "auth.invite()").invite(email, roles)

    async def create_api_key(
        self, user_id: UserId, name: str, scopes: Names | None = None, expires_in: Duration | None = None
    ) -> ApiKey:
        """Return a new key, whose `secret` is shown this once. Raises `AccountError` if it is refused."""
        keys = need_api_keys(self._impl.services, "auth.create_api_key()")
        return await keys.create(parse_user_id(user_id), name, scopes, expires_in)

    async def list_api_keys(self, user_id: UserId) -> list[ApiKey]:
        """Return the user's keys, the newest first, without their secrets."""
        keys = need_api_keys(self._impl.services, "auth.list_api_keys()")
        return await keys.keys_of(parse_user_id(user_id))

    async def revoke_api_key(self, key_id: str, user_id: UserId | None = None) -> bool:
        """End a key on every worker; with `user_id`, only if it is that user's. Return whether it did."""
        keys = need_api_keys(self._impl.services, "auth.revoke_api_key()")
        return await keys.revoke(key_id, None if user_id is None else parse_user_id(user_id))

    def can_visit(
        self, user: User, path: str, method: str = "GET", ip: str | None = None, *, mfa: bool = False
    ) -> Decision:
        """Ask the URL rules, about a decoded path without `root_path` or query. Guards are not asked.

        `mfa` is whether to assume a login with two factors, which a guest never has.
        """
        mfa = mfa and user.is_authenticated
        return self._impl.decide_url(self._impl.auth_routes, user, method.upper(), path, ip, mfa=mfa)

    def template_globals(self) -> dict[str, Callable[..., bool]]:
        """Return `can`, `can_on` and `can_visit`, which answer for the user of the current request."""
        return template_globals(self._impl)

    async def forward_auth(self, request: Request) -> Response:
        """An endpoint for nginx's `auth_request`, and the forward auth of Traefik and Caddy."""
        return await answer_proxy(state_of(request, "auth.forward_auth", self._impl), request)

    setattr(forward_auth, FORWARD_AUTH_MARK, True)

    async def __aenter__(self) -> Self:
        try:
            await self._impl.load()
        except BaseException:
            await self._impl.close()
            raise
        return self

    async def __aexit__(self, *exception: object) -> None:
        await self._impl.close()

    def _server_backend(self, asker: str) -> ServerBackend:
        if self._impl.server_backend is None:
            raise wiring.needs_server_sessions(asker)
        return self._impl.server_backend


@contextmanager
def _logging_outage(call: str) -> Iterator[None]:
    """In an app's endpoint, Starlette answers `Unavailable` before the middleware can see its cause."""
    try:
        yield
    except Unavailable as error:
        log.warning("%s failed: %r", call, error.problem)
        raise

"""The parts that serve a request, as one `Auth` has wired them."""

import logging
from collections.abc import Awaitable, Callable, Mapping, Sequence
from dataclasses import dataclass, field
from email.message import EmailMessage
from typing import Any

from starlette.requests import HTTPConnection
from starlette.responses import Response

from ..accounts.account import UserStore
from ..accounts.authenticator import Authenticator
from ..accounts.credentials import CredentialStore
from ..accounts.factors import Factors
from ..accounts.service import AccountService
from ..base.decision import Decision, NeedsTwoFactors
from ..base.diagnosis import Diagnose
from ..base.errors import ConfigError, LoginTooLarge
from ..base.events import AuditTrail
from ..base.poller import Poller
from ..base.services import Services
from ..base.templates import Templates
from ..base.user import User
from ..policy.objects.acl import Acl
from ..policy.role_lookup import RoleLookup
from ..policy.roles.rbac import Rbac
from ..policy.urls.paths import PathSet, path_problem
from ..policy.urls.rule_index import RuleIndex
from ..sessions.keys import Keyring
from ..sessions.lifetime import MAX_REMEMBER
from ..sessions.manager import SessionManager
from ..sessions.server_backend import ServerBackend
from ..sessions.ticket_backend import TicketBackend
from .cookie import CookieHeaders
from .csrf import CsrfCheck
from .login.pipeline import LoginPipeline
from .login.schemes import AuthSchemes
from .routing.auth_routes import AuthRoutes, RouteExemption
from .streams import StreamWatcher

log = logging.getLogger("starlette_authz")

OnDenied = Callable[[Any, Decision], Response | Awaitable[Response | None] | None]
SendMail = Callable[[EmailMessage], Awaitable[object]]

PUBLIC_METADATA = Decision(True, "the metadata of a resource is open whatever the rules say")
NO_RULES = Decision(True, "there are no URL rules")


@dataclass(slots=True, repr=False, eq=False, kw_only=True)
class Runtime:
    clock: Callable[[], float]
    audit: AuditTrail
    keyring: Keyring
    cookie: CookieHeaders
    csrf: CsrfCheck
    sessions: SessionManager
    server_backend: ServerBackend | None
    streams: StreamWatcher
    authenticator: Authenticator
    logins: LoginPipeline
    users: UserStore | None
    credentials: CredentialStore | None
    factors: Factors | None  # wherever there are `credentials`, whether or not a factor is listed
    store: object  # like `providers`, as `Auth` was given it, for `doctor`
    providers: Sequence[object]
    features: Sequence[object]
    mail: SendMail | None
    templates: Templates
    accounts: AccountService
    rules: RuleIndex | None
    roles: RoleLookup
    rbac: Rbac | None
    acl: Acl | None
    policy_pollers: Sequence[Poller]
    passive: PathSet | None
    return_param: str
    prefix: str  # like `public_url`, without a last slash
    pages: bool
    public_url: str | None
    on_denied: OnDenied | None
    declared_routes: AuthRoutes
    auth_routes: AuthRoutes  # that of the app last started, for questions that come without a request
    schemes: AuthSchemes = field(default_factory=AuthSchemes)
    services: Services = field(default_factory=Services)
    reauthentication_paths: Mapping[str, str] = field(default_factory=dict)  # by a login's source
    login_links: Sequence[tuple[str, str]] = ()  # each label, and its path without the prefix
    loaders: list[Callable[[], Awaitable[None]]] = field(default_factory=list)  # of plug-ins, at start-up
    diagnoses: dict[str, Diagnose] = field(default_factory=dict)  # those that need this `Auth`, by name
    flush_mail: Callable[[], Awaitable[None]] | None = None
    closers: list[Callable[[], Awaitable[None]]] = field(default_factory=list)
    gives_two_factors: bool = False  # whether any plug-in can make such a login

    def need_two_factors(self, asker: str) -> None:
        """Raise a `ConfigError` if no login could ever meet an `mfa=True`."""
        # The app behind a login page on another host may have factors of its own.
        if not self.gives_two_factors and not self.declared_routes.is_login_elsewhere:
            raise ConfigError(
                f"{asker} asks for two factors, which nobody could give. Add Totp() to Auth(features=), "
                "or Passkeys() or a provider with trust_mfa=True to Auth(providers=)."
            )

    def decide_url(
        self,
        auth_routes: AuthRoutes,
        user: User,
        method: str,
        path: str,
        address: str | None,
        get_request: Callable[[], HTTPConnection] | None = None,
        *,
        mfa: bool = False,
    ) -> Decision:
        """`mfa` is whether the login has two factors."""
        decision = self._decide_url(auth_routes, user, method, path, address, get_request, mfa)
        if mfa or decision or not (auth_routes.root_paths and self.rules and self.rules.mfa_rule):
            return decision
        # Several rules have had a say, so the one that refused cannot tell whether two factors would help.
        with_two = self._decide_url(auth_routes, user, method, path, address, get_request, True)
        if not with_two:
            return with_two
        return (
            decision
            if isinstance(decision, NeedsTwoFactors)
            else NeedsTwoFactors(f"only with two factors {with_two.reason}")
        )

    def _decide_url(
        self,
        auth_routes: AuthRoutes,
        user: User,
        method: str,
        path: str,
        address: str | None,
        get_request: Callable[[], HTTPConnection] | None,
        mfa: bool,
    ) -> Decision:
        if problem := path_problem(path):
            return Decision(False, problem)
        if self.rules is None:
            return NO_RULES
        if (exemption := auth_routes.exemption(method, path)) is RouteExemption.METADATA:
            return PUBLIC_METADATA
        if exemption is not None:
            return self.rules.decide_exempt(method, path, address)
        for spelling in auth_routes.spellings(path)[1:]:
            decision = self.rules.decide(user, method, spelling, address, get_request, mfa)
            if not decision and self.rules.is_beside_the_path(decision, method, path):
                return decision
        decision = self.rules.decide(user, method, path, address, get_request, mfa)
        if not decision and auth_routes.root_paths and auth_routes.root_paths.is_in_rules:
            prefixed = auth_routes.root_paths.own + path
            # An allow that is written with the prefix outranks the default and a catch-all, and no more.
            if not self.rules.is_beside_the_path(decision, method, prefixed):
                return self.rules.decide(user, method, prefixed, address, get_request, mfa) or decision
        return decision

    def size_problem(self, user: User) -> str | None:
        """Say why a login of this user would not fit in its cookie, or return None."""
        backend, now = self.sessions.backend, self.clock()
        if not isinstance(backend, TicketBackend):
            return None
        # Each field at its longest, so that whoever passes can sign in, and be renewed, in every way.
        login = self.sessions.guest_login()._replace(
            id="i" * 22,
            user=user,
            source="password",
            issued_at=now + MAX_REMEMBER,
            expires_at=now + MAX_REMEMBER,
            ends_at=now + MAX_REMEMBER,
            cookie_path=self.cookie.settings.path,
            password_tag=self.sessions.password_tag(""),
            generation=int(now * 1000),
            revision=int(now * 1000),
            address="a" * 45 if self.sessions.bind_to_address else None,
        )
        try:
            self.cookie.setting(backend.seal(login, "cookie"), secure=True, max_age=MAX_REMEMBER)
        except LoginTooLarge as error:
            return str(error)
        return None

    async def load(self) -> None:
        """Return once policy and revocations are loaded, or raise `Unavailable`."""
        for poller in self.policy_pollers:
            await poller.ready()
        if self.server_backend is None:
            await self.sessions.revocations.ready()
        for load in self.loaders:
            await load()

    async def flush(self) -> None:
        """Finish the work that calls the app's own code: its user store, `mail` and `on_event`."""
        if self.flush_mail is not None:
            await self.flush_mail()
        await self.audit.flush()

    async def close(self) -> None:
        for close in filter(None, [self.flush_mail, *self.closers]):
            try:
                await close()
            except Exception:
                log.exception("A connection could not be closed")

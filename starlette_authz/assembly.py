"""Builds what serves requests from the arguments of `Auth`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Literal

from starlette.routing import BaseRoute

from . import wiring
from .accounts.account import UserStore
from .accounts.adapter import AsyncUsers
from .accounts.authenticator import Authenticator
from .accounts.credentials import CredentialStore, credentials_for
from .accounts.factors import Factors
from .accounts.service import Effect
from .base.arguments import Duration, Names
from .base.events import AuditTrail, Event
from .base.templates import Folder, Templates
from .policy.objects.acl import Acl
from .policy.role_lookup import TicketRoles
from .policy.roles.rbac import Rbac
from .policy.urls.paths import PathSet
from .policy.urls.rule_index import RuleIndex
from .policy.urls.rules import Rules
from .sessions.keys import Keyring, SecretKey
from .sessions.lifetime import Lifetime
from .sessions.manager import SessionManager
from .sessions.server_backend import ServerBackend
from .stores.memory import MemoryStore
from .web.cookie import Cookie, CookieHeaders
from .web.csrf import CsrfCheck
from .web.login.factors import listed_factors
from .web.login.page import PageRenderer
from .web.login.passwords import forget_old_password
from .web.login.pipeline import LoginPipeline
from .web.login.routes import SignInFlow
from .web.login.second_factor import second_factor_routes
from .web.plugins import Feature, Plugin, Provider
from .web.routing.auth_routes import AuthRoutes
from .web.routing.site import parse_prefix, parse_public_url, resolve_login_url
from .web.runtime import OnDenied, Runtime, SendMail
from .web.streams import StreamWatcher

MakeRoutes = Callable[[], list[BaseRoute]]


@dataclass(frozen=True, slots=True, repr=False, eq=False, kw_only=True)
class Arguments:
    """As `Auth` was given them, unchecked. The defaults stand in its signature alone."""

    secret_key: SecretKey | Sequence[SecretKey]
    users: UserStore | None
    providers: Sequence[Provider]
    store: wiring.Store | None
    credentials: CredentialStore | None
    sessions: Literal["ticket", "server"] | None
    rules: Rules | None
    rbac: Rbac | None
    acl: Acl | None
    login_url: str | None
    return_param: str
    timeout: Duration
    renew_after: Duration | None
    max_lifetime: Duration | None
    remember_for: Duration | None
    passive: Names
    max_sessions: int | None
    bind_to_address: bool
    cookie: Cookie
    trusted_origins: Names
    on_denied: OnDenied | None
    on_event: Callable[[Event], object] | None
    clock: Callable[[], float]
    login_page: PageRenderer
    prefix: str
    pages: bool
    public_url: str | None
    recheck_after: Duration | None
    features: Sequence[Feature]
    mail: SendMail | None
    templates: Folder | None


def assemble(given: Arguments) -> tuple[Runtime, MakeRoutes]:
    """Return the runtime, and a function that makes our routes for an app. Raises `ConfigError`."""
    _check(given)
    plugins = wiring.plugins_of(given.providers, given.features)
    runtime = _build_runtime(given, plugins)
    make_routes = _build_routes(runtime, given.login_page, plugins)
    if not runtime.declared_routes.names_a_route:
        runtime.auth_routes = runtime.declared_routes.with_routes(make_routes())
    # Last, so that a refused set-up leaves nothing on a policy that the app goes on using.
    for policy, kind in ((runtime.rbac, "roles_changed"), (runtime.acl, "permissions_changed")):
        if policy is not None:
            policy._impl.observers.append(wiring.recorder(runtime.audit, kind))
    return runtime, make_routes


def _check(given: Arguments) -> None:
    """Check those arguments that no part checks as it takes them."""
    wiring.expect(given.rules, (Rules, type(None)), "rules", "a Rules, as in Rules([allow('/')])")
    wiring.expect(given.cookie, Cookie, "cookie", "a Cookie")
    wiring.expect_methods(
        given.users, ("by_name", "by_id"), "users", "Users or an object with by_name and by_id"
    )
    wiring.expect_methods(given.store, ("load_session",), "store", "a store object, as in RedisStore(url)")
    wiring.expect_functions(
        on_denied=given.on_denied, on_event=given.on_event, clock=given.clock, login_page=given.login_page
    )
    wiring.expect_methods(given.mail, ["__call__"], "mail", "Smtp(url, sender=...) or an async function")
    wiring.expect(given.bind_to_address, bool, "bind_to_address", "True or False")
    wiring.expect(given.pages, bool, "pages", "True or False")
    wiring.check_session_arguments(given.store, given.sessions, given.max_sessions)


def _build_sessions(given: Arguments, keyring: Keyring, audit: AuditTrail) -> SessionManager:
    lifetime = Lifetime(
        timeout=given.timeout,
        renew_after=given.renew_after,
        recheck_after=given.recheck_after,
        max_lifetime=given.max_lifetime,
        remember_for=given.remember_for,
    )
    return SessionManager(
        keyring,
        lifetime,
        audit,
        given.clock,
        store=given.store,
        kind=given.sessions,
        max_sessions=given.max_sessions,
        bind_to_address=given.bind_to_address,
        encrypt=given.cookie.encrypt,
        read_account=None if given.users is None else partial(wiring.read_account, AsyncUsers(given.users)),
    )


def _build_factors(credentials: CredentialStore, audit: AuditTrail, clock: Callable[[], float]) -> Factors:
    from .stores.sql.factors import SqlFactors  # Only now is the extra known to be installed.

    return Factors(SqlFactors.of(credentials), audit, clock)


def _build_runtime(given: Arguments, plugins: Sequence[Plugin]) -> Runtime:
    users, store, acl, clock = given.users, given.store, given.acl, given.clock
    keyring, audit = Keyring(given.secret_key), AuditTrail(given.on_event, clock)
    sessions = _build_sessions(given, keyring, audit)
    streams = StreamWatcher(sessions.revocations)

    prefix = parse_prefix(given.prefix)
    auth_routes = AuthRoutes(resolve_login_url(given.login_url, prefix, given.pages))

    rbac = wiring.parse_role_graph(given.rbac, acl)
    roles = TicketRoles() if rbac is None else rbac._impl.lookup
    policies = [part._impl for part in (acl, rbac) if part is not None]

    external = [plugin.external for plugin in plugins if plugin.external]
    wiring.warn_of_chosen_names(given.rules, users, external)
    counters = MemoryStore() if store is None else store
    lookup = wiring.account_lookup(users, keyring)
    authenticator = Authenticator(users, external, counters, clock, audit, lookup)
    steps = [step for plugin in plugins for step in plugin.steps]
    followers: list[Effect] = []
    credentials = credentials_for(given.credentials, users)
    factors = None if credentials is None else _build_factors(credentials, audit, clock)
    public_url = parse_public_url(given.public_url)

    runtime: Runtime = Runtime(
        clock=clock,
        audit=audit,
        keyring=keyring,
        cookie=CookieHeaders(given.cookie),
        csrf=CsrfCheck(given.trusted_origins),
        sessions=sessions,
        server_backend=sessions.backend if isinstance(sessions.backend, ServerBackend) else None,
        streams=streams,
        authenticator=authenticator,
        accounts=wiring.build_accounts(
            users,
            audit,
            authenticator,
            sessions.backend,
            [part._impl.forget_user for part in (rbac, acl) if part is not None],
            followers,
            lambda user_id: forget_old_password(runtime, user_id),
            public_url,
        ),
        logins=LoginPipeline(sessions, steps, audit, factors),
        users=users,
        credentials=credentials,
        factors=factors,
        store=store,
        providers=tuple(given.providers),
        features=tuple(given.features),
        mail=given.mail,
        templates=Templates(given.templates),
        login_links=[link for plugin in plugins for link in plugin.login_links],
        rules=None if given.rules is None else RuleIndex(given.rules, roles),
        roles=roles,
        rbac=rbac,
        acl=acl,
        policy_pollers=[policy.poller for policy in policies if policy.poller],
        passive=PathSet(given.passive, "Auth(passive=)") or None,
        return_param=wiring.parse_return_param(given.return_param),
        prefix=prefix,
        pages=given.pages,
        public_url=public_url,
        on_denied=given.on_denied,
        declared_routes=auth_routes,
        auth_routes=auth_routes,
        closers=[
            audit.flush,
            streams.aclose,
            *(policy.replica.close for policy in policies),
            *wiring.closers_of(sessions.revocations.poller, users, store, given.credentials),
            *(plugin.close for plugin in plugins if plugin.close),
        ],
    )
    if factors is not None:
        runtime.accounts.cleaners.append(factors.drop_user)
        if runtime.accounts.editable is None:
            authenticator.on_create = runtime.accounts.drop_credentials
    for feature in given.features:
        runtime.templates.load(type(feature).__name__)
    listed: list[wiring.Listed] = [*given.providers, *given.features]
    wiring.bind_plugins(runtime, listed, plugins, steps, followers)
    runtime.gives_two_factors = bool(listed_factors(runtime)) or any(plugin.trusts_mfa for plugin in plugins)
    if runtime.rules is not None and runtime.rules.mfa_rule is not None:
        runtime.need_two_factors(str(runtime.rules.mfa_rule))
    runtime.schemes = wiring.build_schemes(runtime, listed, plugins)
    runtime.reauthentication_paths = {
        source: path for plugin in plugins for source, path in plugin.reauthentication_paths.items()
    }
    return runtime


def _build_routes(runtime: Runtime, login_page: PageRenderer, plugins: Sequence[Plugin]) -> MakeRoutes:
    flow = SignInFlow(
        runtime,
        login_page,
        [plugin.button for plugin in plugins if plugin.button],
        {source: hook for plugin in plugins for source, hook in plugin.after_sign_out.items()},
    )
    provider_routes = [plugin.routes for plugin in plugins if plugin.routes]
    return lambda: [*flow.routes([*provider_routes, second_factor_routes])]

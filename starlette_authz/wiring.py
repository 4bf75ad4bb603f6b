"""Checks the arguments of `Auth`, and joins parts that do not know each other."""

import logging
import re
from collections.abc import Awaitable, Callable, Iterable, Sequence
from typing import Any, Protocol
from urllib.parse import urlsplit

from .accounts.account import LinkStore, UserStore, earlier_stamps, password_stamp
from .accounts.adapter import AsyncUsers
from .accounts.authenticator import Authenticator
from .accounts.editable import editable_impl
from .accounts.external import ExternalProvider
from .accounts.passwords.lookup import AccountLookup
from .accounts.passwords.throttle import CounterStore
from .accounts.service import AccountService, Cleaner, Effect
from .accounts.users import Users
from .base.errors import ConfigError
from .base.events import AuditTrail
from .policy.objects.acl import Acl
from .policy.roles.rbac import Rbac
from .policy.urls.rules import Rules
from .sessions.backend import SessionBackend
from .sessions.keys import Keyring
from .sessions.manager import AccountState
from .sessions.store import SessionStore
from .web.login.pipeline import LoginStep
from .web.login.schemes import AuthScheme, AuthSchemes
from .web.login.standing import note_sign_out
from .web.plugins import Feature, Plugin, Provider
from .web.runtime import Runtime

log = logging.getLogger("starlette_authz")

Listed = Provider | Feature


class Store(SessionStore, CounterStore, Protocol):
    """`MemoryStore`, `RedisStore` or `SqlStore`."""


def check_session_arguments(store: Store | None, sessions: str | None, max_sessions: int | None) -> None:
    if sessions not in (None, "ticket", "server"):
        raise ConfigError(f"Auth(sessions={sessions!r}) must be 'ticket' or 'server'.")
    if max_sessions is not None and (type(max_sessions) is not int or max_sessions < 1):
        raise ConfigError(f"Auth(max_sessions={max_sessions!r}) must be 1 or more, or None for no limit.")
    if sessions == "server" and store is None:
        raise ConfigError(
            'Auth(sessions="server") needs a store. Pass store=RedisStore(...) or MemoryStore().'
        )
    if max_sessions is not None and (store is None or sessions == "ticket"):
        raise needs_server_sessions("Auth(max_sessions=)")


def needs_server_sessions(what: str) -> ConfigError:
    return ConfigError(
        f"{what} needs server sessions, because nobody keeps a list of tickets. "
        'Pass store=... and sessions="server".'
    )


def expect_functions(**arguments: object) -> None:
    for name, function in arguments.items():
        if function is not None and not callable(function):
            raise ConfigError(f"Auth({name}=) must be a function, not a {type(function).__name__}.")


def build_accounts(
    users: UserStore | None,
    audit: AuditTrail,
    authenticator: Authenticator,
    backend: SessionBackend,
    cleaners: Sequence[Cleaner],
    followers: Sequence[Effect],
    after_new_password: Effect,
    public_url: str | None,
) -> AccountService:
    async def end_logins(user_id: str) -> None:
        note_sign_out(user_id)
        await tell(backend.end_all, user_id)

    async def tell(tell_logins: Effect, user_id: str) -> None:
        authenticator.forget(user_id)
        try:
            await tell_logins(user_id)
        finally:  # An API key needs no store, and so goes on working while that is down.
            for follow in followers:
                await follow(user_id)

    return AccountService(
        users,
        audit,
        end_logins=end_logins,
        refresh_logins=lambda user_id: tell(backend.request_reload, user_id),
        after_new_password=after_new_password,
        cleaners=cleaners,
        providers=[provider.name for provider in authenticator.providers],
        site=(urlsplit(public_url or "").hostname or "").removeprefix("www."),
    )


def expect(value: object, kind: type | tuple[type, ...], argument: str, fix: str) -> None:
    """Name the type alone: a misplaced value may be a URL with a password in it."""
    if not isinstance(value, kind):
        raise ConfigError(f"Auth({argument}=) must be {fix}, not a {type(value).__name__}.")


def expect_methods(value: object, methods: Iterable[str], argument: str, fix: str) -> None:
    if value is not None and (isinstance(value, type) or not all(hasattr(value, name) for name in methods)):
        raise ConfigError(f"Auth({argument}=) must be {fix}, not a {type(value).__name__}.")


def plugins_of(providers: Sequence[Provider], features: Sequence[Feature]) -> list[Plugin]:
    """Return the providers' plug-ins, and then the features'."""
    expect(providers, (list, tuple), "providers", "a list, as in [BearerTokens()]")
    expect(features, (list, tuple), "features", "a list, as in [PasswordReset()]")
    given: dict[str, Sequence[object]] = {"providers": providers, "features": features}
    for argument, plugins in given.items():
        for each in plugins:
            if isinstance(each, type) and issubclass(each, Provider | Feature):
                raise ConfigError(
                    f"Auth({argument}=) must be a list of {argument[:-1]} objects, and "
                    f"{each.__name__} is a class. List {each.__name__}(...) in its place."
                )
    for provider in providers:
        if isinstance(provider, Feature):
            raise ConfigError(f"{type(provider).__name__} is a feature. Move it to Auth(features=[...]).")
        expect(provider, Provider, "providers", "a list of provider objects, as in [BearerTokens()]")
    for feature in features:
        name = type(feature).__name__
        if isinstance(feature, Provider):
            raise ConfigError(f"{name} is a provider. Move it to Auth(providers=[...]).")
        expect(feature, Feature, "features", "a list of feature objects, as in [PasswordReset()]")
        if sum(type(each) is type(feature) for each in features) > 1:
            raise ConfigError(f"Auth: {name} is listed twice. List it once.")
    listed: list[Listed] = [*providers, *features]
    return [each._impl for each in listed]


def bind_plugins(
    runtime: Runtime,
    providers: Sequence[Listed],
    plugins: Sequence[Plugin],
    steps: list[LoginStep],
    followers: list[Effect],
) -> None:
    """`steps` and `followers` are the lists that the login pipeline and the account service go through."""
    for provider, plugin in zip(providers, plugins, strict=True):
        if plugin.bind is None:
            continue
        binding = plugin.bind(runtime)
        runtime.services.add(binding.services, type(provider).__name__)
        steps += binding.steps
        followers += filter(None, [binding.on_change])
        runtime.accounts.on_reset += filter(None, [binding.on_reset])
        runtime.accounts.on_new_email += filter(None, [binding.on_new_email])
        runtime.accounts.cleaners += filter(None, [binding.on_delete])
        # Ahead of the stores, which it may still write to.
        runtime.closers[:0] = filter(None, [binding.close])


def build_schemes(runtime: Runtime, providers: Sequence[Listed], plugins: Sequence[Plugin]) -> AuthSchemes:
    sharing: dict[Callable[[Runtime, Sequence[Listed]], AuthScheme], list[Listed]] = {}
    for provider, plugin in zip(providers, plugins, strict=True):
        if plugin.needs_passwords and not runtime.authenticator.takes_passwords:
            raise ConfigError(
                f"{type(provider).__name__} takes passwords, and nothing here can check one. "
                "Pass Auth(users=...), or add a provider such as Ldap."
            )
        if plugin.scheme is not None:
            sharing.setdefault(plugin.scheme, []).append(provider)
    return AuthSchemes(make(runtime, members) for make, members in sharing.items())


def parse_return_param(name: str) -> str:
    if not isinstance(name, str) or not re.fullmatch(r"[\w.-]+", name, re.ASCII):
        raise ConfigError(f"Auth(return_param={name!r}) must be a plain word, such as 'next'.")
    return name


def parse_role_graph(rbac: Rbac | None, acl: Acl | None) -> Rbac | None:
    expect(rbac, (Rbac, type(None)), "rbac", "an Rbac")
    expect(acl, (Acl, type(None)), "acl", "an Acl")
    if acl is not None and rbac is not None and acl._impl.rbac is not rbac:
        raise ConfigError("Auth(acl=) was built on another Rbac than Auth(rbac=). Give both the same one.")
    return rbac if acl is None else acl._impl.rbac


def warn_of_chosen_names(rules: Rules | None, users: object, providers: Sequence[ExternalProvider]) -> None:
    """People often pick their own name at a provider, and could pick one that a rule admits."""
    naming = [each.name for each in providers if users is None or each.create_accounts]
    for rule in rules._impl.rules if rules is not None and naming else ():
        if rule.effect != "deny" and rule.subject.names:
            log.warning(
                "%s admits users by name, and names come from the provider %r. Unless people cannot "
                "choose their name there, admit by role instead.",
                *(rule, naming[0]),
            )


def recorder(audit: AuditTrail, kind: str) -> Callable[[str, dict[str, Any]], None]:
    def record(operation: str, details: dict[str, Any]) -> None:
        audit.record(kind, details.get("user_id"), **{**details, "operation": operation})

    return record


def closers_of(*parts: object) -> list[Callable[[], Awaitable[None]]]:
    """Return the closing methods of those parts that are ours. An app's own user store is its to close."""
    ours = [part for part in parts if any(_is_ours(kind) for kind in type(part).__mro__)]
    found = [getattr(part, "aclose", None) for part in ours]
    return [close for close in found if close is not None]


def _is_ours(kind: type) -> bool:
    return kind.__module__.startswith(f"{__package__}.") and kind not in (UserStore, LinkStore)


async def read_account(users: AsyncUsers, user_id: str) -> AccountState | None:
    account = await users.by_id(user_id)
    if account is None:
        return None
    return AccountState(account.user, password_stamp(account), account.disabled, earlier_stamps(account))


def account_lookup(users: UserStore | None, keyring: Keyring) -> AccountLookup | None:
    if users is None:
        return None
    # Only our stores are known to take all spellings with one `name_key` for one account.
    folds_names = isinstance(users, Users) or editable_impl(users) is not None
    return AccountLookup(AsyncUsers(users), lambda text: keyring.tags(text)[0], folds_names=folds_names)

"""An identity that an external provider vouches for, and the one account that it is linked to."""

import hashlib
from collections.abc import Awaitable, Callable, Mapping
from contextlib import suppress
from typing import Any, NamedTuple, cast

from ..base.errors import ConfigError, LoginFailed, Unavailable
from ..base.frozen import EMPTY
from ..base.text import encode_text
from ..base.user import User
from .account import Account, AccountError, AuthResult, LinkStore, UserStore, ask_store, password_stamp
from .adapter import AsyncUsers
from .addresses import normalize_email
from .names import is_link, is_name, name_key


class ExternalIdentity(NamedTuple):
    """Someone whom a provider vouches for. `subject` is its permanent id for them; `name` is a label."""

    subject: str
    name: str
    roles: tuple[str, ...] = ()
    data: Mapping[str, Any] = EMPTY
    email: str | None = None  # only if the provider has verified it
    has_two_factors: bool = False  # only if the app trusts the provider to say so


CheckPassword = Callable[[str, str], Awaitable[ExternalIdentity]]
SetEmail = Callable[[str, str], Awaitable[None]]
OnCreate = Callable[[str], Awaitable[None]]


class CheckCrashed(Unavailable):
    """An outage that counts as a failed guess, because some libraries raise when a password is wrong."""


class ExternalProvider(NamedTuple):
    """`name` keys the links to internal accounts. `create_accounts` admits identities that have none yet.

    `check_password` returns who this is, or raises `LoginFailed` or `Unavailable`.
    Where a person has several names, `usual_name` returns the one under which guesses at any are counted.
    `assigns_names` says that nobody there can choose another person's address as their name.
    """

    name: str
    create_accounts: bool = False
    gives_roles: bool = True
    check_password: CheckPassword | None = None
    usual_name: Callable[[str], Awaitable[str]] | None = None
    assigns_names: bool = False


def check_can_link(users: UserStore | None, provider: ExternalProvider) -> None:
    """Raise `ConfigError` if `users` lacks a method that this provider needs."""
    needed = ["by_link", "create_linked"] if provider.create_accounts else ["by_link"]
    missing = [method for method in needed if not callable(getattr(users, method, None))]
    if users is not None and missing:
        raise ConfigError(
            f"The provider {provider.name!r} needs links to accounts, but {type(users).__name__} has no "
            f"{' or '.join(missing)} method. Add it as docs/accounts.md shows, or use SqlUsers or Users."
        )


async def prove_linked(
    users: UserStore | None,
    provider: ExternalProvider,
    identity: ExternalIdentity,
    set_email: SetEmail | None = None,
    *,
    takes_email: bool = False,
    on_create: OnCreate | None = None,
) -> AuthResult:
    """Return the sign-in of an identity that a provider vouches for, or raise `LoginFailed`."""
    if not is_link(provider.name, identity.subject):
        raise LoginFailed("unknown_user")
    methods = (provider.name,) if identity.has_two_factors else ()
    if users is None:
        user = User(f"{provider.name}:{identity.subject}", identity.name, identity.roles, identity.data)
        return AuthResult(user, provider.name, user.roles, methods=methods)
    account = await ask_store(cast(LinkStore, users).by_link, provider.name, identity.subject)
    was_linked = account is not None
    if not was_linked and provider.create_accounts:
        if takes_email and not provider.assigns_names and _is_unproved_address(identity):
            # Or the owner of that address could never sign up with it.
            identity = identity._replace(name=f"{identity.name} ({provider.name})")
        account = await _create_account(users, provider.name, identity, set_email, on_create)
    if account is None:
        raise LoginFailed("unknown_user")
    if account.disabled:
        raise LoginFailed("disabled")
    own = account.user
    user = User(own.id, own.name, (*own.roles, *identity.roles), own.data)

    async def is_linked() -> bool:
        holder = await ask_store(cast(LinkStore, users).by_link, provider.name, identity.subject)
        return holder is not None and holder.user.id == own.id

    result = AuthResult(user, provider.name, tuple(identity.roles), password_stamp(account), methods=methods)
    # A store that caches, or reads from a replica, may not show a new link yet.
    return result.provided(is_linked) if was_linked else result


def _is_unproved_address(identity: ExternalIdentity) -> bool:
    key = name_key(identity.name)
    return normalize_email(key) is not None and key != name_key(identity.email or "")


async def _create_account(
    users: UserStore,
    provider: str,
    identity: ExternalIdentity,
    set_email: SetEmail | None,
    on_create: OnCreate | None,
) -> Account | None:
    """Make an account under the first name that is free. A taken name is someone else's account."""
    links, by_name = cast(LinkStore, users), cast(AsyncUsers, users).by_name
    qualified = f"{provider}:{identity.subject}"
    shortened = f"{provider}:{hashlib.sha256(encode_text(qualified)).hexdigest()[:32]}"
    for name in filter(is_name, (identity.name, qualified, shortened)):
        was_free = on_create is not None and await ask_store(by_name, name) is None
        with suppress(AccountError):
            account = await ask_store(links.create_linked, provider, identity.subject, name, identity.data)
            # An app's method may link an account that it has already, which must keep its second factor.
            if on_create and was_free and account and name_key(account.user.name) == name_key(name):
                await on_create(account.user.id)
            if account is not None and set_email is not None and identity.email is not None:
                # An address that is taken stays with its account, and links nothing.
                with suppress(AccountError):
                    await set_email(account.user.id, identity.email)
            return account
        # The same person may be signing in twice at once.
        if account := await ask_store(links.by_link, provider, identity.subject):
            return account
    return None

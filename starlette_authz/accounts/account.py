"""An internal account, the protocols of a user store, and the result of authenticating."""

import base64
import hashlib
import logging
from collections.abc import Awaitable, Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple, Protocol, TypeVar

from ..base.errors import AuthzError, ConfigError, LoginFailed, Unavailable
from ..base.frozen import EMPTY
from ..base.text import encode_text
from ..base.user import User

log = logging.getLogger("starlette_authz")

T = TypeVar("T")

Refusal = Literal[
    "name_taken",
    "unknown_user",
    "already_linked",
    "bad_name",
    "bad_password",
    "bad_link",
    "bad_scope",
    "too_many_keys",
    "email_taken",
    "bad_email",
]


class AccountError(AuthzError, ValueError):
    """A change to an account was refused, and nothing was changed. `reason` says which kind of refusal."""

    def __init__(self, reason: Refusal, message: str) -> None:
        super().__init__(reason, message)
        self.reason = reason

    def __str__(self) -> str:
        return str(self.args[1])


def name_taken(name: str) -> AccountError:
    return AccountError("name_taken", f"The name {name!r} is taken, whatever its case or Unicode form.")


def email_taken() -> AccountError:
    return AccountError("email_taken", "That email address belongs to another account.")


def unknown_user(user_id: str) -> AccountError:
    return AccountError("unknown_user", f"No account has the id {user_id[:100]!r}.")


def already_linked(provider: str, subject: str) -> AccountError:
    return AccountError("already_linked", f"{subject!r} of {provider!r} is linked to another account.")


@dataclass(frozen=True, slots=True)
class Account:
    """A user with the means to sign in. Without `password_hash`, no password of ours fits it.

    `email` is an address that its owner has proved. Whoever reads mail there can take over the account.
    """

    user: User
    password_hash: str | None = field(default=None, repr=False)
    disabled: bool = False
    email: str | None = field(default=None, repr=False, kw_only=True)

    def __post_init__(self) -> None:
        if not isinstance(self.user, User) or not self.user.is_authenticated:
            raise ConfigError("Account takes a User first, as in Account(User('1', 'ada'), password_hash).")
        # Bcrypt returns bytes, so many tables hold them, and psycopg2 reads those as a memoryview.
        if isinstance(self.password_hash, bytes | bytearray | memoryview):
            object.__setattr__(self, "password_hash", str(self.password_hash, "utf-8", "surrogateescape"))
        if not isinstance(self.password_hash, str | None):
            raise ConfigError("Account(password_hash=) must be a string from hash_password(), or None.")
        if not isinstance(self.email, str | None):
            raise ConfigError("Account(email=) must be a string, or None.")
        if self.email == "":  # as many tables say that there is none
            object.__setattr__(self, "email", None)


@dataclass(frozen=True, slots=True, eq=False, repr=False)
class _ReenabledAccount(Account):
    """An account that has been enabled again, with how often. To an app it is a plain `Account`."""

    enablings: int = 0

    def __eq__(self, other: object) -> bool:
        return self._plain() == other

    def __hash__(self) -> int:
        return hash(self._plain())

    def __repr__(self) -> str:
        return repr(self._plain())

    def _plain(self) -> Account:
        return Account(self.user, self.password_hash, self.disabled, email=self.email)


def stored_account(
    user: User, password_hash: str | None, disabled: bool, *, enablings: int, email: str | None = None
) -> Account:
    """Return an account that has been disabled and enabled again `enablings` times."""
    fields = (user, password_hash, disabled)
    return _ReenabledAccount(*fields, enablings, email=email) if enablings else Account(*fields, email=email)


class UserStore(Protocol):
    """The two methods that put an app's own table behind sign-in.

    Each method may be async, or a plain `def`, which runs in a thread. A store may also have
    `set_password_hash(user_id, password_hash)`, for changes of password; `replace_password_hash(user_id,
    old, new)`, which writes `new` only where the hash is still `old`, to have old hashes upgraded;
    and `weak_hashes`, the weak formats to accept. Features that send mail ask for `by_email(address)`,
    `set_email(user_id, address)` or `create_account(name, email, password_hash, roles, data)`.
    """

    def by_name(self, name: str, /) -> Awaitable[Account | None] | Account | None:
        """Return the account that signs in with this name, as typed."""

    def by_id(self, user_id: str, /) -> Awaitable[Account | None] | Account | None:
        """Return the account with this id."""


class LinkStore(Protocol):
    """What a `UserStore` adds to work with outside providers."""

    async def by_link(self, provider: str, subject: str, /) -> Account | None:
        """Return the account that this outside identity is linked to."""

    async def create_linked(
        self, provider: str, subject: str, name: str, data: Mapping[str, Any], /
    ) -> Account:
        """Add an account with no password, and its link, in one step. Only `create_accounts` needs this.

        Raise `AccountError` if the name is taken or the identity is linked already.
        """


class Unfinished(Unavailable):
    """An account has been changed, and an outage has stopped what follows from that."""


@contextmanager
def after_change() -> Iterator[None]:
    try:
        yield
    except Unavailable as error:
        raise Unfinished(error.problem, error.retry_after) from error


@contextmanager
def logging_unfinished() -> Iterator[None]:
    """For a change that spends a link. It cannot be tried again, so nobody must be told that it failed."""
    try:
        yield
    except Unfinished as error:
        log.error("An account was changed, but what follows from that failed: %s", error)


class AuthResult(NamedTuple):
    """What every way in yields. It is no login until it has passed the login pipeline.

    `user.roles` includes `provider_roles`, which outlive a re-read of the account. `password_stamp` is that
    of the account, if it has just been read.
    """

    user: User
    source: str
    provider_roles: tuple[str, ...] = ()
    password_stamp: str = ""
    extras: Mapping[str, Any] = EMPTY
    expires_at: float | None = None  # of another issuer's token
    skip_second_factor: bool = False  # the app says that none is to be asked for
    methods: tuple[str, ...] = ()  # only where they amount to two factors, as ("passkey",) does
    # Each says whether a proof still holds. Removing a link or a factor ends only the logins that exist.
    conditions: tuple[Callable[[], Awaitable[bool]], ...] = ()

    def provided(self, condition: Callable[[], Awaitable[bool]]) -> "AuthResult":
        return self._replace(conditions=(*self.conditions, condition))

    async def check_conditions(self) -> None:
        if not all([await condition() for condition in self.conditions]):
            raise LoginFailed("wrong_password")


def password_stamp(account: Account) -> str:
    """Return a short value that changes with the password, and when the account is enabled again.

    Tickets hold it only under a keyed hash.
    """
    return _stamp(account, _enablings(account))


def is_same_password(stamp: str, other: str) -> bool:
    """Compare without the count of enablings, which a store that rebuilds its accounts may drop."""
    return stamp.partition(":")[0] == other.partition(":")[0]


def earlier_stamps(account: Account) -> Iterator[str]:
    """Yield the stamps that this same password had before the account was last enabled again."""
    for enablings in range(_enablings(account)):
        yield _stamp(account, enablings)


def _enablings(account: Account) -> int:
    return account.enablings if isinstance(account, _ReenabledAccount) else 0


def _stamp(account: Account, enablings: int) -> str:
    digest = hashlib.sha256(encode_text(account.password_hash or "")).digest()
    return base64.urlsafe_b64encode(digest[:18]).decode() + (f":{enablings}" if enablings else "")


async def call_store(method: Callable[..., Awaitable[T]], *arguments: object) -> T:
    """Return the store's answer. A store that raises is an outage, which is a 503 and refuses no password."""
    try:
        return await method(*arguments)
    except AuthzError:
        raise
    except Exception as error:
        log.exception("%s failed", _place(method))
        raise Unavailable(f"{_place(method)} failed with {type(error).__name__}") from error


async def ask_store(method: Callable[..., Awaitable[Account | None]], *arguments: object) -> Account | None:
    """As `call_store`, for a method that returns an account or None."""
    account = await call_store(method, *arguments)
    if not isinstance(account, Account | None):
        raise ConfigError(
            f"{_place(method)} returned a {type(account).__name__}. "
            "Return Account(User(...), password_hash), or None."
        )
    return account


def _place(method: object) -> str:
    return getattr(method, "__qualname__", "The user store")

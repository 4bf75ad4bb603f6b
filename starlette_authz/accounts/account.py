"""An internal account, the protocol for finding one, and the result of proving to be one."""

import base64
import hashlib
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

from ..base.errors import ConfigError
from ..base.user import User


@dataclass(frozen=True, slots=True)
class Account:
    """A user with the means to sign in. Without `password_hash`, no password of ours fits it."""

    user: User
    password_hash: str | None = field(default=None, repr=False)
    disabled: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.user, User) or not self.user.is_authenticated:
            raise ConfigError("Account takes a User first, as in Account(User('1', 'ada'), password_hash).")


class UserStore(Protocol):
    """The two methods that put an app's own table behind sign-in."""

    async def by_name(self, name: str, /) -> Account | None:
        """Return the account that signs in with this name, as typed."""

    async def by_id(self, user_id: str, /) -> Account | None:
        """Return the account with this id."""


class Proof(NamedTuple):
    """A finished sign-in. `user.roles` includes `provider_roles`, which outlive a re-read of the account."""

    user: User
    source: str
    provider_roles: tuple[str, ...] = ()
    password_stamp: str = ""


def password_stamp(account: Account) -> str:
    """Return a short value that changes with the password. Tickets hold it only under a keyed hash."""
    digest = hashlib.sha256(str(account.password_hash or "").encode("utf-8", "surrogatepass")).digest()
    return base64.urlsafe_b64encode(digest[:18]).decode()

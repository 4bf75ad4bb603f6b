"""What an outside provider tells us, and the shape of one that checks passwords."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, NamedTuple

from ..base.frozen import EMPTY


class OutsideIdentity(NamedTuple):
    """Someone whom a provider vouches for. `subject` is its permanent id for them; `name` is a label."""

    subject: str
    name: str
    roles: tuple[str, ...] = ()
    data: Mapping[str, Any] = EMPTY


class Provider:
    """Whatever `Auth(providers=)` takes."""


class OutsideProvider(Provider):
    """`name` keys the links to internal accounts. `create_accounts` admits identities that have none yet."""

    name: str
    create_accounts: bool

    async def _close(self) -> None:
        """Release connections at shutdown."""


class PasswordProvider(OutsideProvider, ABC):
    @abstractmethod
    async def _check_password(self, name: str, password: str) -> OutsideIdentity:
        """Return who this is. Raise `LoginFailed` for a refusal and `Unavailable` for no answer."""

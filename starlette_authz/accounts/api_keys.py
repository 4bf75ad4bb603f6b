"""API keys as `Auth`, the admin app and the command line know them. providers/api_keys/ does the work."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from ..base.arguments import Duration, Names
from ..base.services import Services

# What stands before a key's id in `KeyChanges.recent`. They are stored.
REVOKED, CHANGED = "-", "~"
# The longest life of a key that expires.
MAX_YEARS = 100
MAX_DAYS = MAX_YEARS * 365


@dataclass(frozen=True, slots=True)
class ApiKey:
    """Times are Unix seconds. `id` is no credential, and only a key that was just made has its `secret`."""

    id: str
    user_id: str
    name: str
    scopes: tuple[str, ...]
    created_at: float
    expires_at: float | None
    last_used_at: float | None = None
    secret: str | None = field(default=None, repr=False, compare=False)


class KeyRow(NamedTuple):
    key: ApiKey
    digest: str


@dataclass(frozen=True, slots=True)
class KeyChanges:
    """`position` counts the changes so far, and `recent` has the last few. `tag_key` tags each new key."""

    tag_key: str = field(repr=False)
    position: int
    recent: tuple[str, ...]

    def has_revoked(self, key_id: str) -> bool:
        return REVOKED + key_id in self.recent

    def may_concern(self, key_id: str, *, since: "KeyChanges") -> bool:
        """Whether a key may have changed since an earlier state. After a gap or a restore, any may have."""
        new = self.position - since.position
        if not 0 < new <= len(self.recent):
            return True
        old, news = self.recent[:-new], self.recent[-new:]
        follows = not old or old == since.recent[-len(old) :]
        return not follows or any(change[1:] == key_id for change in news)


class KeyTable(ABC):
    """A change is announced in the transaction that makes it."""

    @abstractmethod
    async def add(self, row: KeyRow, *, limit: int) -> bool:
        """Return False if the owner has `limit` keys. Expired ones make room."""

    @abstractmethod
    async def find(self, key_id: str) -> KeyRow | None: ...

    @abstractmethod
    async def keys_of(self, user_id: str) -> list[ApiKey]: ...

    @abstractmethod
    async def remove(self, key_id: str, user_id: str | None) -> list[ApiKey]: ...

    @abstractmethod
    async def remove_all(self, user_id: str) -> list[ApiKey]: ...

    @abstractmethod
    async def announce_change(self, user_id: str) -> bool:
        """Have the user's keys read their account again, and return whether there are any."""

    @abstractmethod
    async def record_uses(self, uses: Mapping[str, float]) -> None: ...

    @abstractmethod
    async def changes(self) -> KeyChanges: ...


class ApiKeyService(ABC):
    @abstractmethod
    async def create(
        self, user_id: str, name: str, scopes: Names | None, expires_in: Duration | None
    ) -> ApiKey: ...

    @abstractmethod
    async def keys_of(self, user_id: str) -> list[ApiKey]:
        """Return the newest first."""

    @abstractmethod
    async def revoke(self, key_id: str, user_id: str | None) -> bool: ...


def need_api_keys(services: Services, asker: str) -> ApiKeyService:
    return services.need(ApiKeyService, asker, "providers=[ApiKeys()]")

"""Where a login is kept between requests: in the cookie itself, or on the server."""

from collections.abc import Mapping
from typing import Literal, NamedTuple, Protocol

from .store import StoredSession
from .ticket import Login

Carrier = Literal["cookie", "token"]
CARRIERS: tuple[Carrier, ...] = ("cookie", "token")

MAX_VALUE_BYTES = 4096
CACHE_ENTRIES = 10_000


class Opened(NamedTuple):
    """A login, the cookie or token that carries it, and for a server session what the store held."""

    login: Login
    value: bytes
    stored: StoredSession | None = None

    def __repr__(self) -> str:
        # Error trackers record the locals of each frame, and `value` would let their reader in.
        return f"Opened(user={self.login.user.id!r})"


class SessionBackend(Protocol):
    """Each carrier has its own keys, so a token is no cookie."""

    async def open(self, value: bytes, carrier: Carrier) -> Opened | None:
        """Return the login if we issued the value and still keep it. `Validity` says whether it counts."""

    async def prepare(self, login: Login) -> Login:
        """Give a new login what it needs to be told from those that were revoked before it."""

    async def issue(self, login: Login, carrier: Carrier, data: Mapping[str, bytes]) -> Opened:
        """Give a prepared login its id and keep it."""

    async def renew(self, opened: Opened, renewed: Login) -> bytes | None:
        """Return the new cookie, or None if the login has ended or another request changed it."""

    async def end(self, login: Login) -> None: ...

    async def end_cookie(self, value: bytes) -> None:
        """End the login of any cookie that we issued. One that has idled out may still have a stream open."""

    async def end_all(self, user_id: str) -> None: ...

    async def request_reload(self, user_id: str) -> None: ...

    async def has_survived_sign_out(self, login: Login) -> bool:
        """Whether the login began after the latest `end_all` of its user."""

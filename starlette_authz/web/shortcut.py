"""Identifies the usual request without waiting: a guest's, or one whose only ticket needs nothing done."""

from time import monotonic

from ..base.bounded import BoundedCache
from ..base.user import GUEST, User
from ..sessions.ticket import Login
from ..sessions.ticket_vault import TicketVault
from ..sessions.vault import CACHE_ENTRIES, Opened
from .credentials import NO_CREDENTIALS, Credentials
from .gate import Gate
from .visit import Visit

MAX_CACHED_HEADER = 2048

# A ticket taken apart for quick reading, and the time at which it expires or is due for renewal.
Known = tuple[Opened, Login, User, Credentials, float]


class Shortcut:
    """It never refuses. When anything is in doubt it declines, and the request goes the long way."""

    def __init__(self, gate: Gate, vault: TicketVault) -> None:
        self._vault = vault
        self._clock = gate.clock
        self._cookie = gate.cookie
        self._feed = feed = gate.logins.revocations
        self._followers = (*gate.policy_followers, *([feed.follower] if feed.follower else []))
        self._renew_after = gate.logins.lifetime.renew_after
        self._binds_to_address = gate.logins.bind_to_address
        # Only parsing and cryptography are cached. Expiry and revocation are tested every time.
        self._by_header: BoundedCache[bytes, Known] = BoundedCache(CACHE_ENTRIES)

    def identify(self, visit: Visit) -> bool:
        """Return whether the visit now has its user."""
        for follower in self._followers:
            if monotonic() >= follower.fresh_until:
                return False
        scope = visit.scope
        known = self._by_header.get(visit.cookie_header)
        if known is None:
            values = self._cookie.values_in(visit.cookie_header)
            if not values:
                scope["user"], scope["auth"] = GUEST, NO_CREDENTIALS
                return True
            known = self._learn(visit.cookie_header, values)
            if known is None:
                return False
        opened, login, user, credentials, quiet_until = known
        feed, clock = self._feed, self._clock
        if clock() >= quiet_until or login.id in feed.ended_logins:
            return False
        is_noticed = user.id in feed.signed_out_users or user.id in feed.changed_users
        if is_noticed and (self._vault.is_revoked(login) or self._vault.pending_reload(login)):
            return False
        if self._binds_to_address and login.address != visit.address:
            return False
        visit.opened = opened
        visit.login = login
        visit.user = scope["user"] = user
        scope["auth"] = credentials
        return True

    def _learn(self, header: bytes, values: list[bytes]) -> Known | None:
        opened = self._vault.unseal(values[0], "cookie") if len(values) == 1 else None
        if opened is None:
            return None
        login = opened.login
        quiet_until = min(login.expires_at, login.issued_at + self._renew_after)
        known = opened, login, login.user, Credentials(login), quiet_until
        if len(header) <= MAX_CACHED_HEADER:
            self._by_header.put(header, known)
        return known

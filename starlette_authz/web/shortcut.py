"""Identifies the usual request without waiting: a guest's, or one whose only ticket needs nothing done."""

from time import monotonic

from ..base.bounded import BoundedCache
from ..base.user import GUEST
from ..sessions.ticket_vault import TicketVault
from ..sessions.vault import CACHE_ENTRIES, Opened
from .credentials import NO_CREDENTIALS, Credentials
from .gate import Gate
from .visit import Visit

MAX_CACHED_HEADER = 2048

# The ticket, its `request.auth`, and the time at which it expires or is due for renewal.
Known = tuple[Opened, Credentials, float]


class Shortcut:
    """It never refuses. When anything is in doubt it declines, and the request goes the long way."""

    def __init__(self, gate: Gate, vault: TicketVault) -> None:
        self._gate = gate
        self._vault = vault
        self._logins = gate.logins
        # Only parsing and cryptography are cached. Expiry and revocation are tested every time.
        self._by_header: BoundedCache[bytes, Known] = BoundedCache(CACHE_ENTRIES)

    def identify(self, visit: Visit) -> bool:
        """Return whether the visit now has its user."""
        gate, scope = self._gate, visit.scope
        for follower in gate.policy_followers:
            if monotonic() >= follower.fresh_until:
                return False
        known = self._by_header.get(visit.cookie_header)
        if known is None:
            values = visit.cookie_values
            if not values:
                scope["user"], scope["auth"] = GUEST, NO_CREDENTIALS
                return True
            known = self._learn(visit.cookie_header, values)
            if known is None:
                return False
        opened, credentials, quiet_until = known
        login = opened.login
        if gate.clock() >= quiet_until or not self._vault.is_surely_standing(login):
            return False
        if self._logins.bind_to_address and login.address != visit.address:
            return False
        visit.opened, visit.login = opened, login
        visit.user = scope["user"] = login.user
        scope["auth"] = credentials
        return True

    def _learn(self, header: bytes, values: list[bytes]) -> Known | None:
        opened = self._vault.unseal(values[0], "cookie") if len(values) == 1 else None
        if opened is None:
            return None
        login = opened.login
        quiet_until = min(login.expires_at, login.issued_at + self._logins.lifetime.renew_after)
        known = opened, Credentials(login), quiet_until
        if len(header) <= MAX_CACHED_HEADER:
            self._by_header.put(header, known)
        return known

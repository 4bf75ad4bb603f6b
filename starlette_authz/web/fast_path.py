"""Identifies the usual request without waiting: a guest's, or one with a ticket, token or known API key."""

from functools import partial
from time import monotonic

from ..base.bounded import BoundedCache
from ..sessions.backend import CACHE_ENTRIES
from ..sessions.ticket_backend import TicketBackend
from .key_grant import GRANT_KEY, KeyGrant
from .request_state import NOBODY, Identity, RequestState, identity_of
from .response import send_privately
from .runtime import Runtime

MAX_CACHED_HEADER = 2048


class FastPath:
    """It never refuses. When anything is in doubt it declines, and the request goes the long way."""

    def __init__(self, runtime: Runtime, backend: TicketBackend) -> None:
        self._backend = backend
        self._clock = runtime.clock
        self._cookie = runtime.cookie
        self._sessions = runtime.sessions
        self._validity = runtime.sessions.validity
        self._feed_poller = runtime.sessions.revocations.poller
        self._policy_pollers = runtime.policy_pollers
        self._keys = runtime.schemes.keys
        # Only parsing and cryptography are cached. Validity is asked every time.
        self._by_header: BoundedCache[bytes, Identity] = BoundedCache(CACHE_ENTRIES)
        self._by_token: BoundedCache[tuple[bytes, bytes], Identity] = BoundedCache(CACHE_ENTRIES)
        self._by_key: BoundedCache[KeyGrant, Identity] = BoundedCache(CACHE_ENTRIES)

    def identify(self, state: RequestState) -> Identity | None:
        for poller in self._policy_pollers:
            if monotonic() >= poller.fresh_until:
                return None
        if (headers := state.credential_headers) is None:
            identity = self._by_header.get(state.cookie_header) or self._read(state.cookie_header)
        elif len(headers) > 1 or (identity := self._by_token.get(headers[0])) is None:
            return self._identify_key(state, headers)
        if identity is None or (login := identity.login) is None:
            return identity
        # No revocation concerns a guest, so the feed may sleep through guests' requests.
        feed = self._feed_poller
        if feed is not None and monotonic() >= feed.fresh_until:
            return None
        clock = self._clock
        status = self._validity.status(login, now := clock(), state.address)
        if status == "valid":
            return identity
        # A token is never renewed, so it is stale for most of its life.
        if status == "stale" and login.fixed and (current := self._sessions.last_checked(login, now)):
            return identity if current is login else identity_of(current, identity.opened)
        return None

    def remember_token(self, state: RequestState) -> None:
        """Note which of our tokens the long way found in a header, so that only the schemes parse one."""
        headers, opened = state.credential_headers, state.identity.opened
        if opened is None or not opened.login.fixed or headers is None or len(headers) > 1:
            return
        value = headers[0][1]
        # The header itself must hold the secret, or it would stand for a login that came some other way.
        if value.endswith(opened.value) and len(value) <= MAX_CACHED_HEADER:
            self._by_token.put(headers[0], identity_of(opened.login, opened))

    def _identify_key(self, state: RequestState, headers: list[tuple[bytes, bytes]]) -> Identity | None:
        """A key outranks any other credentials. The caller holds the request against its scopes."""
        if self._keys is None or (key := self._keys.known_grant(headers)) is None:
            return None
        state.scope[GRANT_KEY] = key
        if self._keys.is_private:
            state.raw_send = partial(send_privately, state.raw_send)
        if (identity := self._by_key.get(key)) is None:
            self._by_key.put(key, identity := identity_of(key.login))
        return identity

    def _read(self, header: bytes) -> Identity | None:
        values = self._cookie.values_in(header)
        if not values:
            return NOBODY
        opened = self._backend.unseal(values[0], "cookie") if len(values) == 1 else None
        if opened is None:
            return None
        identity = identity_of(opened.login, opened)
        if len(header) <= MAX_CACHED_HEADER:
            self._by_header.put(header, identity)
        return identity

"""Starting, restoring and re-checking logins: one code path for tickets and server sessions."""

import logging
import math
from collections.abc import Awaitable, Callable, Iterable, Mapping, Sequence
from typing import NamedTuple

from ..base.bounded import BoundedCache
from ..base.errors import AuthzError, LoginFailed, Unavailable
from ..base.events import AuditTrail
from ..base.user import GUEST, User
from .backend import CACHE_ENTRIES, Carrier, Opened, SessionBackend
from .groups import LoginGroups
from .keys import Keyring
from .lifetime import Lifetime
from .revocations import Revocations
from .server_backend import ServerBackend
from .store import SessionStore
from .ticket import Login
from .ticket_backend import TicketBackend
from .validity import Validity, kept_through, with_added_factor

log = logging.getLogger("starlette_authz")

# Sources whose user is taken as given, until the account is next read.
GIVEN_BY_THE_APP = ("app", "test")


class AccountState(NamedTuple):
    user: User
    password_stamp: str
    disabled: bool
    earlier_stamps: Iterable[str]  # of the same password, before the account was disabled and enabled


AccountReader = Callable[[str], Awaitable[AccountState | None]]


class Restored(NamedTuple):
    """`login` is `opened.login` with the account as it is now."""

    opened: Opened
    login: Login
    renewal: Login | None = None


class SessionManager:
    def __init__(
        self,
        keyring: Keyring,
        lifetime: Lifetime,
        audit: AuditTrail,
        clock: Callable[[], float],
        *,
        store: SessionStore | None,
        kind: str | None,
        max_sessions: int | None,
        bind_to_address: bool,
        encrypt: bool,
        read_account: AccountReader | None,
    ) -> None:
        self.revocations = feed = Revocations(store, clock)
        self.backend: SessionBackend
        self.store = store
        stale_after = lifetime.renew_after if read_account is None else lifetime.stale_after
        is_forgotten = None if lifetime.remembers else lifetime.is_forgotten
        if store is not None and kind != "ticket":
            # A request reads its server session from the store, so the feed has a say only on its groups.
            self.validity = Validity(Revocations(None, clock), stale_after, bind_to_address, is_forgotten)
            self.backend = ServerBackend(keyring, feed, store, clock, max_sessions=max_sessions)
        else:
            self.validity = Validity(feed, stale_after, bind_to_address, is_forgotten)
            self.backend = TicketBackend(keyring, feed, self.validity, lifetime, clock, encrypt=encrypt)
        server = self.backend if isinstance(self.backend, ServerBackend) else None
        self.groups = LoginGroups(feed, server, lifetime, clock)
        self.clock = clock
        self.lifetime = lifetime
        self.bind_to_address = bind_to_address
        self._keyring = keyring
        self._audit = audit
        self._read_account = read_account
        self.has_accounts = read_account is not None
        # For requests that renew nothing (tokens, polling), which would read the account every time.
        self._rechecked: BoundedCache[object, tuple[float, Login]] = BoundedCache(CACHE_ENTRIES)

    def guest_login(self) -> Login:
        """Return what keeps a guest's session. Only the login pipeline makes a login for a user."""
        now = self.clock()
        return Login("", GUEST, now, now, now + self.lifetime.timeout, math.inf, "")

    def password_tag(self, password_stamp: str) -> str:
        return self._keyring.tags(password_stamp)[0]

    async def issue(self, login: Login, carrier: Carrier, data: Mapping[str, bytes]) -> Opened:
        """Start a login that the login pipeline returned, or raise `LoginFailed`."""
        opened = await self.backend.issue(login, carrier, data)
        if opened.stored is not None:
            await self.groups.keep_listed(opened.login)
            # A change to the account reaches only the sessions that exist, so look again now that this does.
            current = await self.recheck(opened.login)
            if current is None:
                raise LoginFailed("disabled")
            if current.user != login.user and login.source not in GIVEN_BY_THE_APP:
                await self.backend.request_reload(login.user.id)
        return opened

    async def restore(
        self, values: Sequence[bytes], carrier: Carrier, *, now: float, address: str | None, active: bool
    ) -> Restored | None:
        """Return the login that the values carry, or None for a guest. May raise `Unavailable`."""
        valid = []
        for value in values:
            opened = await self.backend.open(value, carrier)
            if opened and (status := self.validity.status(opened.login, now, address)) in ("valid", "stale"):
                valid.append((opened, status))
        if not valid:
            return None
        if len(valid) > 1:
            # A sibling domain can plant a cookie, and nothing says which of two users is the real one.
            if len({opened.login.user.id for opened, _ in valid} - {""}) > 1:
                return None
            valid.sort(key=lambda each: (each[0].login.user.is_authenticated, each[0].login.issued_at))
        opened, status = valid.pop()
        login = opened.login
        if login.extras and await self.groups.was_missed(login):
            await self.backend.end(login)
            return None
        if status == "valid":
            return Restored(opened, login)
        mark = self.validity.pending_reload(login)
        is_due = mark != 0 or now - login.issued_at >= self.lifetime.renew_after
        renews = active and is_due and not login.fixed
        current: Login | None = login
        if not renews:
            current = self.last_checked(login, now) or await self._recheck_and_keep(login, mark, now)
        # A renewed login is not looked at for another `renew_after`.
        elif mark or not self.lifetime.is_checked_until(login, now + self.lifetime.renew_after):
            current = await self.recheck(login, mark)
        if current is None:
            return None
        renewal = self.lifetime.renewed(current, now) if renews else None
        if renewal is not None and now >= renewal.expires_at:
            return None
        if renewal is not None and renewal.extras:
            await self.groups.keep_listed(renewal)
        return Restored(opened, renewal or current, renewal)

    async def recheck(self, login: Login, mark: int = 0) -> Login | None:
        """Return the login with its account as it is now, or end it if the account no longer backs it."""
        login, revision = with_added_factor(login, self.revocations), max(mark, login.revision, 0)
        if self._read_account is None or login.user is GUEST:
            return login._replace(revision=revision)
        account = await self.account_of(login)
        tags = self._keyring.tags(account.password_stamp) if account else []
        if account is None or account.disabled or not await self._has_password(login, tags):
            if login.id:
                await self.backend.end(login)
            self._audit.record("login_ended", login.user.id, cause=self._cause_of_end(login, account))
            return None
        return login.with_user(account.user)._replace(password_tag=tags[0], revision=revision)

    async def still_counts(self, login: Login) -> bool:
        """Ask the store and the account now, whatever this worker has yet to hear of."""
        return await self.is_signed_in(login) and await self.recheck(login) is not None

    async def is_signed_in(self, login: Login) -> bool:
        if isinstance(self.backend, TicketBackend):
            await self.revocations.catch_up()
        return await self.backend.has_survived_sign_out(login)

    async def _has_password(self, login: Login, tags: Sequence[str]) -> bool:
        if login.password_tag in tags:
            return True
        if not login.fixed:
            return False
        # A token cannot be rewritten, so the feed says whether it was this one that changed the password.
        await self.revocations.catch_up()
        return any(kept_through(login, tag) in self.revocations.kept_logins for tag in tags)

    def _cause_of_end(self, login: Login, account: AccountState | None) -> str:
        if account is None:
            return "deleted"
        was_disabled = account.disabled or any(
            login.password_tag in self._keyring.tags(stamp) for stamp in account.earlier_stamps
        )
        return "disabled" if was_disabled else "password_changed"

    def last_checked(self, login: Login, now: float) -> Login | None:
        """Return a stale login that is not being renewed, or None if its account must be read first."""
        mark = self.validity.pending_reload(login)
        if not mark and self.lifetime.is_checked_until(login, now):
            return login
        # The access tokens of a family share their id.
        known = self._rechecked.get((login.id, login.expires_at, mark))
        return known[1] if known is not None and now - known[0] < self.lifetime.stale_after else None

    async def _recheck_and_keep(self, login: Login, mark: int, now: float) -> Login | None:
        current = await self.recheck(login, mark)
        # The very same object, so that what was cached for the login serves on.
        current = login if current == login else current
        if current is not None and self.lifetime.recheck_after:
            self._rechecked.put((login.id, login.expires_at, mark), (now, current))
        return current

    async def account_of(self, login: Login) -> AccountState | None:
        assert self._read_account is not None
        try:
            account = await self._read_account(login.user.id)
        except AuthzError:
            raise
        except Exception as error:
            log.exception("The user store failed to read an account")
            raise Unavailable("the user store failed") from error
        return account if account is not None and account.user.id == login.user.id else None

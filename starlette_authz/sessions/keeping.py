"""Takes one login through a change that ends all the logins of its account, such as a new password."""

from collections.abc import Mapping

from .backend import Opened
from .manager import SessionManager
from .revocations import LOGIN_KEPT
from .store import SessionStore, StoredSession
from .ticket import FAMILY_ENDS_AT, Login, decode_login, encode_login
from .ticket_backend import TicketBackend
from .validity import kept_through


class KeptLogin:
    """Call `save` just before the change and `restore` after it. A failure in between leaves no login.

    `proved` is the method of a factor that the login has just added.
    """

    def __init__(self, sessions: SessionManager, opened: Opened, proved: str | None = None) -> None:
        self._sessions = sessions
        self._opened = opened
        self._proved = proved
        self._record: StoredSession | None = None

    async def save(self, new_password_stamp: str) -> None:
        login, store = self._opened.login, self._sessions.store
        # Beforehand, or a parallel request with this token would meet the new hash and end the login.
        # For a cookie it only shows, while nothing has changed yet, that the store takes writes.
        if login.fixed or store is not None:
            subject = kept_through(login, self._sessions.password_tag(new_password_stamp))
            until = login.expires_at if login.fixed else self._sessions.clock()
            await self._sessions.revocations.publish(LOGIN_KEPT, subject, until=until, keep_here=login.fixed)
        # Even where logins are tickets, one with refresh tokens has a record in the store.
        has_record = self._opened.stored is not None or FAMILY_ENDS_AT in login.extras
        if login.fixed and has_record and store is not None:
            self._record = await store.load_session(login.id)

    async def restore(self, password_stamp: str, data: Mapping[str, bytes]) -> Opened | None:
        """Return the login as it goes on, or None if the account has changed again in the meantime."""
        sessions, opened = self._sessions, self._opened
        login = await sessions.backend.prepare(opened.login)
        current = await sessions.recheck(login._replace(password_tag=sessions.password_tag(password_stamp)))
        if current is None:
            return None
        current = self._with_proof(current)
        if not current.fixed:
            # Under a new id, so that a stolen copy of the cookie ends with the other logins.
            return await sessions.issue(sessions.lifetime.renewed(current, sessions.clock()), "cookie", data)
        # Nothing can hand the caller another token, so the same one has to count again.
        until = current.expires_at
        if self._record is not None and sessions.store is not None:
            until = max(until, await self._put_back(sessions.store, self._record, current))
        if isinstance(sessions.backend, TicketBackend):
            feed = sessions.revocations
            if self._proved:
                await feed.publish(LOGIN_KEPT, kept_through(current, self._proved), until=until)
                await sessions.backend.request_reload(current.user.id)
            for change in (current.password_tag, current.generation):
                await feed.publish(LOGIN_KEPT, kept_through(current, change), until=until)
        return opened._replace(login=current)

    def _with_proof(self, login: Login) -> Login:
        return login.with_two_factors(*login.methods, self._proved) if self._proved else login

    async def _put_back(self, store: SessionStore, record: StoredSession, current: Login) -> float:
        """Return when the record expires."""
        login = decode_login(record.ticket, current.id)
        assert login is not None
        login = self._with_proof(login)._replace(
            user=current.user, password_tag=current.password_tag, generation=current.generation
        )
        await store.create_session(
            login.id,
            record._replace(ticket=encode_login(login, with_id=False)),
            user_id=login.user.id,
            now=self._sessions.clock(),
            expires_at=login.expires_at,
        )
        # As for a new session: a change to the account reaches only those that exist.
        await self._sessions.recheck(login)
        return login.expires_at

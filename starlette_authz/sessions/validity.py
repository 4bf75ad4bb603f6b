"""Whether a login is still valid. The fast path, the long path and open streams all ask here."""

import math
from collections.abc import Callable
from typing import Literal

from .revocations import Revocations
from .ticket import ANY_ADDRESS, GROUPS, Login

# "stale" is due for a recheck or a renewal. "signed_out" is older than a `logout_everywhere`.
Status = Literal["valid", "stale", "signed_out", "ended"]


def has_group_ended(login: Login, feed: Revocations) -> bool:
    groups = login.extras.get(GROUPS, {})
    return any(feed.ended_logins.get(group, 0) > stamp for group, stamp in groups.items())


def kept_through(login: Login, change: int | str) -> str:
    """Return the subject of the notice by which a token takes a generation, a password tag or a factor."""
    return f"{login.id}:{change}"


def with_added_factor(login: Login, feed: Revocations) -> Login:
    """A ticket in a token cannot be rewritten, so the feed says whether it added the first factor."""
    if login.fixed and feed.kept_logins and not login.has_two_factors:
        for method in ("totp", "passkey"):
            if kept_through(login, method) in feed.kept_logins:
                return login.with_two_factors(*login.methods, method)
    return login


class Validity:
    """Synchronous and free of I/O. The caller sees to it that `feed` is current."""

    def __init__(
        self,
        feed: Revocations,
        stale_after: float,
        bind_to_address: bool,
        is_forgotten: Callable[[Login, float], bool] | None = None,
    ) -> None:
        self._feed = feed
        self._is_forgotten = is_forgotten
        # With 0 no login is exempt, not even one from a worker whose clock is ahead.
        self._stale_after = stale_after or -math.inf
        self._bind_to_address = bind_to_address

    def status(self, login: Login, now: float, address: str | None) -> Status:
        feed = self._feed
        if now >= login.expires_at or login.id in feed.ended_logins:
            return "ended"
        if self._is_forgotten is not None and self._is_forgotten(login, now):
            return "ended"
        if self._bind_to_address and login.address != address and ANY_ADDRESS not in login.extras:
            return "ended"
        if login.extras and has_group_ended(login, feed):
            return "ended"
        user_id = login.user.id
        if (
            user_id in feed.signed_out_users
            and (generation := feed.signed_out_users[user_id]) > login.generation
            and kept_through(login, generation) not in feed.kept_logins
        ):
            return "signed_out"
        changed = feed.changed_users.get(user_id, 0) if feed.changed_users else 0
        if now - login.issued_at >= self._stale_after or changed > login.revision:
            return "stale"
        return "valid"

    def is_revoked(self, login: Login) -> bool:
        """Whether the login is over for another reason than its age."""
        return self.status(login, login.issued_at, login.address) in ("ended", "signed_out")

    def pending_reload(self, login: Login) -> int:
        """Return the mark of a request to read the account that the login has not obeyed, or 0."""
        stamp = self._feed.changed_users.get(login.user.id, 0)
        return (stamp or login.revision) if stamp > login.revision else 0

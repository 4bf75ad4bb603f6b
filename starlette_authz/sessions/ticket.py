"""The record of one login: as the package keeps it, as it is stored, and as apps see it."""

import json
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from ..base.frozen import EMPTY, FrozenDict, FrozenList, freeze
from ..base.user import GUEST, User, restore_user

VERSION = 1
_PERSISTENT, _SECURE, _FIXED = 1, 2, 4
_encode_json = json.JSONEncoder(separators=(",", ":")).encode
_decode_json = json.JSONDecoder().raw_decode


@dataclass(frozen=True, slots=True)
class Ticket:
    """One login. Times are Unix seconds. `id` stays the same through renewals, and is no credential.

    `issued_at` is the last renewal, so it is also the last activity, to within `renew_after`.
    `user_data` has the keys `roles` and `data`. `source` says how the user signed in.
    `address` and `browser` are those of the sign-in, and are kept for server sessions.
    """

    version: int
    id: str
    user_id: str
    name: str
    signed_in_at: float
    issued_at: float
    expires_at: float
    persistent: bool
    user_data: Mapping[str, Any] = field(repr=False)
    cookie_path: str
    source: str
    address: str | None
    browser: str | None


class Login(NamedTuple):
    """Immutable throughout, because one cached copy serves many requests."""

    id: str
    user: User
    signed_in_at: float
    issued_at: float
    expires_at: float
    ends_at: float
    source: str
    persistent: bool = False
    secure: bool = False
    fixed: bool = False  # a token: it cannot be handed out again, so it is never renewed
    cookie_path: str = "/"
    provider_roles: tuple[str, ...] = ()
    password_tag: str = ""
    generation: int = 0  # the user's latest "sign out everywhere" that this login came after
    revision: int = 0  # the latest "reload the account" that it has obeyed; negative asks for one
    address: str | None = None
    browser: str | None = None

    def as_ticket(self) -> Ticket:
        user = self.user
        return Ticket(
            version=VERSION,
            id=self.id,
            user_id=user.id,
            name=user.name,
            signed_in_at=self.signed_in_at,
            issued_at=self.issued_at,
            expires_at=self.expires_at,
            persistent=self.persistent,
            user_data=FrozenDict(roles=FrozenList(user.roles), data=user.data),
            cookie_path=self.cookie_path,
            source=self.source,
            address=self.address,
            browser=self.browser,
        )


def encode_login(login: Login, *, with_id: bool) -> bytes:
    """Return the stored form: a JSON array, with times in milliseconds counted from the sign-in."""
    user = login.user
    start = _milliseconds(login.signed_in_at)
    return _encode_json(
        [
            VERSION,
            login.id if with_id else "",
            user.id,
            user.name,
            user.roles,
            user.data,
            start,
            _milliseconds(login.issued_at) - start,
            _milliseconds(login.expires_at) - start,
            None if login.ends_at == math.inf else _milliseconds(login.ends_at) - start,
            login.source,
            login.persistent * _PERSISTENT | login.secure * _SECURE | login.fixed * _FIXED,
            login.cookie_path,
            login.provider_roles,
            login.password_tag,
            login.generation,
            login.revision,
            login.address,
            login.browser,
        ]
    ).encode()


def decode_login(payload: bytes, login_id: str = "") -> Login | None:
    """Return the login, or None for a damaged record or another version's."""
    try:
        (
            version, own_id, user_id, name, roles, data, start, issued, expires, ends, source, flags,
            cookie_path, provider_roles, password_tag, generation, revision, address, browser,
        ) = _decode_json(payload.decode())[0]  # fmt: skip
        if version != VERSION:
            return None
        fields = (
            login_id or own_id,
            restore_user(user_id, name, tuple(roles), freeze(data) if data else EMPTY) if user_id else GUEST,
            start / 1000,
            (start + issued) / 1000,
            (start + expires) / 1000,
            math.inf if ends is None else (start + ends) / 1000,
            source,
            flags & _PERSISTENT > 0,
            flags & _SECURE > 0,
            flags & _FIXED > 0,
            cookie_path,
            tuple(provider_roles),
            password_tag,
            generation,
            revision,
            address,
            browser,
        )
        # Skips the generated constructor, which is slow over 17 arguments.
        return tuple.__new__(Login, fields)
    except (ValueError, TypeError, KeyError):
        return None


def _milliseconds(seconds: float) -> int:
    # Down, so that a login never outlasts its limit; the nudge keeps a decoded time from losing one.
    return int(seconds * 1000 + 0.01)

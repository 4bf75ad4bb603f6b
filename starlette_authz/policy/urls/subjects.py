"""Whom a rule is about: its `users`, `roles` and `match`."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

from ...base.errors import ConfigError
from ...base.text import loose_key
from ...base.user import User
from ..role_lookup import RoleTests
from .spellings import as_typed, names_meant

SIGNS = frozenset("*?@")
UserTest = Callable[[User], bool]


def literal_name(name: str) -> str:
    """Return how a rule must spell a name, so that a user called `@` is not read as everyone signed in."""
    return "\\" + name if name.lstrip("\\") in SIGNS else name


def _plain_names(spellings: Iterable[str]) -> frozenset[str]:
    return frozenset(name[1:] if name.lstrip("\\") in SIGNS else name for name in spellings)


def _others_meant(name: str) -> list[str]:
    """Leaves out a mere other form of the name, which a refusal matches anyway."""
    names = [each for meant in names_meant(name) for each in (meant, as_typed(meant))]
    return [meant for meant in names if meant in SIGNS or loose_key(meant) != loose_key(name)]


@dataclass(frozen=True, slots=True)
class Subject:
    """Guests, all who are signed in, or those named; or (and, with `needs_both`) the holders of a role."""

    guests: bool = False
    members: bool = False
    names: frozenset[str] = frozenset()
    roles: frozenset[str] = frozenset()
    needs_both: bool = False

    @property
    def has_all_guests(self) -> bool:
        return self.guests and not self.needs_both

    @property
    def has_all_members(self) -> bool:
        return self.members and not self.needs_both

    @property
    def is_everyone(self) -> bool:
        return self.has_all_guests and self.has_all_members

    @property
    def may_have_guests(self) -> bool:
        # Default roles reach guests too.
        return self.guests or (bool(self.roles) and not self.needs_both)

    @property
    def may_have_members(self) -> bool:
        return self.members or bool(self.names) or (bool(self.roles) and not self.needs_both)

    def covers(self, other: "Subject") -> bool:
        """Whether this surely includes all of `other`, taking a role's holders to be signed in."""
        users_fit = (self.guests or not other.guests) and (
            self.members or (not other.members and other.names <= self.names)
        )
        if self.needs_both:
            return other.needs_both and users_fit and other.roles <= self.roles
        roles_fit = self.members or other.roles <= self.roles
        return (users_fit or roles_fit) if other.needs_both else (users_fit and roles_fit)

    def as_meant(self) -> "Subject":
        """For refusing: also those whom a name such as `"bo; cy"` was meant to list."""
        users = {meant for name in self.names - SIGNS for meant in _others_meant(name)}
        roles = {meant for name in self.roles for meant in _others_meant(name)}
        if not users and not roles:
            return self
        return replace(
            self,
            guests=self.guests or "*" in users or "?" in users,
            members=self.members or "*" in users or "@" in users,
            names=self.names | _plain_names(users - SIGNS),
            roles=self.roles | _plain_names(roles - SIGNS),
        )

    def test(self, lookup: RoleTests, *, fold: bool, if_unsure: bool) -> UserTest | None:
        """Return the quickest function that tells whether a user is meant, or None if all are.

        `fold` ignores letter case. With `if_unsure` too, the test is a refusal's, and ignores Unicode form.
        """
        if self.is_everyone:
            return None
        guests, members = self.guests, self.members
        key = loose_key if if_unsure else str.casefold
        names = frozenset(map(key, self.names)) if fold else self.names
        roles = frozenset(map(key, self.roles)) if fold else self.roles

        def is_listed(user: User) -> bool:
            if not user.id:
                return guests
            return members or (key(user.name) if fold else user.name) in names

        def holds_role(user: User) -> bool:
            return lookup.holds_any(user, roles)

        def may_hold_role(user: User) -> bool:
            return lookup.may_hold_any(user, roles, if_unsure=if_unsure)

        has_role = may_hold_role if fold else holds_role
        if not roles:
            return is_listed
        if self.needs_both:
            return lambda user: is_listed(user) and has_role(user)
        if guests or members or names:
            return lambda user: is_listed(user) or has_role(user)
        return has_role


EVERYONE = Subject(guests=True, members=True)


def parse_subject(users: tuple[str, ...], roles: tuple[str, ...], match: str, place: str) -> Subject:
    """Join a rule's arguments, of which an empty one was left out."""
    if match not in ("any", "all"):
        raise ConfigError(f'{place}: match must be "any" or "all", not {match!r}.')
    for sign in sorted(SIGNS.intersection(roles)):
        raise ConfigError(f"{place}: {sign!r} is not a role. Write users={sign!r}.")
    if not users and not roles:
        return EVERYONE
    if roles and match == "any" and ("*" in users or "@" in users):
        raise ConfigError(
            f"{place}: users='*' or '@' matches whatever the roles, as either of users and roles suffices. "
            "Leave users out, or add match='all'."
        )
    return Subject(
        guests="*" in users or "?" in users,
        members="*" in users or "@" in users,
        names=_plain_names(name for name in users if name not in SIGNS),
        roles=_plain_names(roles),
        needs_both=match == "all" and bool(users) and bool(roles),
    )

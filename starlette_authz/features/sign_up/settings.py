"""The arguments of `SignUp`, checked."""

import re
from dataclasses import dataclass

from ...accounts.account import AccountError
from ...accounts.addresses import parse_email
from ...base.arguments import Names, parse_names
from ...base.errors import ConfigError

MAX_FIELDS = 20
# The form's own fields, and names that an app could later mistake for something that we have checked.
_RESERVED = frozenset({"token", "password", "username", "email", "next", "id", "role", "roles"})


@dataclass(frozen=True, slots=True, kw_only=True)
class Settings:
    roles: tuple[str, ...]
    invite_only: bool
    domains: tuple[str, ...] | None
    usernames: bool
    fields: tuple[str, ...]
    link: str | None


def parse_domains(domains: Names | None) -> tuple[str, ...] | None:
    """Return them as they stand in a normalised address."""
    return None if domains is None else tuple(map(_parse_domain, parse_names(domains, "SignUp(domains=)")))


def _parse_domain(domain: str) -> str:
    try:
        return parse_email(f"a@{domain}").rpartition("@")[2]
    except AccountError:
        raise ConfigError(
            f"SignUp(domains=) holds {domain!r}. List each domain in full, as in 'corp.example', "
            "with no '@' or '*'."
        ) from None


def parse_fields(fields: Names) -> tuple[str, ...]:
    names = parse_names(fields, "SignUp(fields=)", allow_empty=True)
    if len(names) > MAX_FIELDS:
        raise ConfigError(f"SignUp(fields=) takes {MAX_FIELDS} names at most. Ask for the rest later.")
    for name in names:
        if name.lower() in _RESERVED or not re.fullmatch(r"[A-Za-z]\w{0,63}", name, re.ASCII):
            raise ConfigError(
                f"SignUp(fields=) holds {name!r}. Choose a plain word such as 'full_name', "
                f"and none of {', '.join(sorted(_RESERVED))}."
            )
    return names

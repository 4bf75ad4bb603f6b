"""What `starlette-authz doctor` learns from one server. It only reads, and tries nobody's password."""

import re
from collections.abc import Iterator, Sequence

from ...base.diagnosis import Finding
from ..settings import is_loopback
from . import active_directory
from .connection import Connection, Entry, is_filter
from .search import NESTED_GROUPS_FIX, SHORT_NAME_FIX, Search
from .settings import PLACEHOLDER

_SAMPLE = 20


def examine(connection: Connection, search: Search, groups: Sequence[str]) -> Iterator[Finding]:
    """`groups` are the keys of `role_map`. What would make a sign-in fail raises `Unavailable` here too."""
    address = connection.address
    if address.security == "none" and not is_loopback(address.host):
        yield Finding(
            "warning", f"{address} gets passwords in clear text", "Use ldaps://, or remove start_tls=False."
        )
    anyone = PLACEHOLDER.sub("*", search.user_filter).replace("**", "*")
    # Some comparisons take no wildcard, and then only the base can be tried.
    can_list = is_filter(anyone) and not any(mark in anyone for mark in (":=*", "~=*", ">=*", "<=*"))
    people, _ = connection.search(
        search.base_dn, anyone if can_list else "(objectClass=*)", search.attributes, _SAMPLE
    )
    if not people:
        yield Finding(
            "warning",
            f"{address} lists nobody under {search.base_dn!r} who fits user_filter=",
            "Check base_dn= and user_filter=, and that bind_dn= may read people.",
        )
        return
    # A service account may lack an id that people have.
    person = next((each for each in people if any(map(each.values, search.id_attributes))), people[0])
    if can_list:
        search.subject(person)
    yield Finding("ok", f"{address} answers searches under {search.base_dn!r}")
    domain = search.domain(connection)
    if domain is not None and domain.short_name:
        yield Finding("ok", f"names may be written name@{domain.dns_name} and {domain.short_name}\\name")
    elif domain is not None:
        yield Finding(
            "warning",
            f"{address} shows no short name of {domain.dns_name}, so DOMAIN\\name cannot sign in",
            SHORT_NAME_FIX,
        )
    if groups:
        yield from _examine_groups(connection, search, groups, person)


def _examine_groups(
    connection: Connection, search: Search, groups: Sequence[str], person: Entry
) -> Iterator[Finding]:
    address = connection.address
    for group in groups:
        if connection.read(group, []) is None:
            yield Finding(
                "warning",
                f"{address} does not show the group {group!r}",
                "Correct this key of role_map=, or let bind_dn= read the group.",
            )
    if search.group_filter is not None:
        search.groups(connection, person, "doctor")
        # Only a placeholder that is the whole value of a plain comparison can give way to a wildcard.
        any_group = re.sub(r"(\([\w-]+=)\{\w+\}\)", r"\1*)", search.group_filter)
        base = search.group_base_dn
        if not PLACEHOLDER.search(any_group) and not connection.search(base, any_group, [], 1)[0]:
            yield Finding(
                "warning",
                f"{address} lists no group under {base!r} that fits group_filter=",
                "Check group_base_dn= and group_filter=, and that bind_dn= may read groups.",
            )
    elif active_directory.has_primary_group(person):
        if not active_directory.security_groups(connection, person):
            text = f"{address} does not show tokenGroups, so nested groups give no roles"
            yield Finding("warning", text, NESTED_GROUPS_FIX)
    elif not connection.search(search.base_dn, "(memberOf=*)", [], 1)[0]:
        yield Finding(
            "warning",
            f"{address} shows memberOf for nobody, so role_map= gives no roles",
            "Set group_filter='(member={dn})'.",
        )

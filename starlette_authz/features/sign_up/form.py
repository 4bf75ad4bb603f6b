"""Checks what a person types about themselves when they make their account."""

import re
from collections.abc import Collection, Mapping

from ...accounts.names import is_name, is_plain_text, name_key
from ...base.user import User
from ...web.operations.refusal import Refusal, bad_field
from ...web.runtime import Runtime

MAX_USERNAME = 64
MAX_FIELD = 200
# Line breaks, and the controls of direction, by which "nimda" is shown as "admin".
_REORDERING = re.compile("[\u2028-\u202e\u2066-\u2069]")


def username_taken() -> Refusal:
    return bad_field("username", "This user name is taken. Choose another.", "name_taken")


def names_in_rules(runtime: Runtime) -> frozenset[str]:
    """Whoever chose a name that a rule admits would get in by it."""
    rules = [entry.rule for entry in runtime.rules.entries] if runtime.rules else []
    return frozenset(name_key(name) for rule in rules if rule.effect != "deny" for name in rule.subject.names)


def parse_username(typed: str, reserved: Collection[str]) -> str:
    name = typed.strip()
    # In the key too, where a full-width sign has become the plain one. With these, a name could pass
    # for an address, or for someone of a provider or a Windows domain.
    if not is_name(name) or _REORDERING.search(name) or not set("@:\\").isdisjoint(name_key(name)):
        raise bad_field("username", "Choose a user name of one line, with no @, : or \\ in it.", "bad_name")
    if name_key(name) in reserved:
        raise username_taken()
    return name


def parse_data(runtime: Runtime, user: User, typed: Mapping[str, str]) -> dict[str, str]:
    """Return the account's `data`, unless it would keep this user from ever signing in."""
    data = {name: text.strip() for name, text in typed.items()}
    for name, text in data.items():
        if not is_plain_text(text, MAX_FIELD):
            raise bad_field(name, f"Fill in the field {name}, with one line of text.")
    if data and runtime.size_problem(User(user.id, user.name, user.roles, data)):
        longest = max(data, key=lambda name: len(data[name].encode()))
        raise bad_field(longest, f"Together the answers are too long. Shorten the field {longest}.")
    return data

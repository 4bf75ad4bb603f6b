"""Reads a file of accounts. No message quotes a password or a hash."""

import re
from typing import Any

from ...base.errors import ConfigError
from ...base.file_version import take_version
from ...base.files import FilePath, is_xml, parse_toml, parse_xml, read_text, toml_table_places
from ...base.user import User
from ..account import stored_account
from ..passwords.formats import find_format
from .listing import Listed, Listing
from .xml import read_xml_users

VERSION = 1
USER_KEYS: dict[str, tuple[tuple[type, ...], str]] = {
    "id": ((str, int), "a string or a whole number"),
    "name": ((str,), "a string"),
    "password_hash": ((str,), "a string"),
    "roles": ((list, str), 'a list such as ["editor"]'),
    "disabled": ((bool,), "true or false, without quotes"),
    "data": ((dict,), 'a table such as { desk = "sport" }'),
    "links": ((dict,), 'a table such as { provider = "subject" }'),
}

# How often the account was enabled again: a comment on its `disabled` line, as unknown keys are refused.
ENABLINGS = re.compile(r"# enabling no\. (\d{1,5}), keep this comment")
_DISABLED_LINE = re.compile(r"""^[ \t]*["']?disabled["']?[ \t]*=.*""", re.MULTILINE)
USER_HEADER = re.compile(r"""^[ \t]*\[\[[ \t]*["']?user["']?[ \t]*\]\]""", re.MULTILINE)


def with_one_more_enabling(comment: str) -> str:
    """Return the comment for a `disabled` line that becomes false."""
    counted = f"# enabling no. {_enablings_in(comment) + 1}, keep this comment"
    return f"{ENABLINGS.sub('', comment).strip()}  {counted}".strip()


def _enablings_in(text: str) -> int:
    return int(found[1]) if (found := ENABLINGS.search(text)) else 0


def read_users_file(path: FilePath, weak_hashes: tuple[str, ...]) -> Listing:
    text = read_text(path)
    if is_xml(text):
        return read_xml_users(parse_xml(text, path), weak_hashes)
    document = parse_toml(text, path)
    take_version(document, VERSION, path)
    tables = document.pop("user", [])
    if document:
        raise ConfigError(f"{path}: unknown key {next(iter(document))!r}. Start each account with [[user]].")
    if not isinstance(tables, list) or not all(isinstance(table, dict) for table in tables):
        raise ConfigError(f"{path}: start each account with [[user]], in double brackets.")
    places = toml_table_places(text, path, "user", len(tables))
    sections = USER_HEADER.split(text)[1:]
    if len(sections) != len(tables):  # An inline array, or a header inside a string.
        sections = [""] * len(tables)
    entries = [_read_user(*each, weak_hashes) for each in zip(tables, places, sections, strict=True)]
    return Listing(entries, weak_hashes)


def _read_user(table: dict[str, Any], place: str, text: str, weak_hashes: tuple[str, ...]) -> Listed:
    make_hash = "Set password_hash to what `starlette-authz hash-password` prints"
    for key, value in table.items():
        if key not in USER_KEYS:
            fix = make_hash if key == "password" else f"The keys are {', '.join(USER_KEYS)}"
            raise ConfigError(f"{place}: unknown key {key!r}. {fix}.")
        types, description = USER_KEYS[key]
        if type(value) not in types:
            raise ConfigError(f"{place}: {key} must be {description}.")
    name = table.get("name", "").strip()
    if not name:
        raise ConfigError(f'{place}: has no name. Add one, as in name = "ada".')
    stored = table.get("password_hash")
    if stored is not None and not find_format(stored, weak_hashes):
        raise ConfigError(
            f"{place}: password_hash has no format that is switched on. {make_hash}, "
            "or pass weak_hashes= for MD5, SHA-1 or clear text."
        )
    try:
        user = User(table.get("id", name), name, table.get("roles", ()), table.get("data"))
    except ConfigError as error:
        raise ConfigError(f"{place}: {error}") from None
    links = tuple(
        (provider, subject)
        for provider, subjects in table.get("links", {}).items()
        for subject in (subjects if isinstance(subjects, list) else [subjects])
    )
    enablings = _enablings_in("".join(_DISABLED_LINE.findall(text)))
    return Listed(
        place, stored_account(user, stored, table.get("disabled", False), enablings=enablings), links
    )

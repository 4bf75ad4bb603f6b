"""Which format a stored password has, and whether a password fits it."""

import re
import string
from collections.abc import Collection

from ...base.arguments import Names, parse_names
from ...base.errors import ConfigError
from ...base.text import encode_text
from .algorithms import Check, TooCostly
from .layouts import DIGEST, STRONG, WEAK, HashFormat, clear_text

# This bounds the salt and the key of every format.
MAX_HASH_LENGTH = 1024

# Nothing, or the marks with which Unix and Django say that an account has no password.
NO_PASSWORD = r"[!*]*\Z|![A-Za-z0-9]{40}\Z"
# A hash that is damaged, locked or of a kind we do not verify. As clear text, it would be its own password.
OTHER_HASH = r"!*(\$[\w-]{1,16}\$|\{[A-Z0-9-]+\}|(argon2|bcrypt|scrypt|pbkdf2|md5|sha1)\w*[$:]).{20}"
# The same of ASP.NET, Werkzeug and Spring. A users file that holds one still loads, but no password fits it.
DOUBTFUL = rf"!*(AQAAAA|{DIGEST}\$|\{{(argon2|bcrypt|scrypt|pbkdf2|sha256|ldap)[\w@]*\}}).{{20}}"

CLEAR = HashFormat("clear", rf"(?s)(?!{NO_PASSWORD}|{OTHER_HASH}).+", clear_text)
WEAK_NAMES = [weak.name for weak in (*WEAK, CLEAR)]


def unpadded(stored: str | None) -> str:
    """Return a hash without what a CHAR or BINARY column, or a line of a file, has added."""
    return (stored or "").strip(string.whitespace + "\0")


def find_format(stored: str | None, weak_hashes: Collection[str] = ()) -> HashFormat | None:
    """Return the format of a stored value. A weak one counts only when `weak_hashes` names it."""
    text = unpadded(stored)
    for each in STRONG + [weak for weak in WEAK if weak.name in weak_hashes]:
        if re.fullmatch(each.pattern, text):
            return each
    return CLEAR if CLEAR.name in weak_hashes and re.fullmatch(CLEAR.pattern, stored or "") else None


def has_no_password(stored: str | None) -> bool:
    return re.fullmatch(NO_PASSWORD, unpadded(stored)) is not None


def read_hash(stored: str | None, weak_hashes: Collection[str] = ()) -> Check | None:
    """Return the check for a stored value, or None if it has no format. Nothing is hashed yet.

    Raises `TooCostly`, or `ValueError` if the hash is damaged.
    """
    found = find_format(stored, weak_hashes)
    text = unpadded(stored)
    if found is None or has_no_password(text):
        return None
    if found is CLEAR:
        if re.match(f"{OTHER_HASH}|{DOUBTFUL}", text):
            return None
        text = stored or ""  # Its spaces may be part of the password.
    elif len(text) > MAX_HASH_LENGTH:
        raise TooCostly
    parts = re.fullmatch(found.pattern, text)
    return found.read(parts) if parts else None


def is_too_costly(stored: str | None) -> bool:
    try:
        read_hash(stored)
    except ValueError as error:
        return isinstance(error, TooCostly)
    return False


def find_flaw(stored: str | None, weak_hashes: Collection[str] = ()) -> str | None:
    """Return why no password can fit a stored value, unless it is meant so. The words never quote it."""
    try:
        if read_hash(stored, weak_hashes) or has_no_password(stored):
            return None
    except TooCostly:
        return "its cost is beyond the limits, so it is not checked"
    except ValueError:
        return "it is damaged, perhaps cut by a short column"
    return "its format is unknown or not switched on in weak_hashes, or a short column has cut it"


def matches(password: str, stored: str | None, weak_hashes: Collection[str] = ()) -> bool:
    """Return whether exactly this text fits. This is slow on purpose: call it on the hash pool."""
    try:
        check = read_hash(stored, weak_hashes)
        return check is not None and check.verify(encode_text(password))
    except ValueError:
        return False


def parse_weak_hashes(value: Names, place: str) -> tuple[str, ...]:
    """Return the names of the weak formats that a store has switched on."""
    names = parse_names(value, place, allow_empty=True)
    for name in names:
        if name not in WEAK_NAMES:
            raise ConfigError(f"{place} holds {name!r}. Choose among {', '.join(WEAK_NAMES)}.")
    return names

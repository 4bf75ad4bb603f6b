"""The rule for a password that someone chooses for themselves."""

import asyncio
import re
import string
import unicodedata
from collections.abc import Iterable
from functools import cache

from ..account import AccountError
from ..names import name_key
from .hashing import MAX_PASSWORD_LENGTH

MIN_PASSWORD_LENGTH = 8
_MOST_USED_WORDS = 10_000
_RUNS = ("01234567890", string.ascii_lowercase)
_LONGEST_COMMON_REPEAT = 16


async def check_new_password(password: str, *names: str | None) -> None:
    """Raise an `AccountError` that the person may be shown. `names` are the account's and the site's."""
    if isinstance(password, str) and len(password) > MAX_PASSWORD_LENGTH:
        problem = f"Choose a password of at most {MAX_PASSWORD_LENGTH:,} characters."
    elif not isinstance(password, str) or _length(password) < MIN_PASSWORD_LENGTH:
        problem = f"Choose a password of at least {MIN_PASSWORD_LENGTH} characters."
    elif (folded := name_key(password)) in _words_of(names):
        problem = "Choose a password that is not your name, your email address or the name of this site."
    elif not folded or await asyncio.to_thread(_is_common, folded):
        problem = "This password is too common. Choose one that is harder to guess."
    else:
        return
    raise AccountError("bad_password", problem)


def _words_of(names: Iterable[str | None]) -> set[str]:
    """Return each name, and its parts as an address or a host."""
    keys = [name_key(name) for name in names if name]
    return {word for key in keys for word in (key, *key.split("@"), *re.split("[@.]", key))}


def _length(password: str) -> int:
    """Count an accented letter once, however the keyboard sent it."""
    return min(len(password), len(unicodedata.normalize("NFC", password)))


def _is_common(folded: str) -> bool:
    listed = _common_passwords()
    if folded in listed:
        return True
    # zxcvbn finds runs and repeats by rule, so its lists lack "987654321" and "123123123".
    if any(folded in run or folded in run[::-1] for run in _RUNS):
        return True
    repeat = re.fullmatch(r"(.+?)\1+", folded) if len(folded) <= _LONGEST_COMMON_REPEAT else None
    return repeat is not None and (len(repeat[1]) <= 4 or repeat[1] in listed)


@cache
def _common_passwords() -> frozenset[str]:
    # The lists alone: zxcvbn's estimator can take seconds over one password. It files each word
    # only where it ranks best, so common passwords such as "chocolate" head the other lists.
    from zxcvbn.frequency_lists import FREQUENCY_LISTS

    others = (words[:_MOST_USED_WORDS] for words in FREQUENCY_LISTS.values())
    return frozenset(FREQUENCY_LISTS["passwords"]).union(*others)

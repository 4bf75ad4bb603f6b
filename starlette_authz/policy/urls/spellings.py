"""What the text of a `deny` or `only` was meant to say. All of this widens refusals, and nothing else."""

import re
import unicodedata
from collections.abc import Iterable, Iterator
from contextlib import suppress
from urllib.parse import unquote

from ...base.errors import ConfigError
from ...base.text import describe_character, is_invisible, plain_form
from .patterns import Pattern, parse_pattern

_ESCAPES = re.compile(r"(?:%[0-9A-Fa-f]{2})+")
# A path may hold these marks itself, as `/..;/**` does, so a space, a name or the end must follow.
_PATH_SEPARATOR = re.compile(r"[;,、](?:\s+(?=/)|(?=/\w))|(?<=[\w*])[;,、]\Z")
_NAME_SEPARATOR = re.compile(r"[;,、\u060c\u061b]")
# The commas of a directory's name, as in `CN=Staff,DC=corp`, are part of it.
_DIRECTORY_NAME_SEPARATOR = re.compile(r";")
# A star with no text of its own after it: before another wildcard, or before spaces that would be cut off.
_BARE_STAR = re.compile(r"\*(?=/?\*| +\Z)")
# Persian, Indic scripts and emoji are spelled with these.
_JOINER_IN_USE = re.compile(r"(?<=[^\x00-\x7f])[\u200c\u200d](?=[^\x00-\x7f])")
_SELECTOR_IN_USE = re.compile(r"(?<=[^\x00-\x7f])[\u180b-\u180f\ufe00-\ufe0f\U000e0100-\U000e01ef]")
_QUOTED = re.compile(r"[\"'`\u2018-\u201e\xab\xbb](.+)[\"'`\u2018-\u201e\xab\xbb]")

# What a word processor makes of a hyphen or an apostrophe.
_TYPOGRAPHIC = re.compile(r"[\u2010-\u2014\u2212]|(?<=\w)[\u2018\u2019](?=\w)")


def as_typed(text: str) -> str:
    """Return the text with the hyphens and apostrophes of a keyboard."""
    return _TYPOGRAPHIC.sub(lambda found: "'" if found[0] in "\u2018\u2019" else "-", text)


def names_meant(text: str) -> list[str]:
    """Return the names that a text in `users` or `roles` stands for, decoded, split and unquoted."""
    names = _listed(plain_form(_decoded(text)))
    return [quoted[1] if (quoted := _QUOTED.fullmatch(name)) else name for name in names]


def patterns_meant(pattern: Pattern, folder: str = "") -> list[Pattern]:
    """Return the other patterns that this one stands for. Its text starts with `folder`."""
    found: dict[str, Pattern] = {}
    for decode in (str, _decoded):
        start = plain_form(decode(folder))
        for path in _PATH_SEPARATOR.split(plain_form(decode(pattern.text.removeprefix(folder)))):
            whole = start + path
            closed_up = re.sub(r"(?<=\w) +(?=/)|(?<=/) +(?=\w)", "", whole)
            for text in _distinct([whole, closed_up, as_typed(whole), as_typed(closed_up)]):
                if text != pattern.text and not _loses_its_point(pattern.text, text):
                    with suppress(ConfigError):  # Such as `%00`, which no request may hold.
                        found[text] = parse_pattern(text, "")
    return list(found.values())


def other_forms(path: str) -> list[str]:
    """Return the other Unicode forms in which a refusal reads a request's path."""
    if path.isascii():
        return []
    # The plain form alone can change the number of segments, as it makes a slash of a full-width one.
    forms = _distinct([unicodedata.normalize("NFC", path), plain_form(path)])
    return [form for form in forms if form != path]


def path_slips(text: str) -> Iterator[str]:
    """Name what keeps a path from matching as written, and the fix."""
    yield from _slips(text)
    if separator := _PATH_SEPARATOR.search(plain_form(text)):
        yield f"holds {separator[0]!r}, which does not separate paths here. Give each as a string of its own"
    if re.search(r"\w /|/ \w", text):
        yield "holds a space beside a slash. Take it out"


def name_slips(text: str) -> Iterator[str]:
    """Name what keeps a user's or role's name from matching as written, and the fix."""
    yield from _slips(text)
    plain = plain_form(text)
    if separator := _separator_of(plain).search(plain):
        yield f"holds {separator[0]!r}, which does not separate names here. Write {names_meant(text)!r}"
    if any(map(_QUOTED.fullmatch, _listed(plain))):
        yield f"holds quotation marks, which count as part of a name. Write {names_meant(text)!r}"


def _slips(text: str) -> Iterator[str]:
    for escape in _distinct(_ESCAPES.findall(text)):
        yield f"holds the percent escape {escape!r}, but rules see decoded text. Write {_decoded(text)!r}"
    for character in _distinct(filter(is_invisible, _SELECTOR_IN_USE.sub("", _JOINER_IN_USE.sub("", text)))):
        fix = "Type a plain space in its place, or take it out" if character.isspace() else "Take it out"
        yield f"holds {describe_character(character)}. {fix}"
    if mark := _TYPOGRAPHIC.search(text):
        yield f"holds {describe_character(mark[0])}. If a keyboard's mark is meant, write {as_typed(text)!r}"
    if (composed := unicodedata.normalize("NFC", text)) != text:
        odd = max((c for c in text if c not in composed), key=unicodedata.combining, default=text[-1])
        yield f"holds {describe_character(odd)}, so it is not in the usual Unicode form. Write {composed!r}"


def _loses_its_point(written: str, meant: str) -> bool:
    """`/**/*%2F*` is about that very text, and without it would refuse nearly every path."""
    before = unicodedata.normalize("NFKC", written)
    return len(_BARE_STAR.findall(meant)) > len(_BARE_STAR.findall(before))


def _decoded(text: str) -> str:
    """Links of older sites spell `é` as `%E9`."""
    try:
        return unquote(text, errors="strict")
    except UnicodeDecodeError:
        return unquote(text, "cp1252")


def _listed(text: str) -> list[str]:
    return [name.strip() for name in _separator_of(text).split(text) if name.strip()]


def _separator_of(text: str) -> re.Pattern[str]:
    return _DIRECTORY_NAME_SEPARATOR if "=" in text else _NAME_SEPARATOR


def _distinct(texts: Iterable[str]) -> list[str]:
    return list(dict.fromkeys(texts))

"""Turn a file's bytes into text, however an editor saved them."""

import codecs
import logging
import re

from .errors import ConfigError

log = logging.getLogger("starlette_authz")

# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)
# Every format that we read starts with ASCII, so the zero bytes give a wide encoding away.
_ZEROS = {"x000": "utf-32-le", "000x": "utf-32-be", "x0": "utf-16-le", "0x": "utf-16-be"}
_DECLARATION = re.compile(rb"""\s*<\?xml\s[^>]*?encoding\s*=\s*["']([\w.:-]+)["']""", re.IGNORECASE)
_UNICODE = re.compile(r"utf-?(8|16|32)(-?[bl]e)?|unicode|(us-)?ascii", re.IGNORECASE)
# Read as Windows-1252, other alphabets give whole words of accented letters, or symbols inside words.
_NOT_WESTERN = re.compile(
    r"[À-ÿ]{4}|\b[À-ÿ]{2,}\b|[^\x00-\x7fÀ-ÿŒœŠšŽžŸ\xa0–—‘’‚“”„…•€©®™°§·«»¿¡ºª£]|£[a-zA-Z]"
)


def decode(data: bytes, place: str) -> str:
    """Return text whose lines end in `\\n`, or raise a `ConfigError` that names the line."""
    text = _decode(data, place).lstrip("\ufeff").removesuffix("\x1a")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _decode(data: bytes, place: str) -> str:
    shape = "".join("x" if byte else "0" for byte in data[:4])
    marked = [name for mark, name in _MARKS if data.startswith(mark)]
    marked += [name for zeros, name in _ZEROS.items() if shape.startswith(zeros)]
    if marked:
        return _decode_as(marked[0], data, place)
    declaration = _DECLARATION.match(data[:1024])
    # Editors keep the declaration when they save in another encoding, so a claim of Unicode proves nothing.
    if declaration and not _UNICODE.fullmatch(declared := declaration[1].decode()):
        return _decode_declared(declared, data, place)
    try:
        return data.decode()
    except UnicodeDecodeError as error:
        return _decode_western(data, place, _line_at(data, error.start, "utf-8"))


def _decode_declared(encoding: str, data: bytes, place: str) -> str:
    try:
        is_single_byte = len(data.decode(encoding, "replace")) == len(data)
    except (LookupError, UnicodeError):
        raise ConfigError(f"{place}:1: the encoding {encoding!r} is unknown. Save it as UTF-8.") from None
    # Text in a single-byte code page is hardly ever valid UTF-8 by chance.
    if is_single_byte and not data.isascii() and data.decode(errors="ignore").encode() == data:
        log.warning(
            "%s:1: declares %s but is UTF-8, and was read as UTF-8. Correct that line.", place, encoding
        )
        return data.decode()
    return _decode_as(encoding, data, place)


def _decode_western(data: bytes, place: str, line: int) -> str:
    text = data.decode("cp1252", "replace")
    has_utf8_too = not data.decode(errors="ignore").isascii()
    if has_utf8_too or _NOT_WESTERN.search(text):
        raise ConfigError(
            f"{place}:{line}: this line is not UTF-8, and the file does not say which code page it is in. "
            "Save it as UTF-8."
        )
    log.warning(
        "%s:%d: is not UTF-8, and was read as Windows-1252. Save it as UTF-8 to be sure.", place, line
    )
    return text


def _decode_as(encoding: str, data: bytes, place: str) -> str:
    try:
        return data.decode(encoding)
    except UnicodeDecodeError as error:
        line = _line_at(data, error.start, encoding)
        raise ConfigError(f"{place}:{line}: this line is not valid {encoding}. Save it as UTF-8.") from None


def _line_at(data: bytes, offset: int, encoding: str) -> int:
    return data[:offset].decode(encoding, "replace").count("\n") + 1

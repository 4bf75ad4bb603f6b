"""Readers for the arguments of `Ldap`."""

import re
from collections.abc import Iterable
from urllib.parse import urlsplit

from ...base.arguments import parse_flag
from ...base.errors import ConfigError
from ..settings import is_loopback, parse_text
from .connection import Address, escape, is_filter

PLACEHOLDER = re.compile(r"\{(\w*)\}")
DN_PART = re.compile(r" *([A-Za-z0-9.-]+) *=((?:\\.|[^\\,+])*)(?:([,+])|\Z)", re.DOTALL)
DN_ESCAPE = re.compile(rb"\\(?:([0-9A-Fa-f]{2})|(.))", re.DOTALL)
ASCII_LOWER = {code: code + 32 for code in range(ord("A"), ord("Z") + 1)}


def parse_addresses(urls: str | Iterable[str], start_tls: bool | None) -> list[Address]:
    if start_tls is not None:
        parse_flag(start_tls, "Ldap(start_tls=)")
    # Not read_names: its messages quote the value, and a URL may hold a password.
    listed = urls.split(",") if isinstance(urls, str) else list(urls) if isinstance(urls, Iterable) else []
    return [_read_address(parse_text(url, "Ldap(url=)").strip(), start_tls) for url in listed or [""]]


def _read_address(url: str, start_tls: bool | None) -> Address:
    wrong = ConfigError(
        "Ldap(url=) must be ldaps://host[:port] or ldap://host[:port] and no more. "
        "The rest goes in base_dn=, bind_dn= and bind_password=."
    )
    try:
        parts = urlsplit(url)
        host, port = parts.hostname, parts.port
    except ValueError:
        raise wrong from None
    has_more = "@" in parts.netloc or parts.path.strip("/") or parts.query or parts.fragment
    if parts.scheme not in ("ldap", "ldaps") or not host or has_more:
        raise wrong
    if parts.scheme == "ldaps":
        return Address(host, port or 636, "ldaps")
    upgrade = not is_loopback(host) if start_tls is None else start_tls
    return Address(host, port or 389, "start_tls" if upgrade else "none")


def parse_attribute(value: str, place: str) -> str:
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9-]*", parse_text(value, place)):
        raise ConfigError(f"{place} must be the name of an attribute, such as 'uid', not {value!r}.")
    return value


def fill_filter(template: str, **values: str) -> str:
    return PLACEHOLDER.sub(lambda found: escape(values[found[1]]), template)


def parse_filter(template: str, place: str, *placeholders: str) -> str:
    used = set(PLACEHOLDER.findall(parse_text(template, place)))
    if not used or not used <= set(placeholders):
        choices = " or ".join(f"{{{name}}}" for name in placeholders)
        raise ConfigError(f"{place} must hold {choices}, and no other placeholder, but is {template!r}.")
    if not is_filter(fill_filter(template, **dict.fromkeys(placeholders, "x"))):
        raise ConfigError(f"{place} is no LDAP filter: {template!r}. Write it like '(uid={{name}})'.")
    return template


def fold_dn(dn: str) -> str:
    """Return one spelling for DNs that differ in ASCII case, spacing or escapes, or "" for no DN."""
    folded, position = "", 0
    while position < len(dn):
        part = DN_PART.match(dn, position)
        if part is None:
            return ""
        raw = DN_ESCAPE.sub(lambda found: found[2] or bytes.fromhex(found[1].decode()), part[2].encode())
        value = raw.decode(errors="surrogateescape")
        # Wider folding could make two groups that the directory tells apart into one.
        folded += f"{part[1]}={value.strip(' ')!r}{part[3] or ''}".translate(ASCII_LOWER)
        position = part.end()
    return folded


def parse_dn(value: str, place: str) -> str:
    if not fold_dn(parse_text(value, place)):
        raise ConfigError(f"{place} must be a whole DN, such as 'ou=staff,dc=example,dc=org', not {value!r}.")
    return value

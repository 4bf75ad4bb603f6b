"""Readers for the arguments that the outside providers share."""

import ipaddress
import os
import re
import ssl
from collections.abc import Callable, Iterable, Mapping
from urllib.parse import urlsplit

from starlette.datastructures import Secret

from ..base.arguments import Names, parse_names
from ..base.errors import ConfigError
from ..sessions.keys import SecretStr

CaFile = str | os.PathLike[str] | None


def parse_provider_name(value: str, kind: str) -> str:
    """Return a name that is safe in a path, and before the colon of the id `provider:subject`."""
    if not isinstance(value, str) or not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9_.-]{0,49}", value):
        raise ConfigError(
            f"The name of {kind} must be 1 to 50 letters, digits, dots, hyphens or underscores, as in 'corp'."
        )
    return value


def parse_text(value: object, place: str) -> str:
    """Return a required string. The value stays out of the message, as it may be a secret."""
    if isinstance(value, SecretStr | Secret):
        fix = "str(value)" if isinstance(value, Secret) else "value.get_secret_value()"
        raise ConfigError(f"{place} must be a plain string, not a {type(value).__name__}. Pass {fix}.")
    if not isinstance(value, str) or not value.strip():
        raise ConfigError(f"{place} must be a string that is not empty. Is an environment variable unset?")
    if not value.isprintable():
        raise ConfigError(f"{place} holds a line break or another character that does not print. Remove it.")
    return value


def is_loopback(host: str | None) -> bool:
    try:
        return host == "localhost" or ipaddress.ip_address(host or "").is_loopback
    except ValueError:
        return False


def is_safe_url(url: object, *, allow_loopback_http: bool = True, allow_http: bool = False) -> bool:
    """Return whether nobody on the network can read or alter what goes to this URL.

    With `allow_http`, the network is trusted.
    """
    if not isinstance(url, str) or not re.fullmatch(r"[!-~]{1,2000}", url) or "#" in url or "\\" in url:
        return False
    try:
        parts = urlsplit(url)
        if not parts.hostname or parts.port == 0 or "@" in parts.netloc:
            return False
    except ValueError:
        return False
    if parts.scheme == "http":
        return allow_http or (allow_loopback_http and is_loopback(parts.hostname))
    return parts.scheme == "https"


def parse_url(value: str, place: str, *, allow_http: bool | None = None) -> str:
    """Return a safe URL. `allow_http` is the provider's argument of that name, where it applies."""
    if not is_safe_url(parse_text(value, place), allow_http=bool(allow_http)):
        way_out = "" if allow_http is None else ", or for a network that you trust, with allow_http=True"
        raise ConfigError(
            f"{place} must be an https:// URL with no password or fragment in it. "
            f"Plain http:// is for localhost only{way_out}."
        )
    return value


def read_ca_file(ca_file: CaFile, place: str) -> ssl.SSLContext:
    """Return a context that checks chain and host name against `ca_file`, or the system's authorities."""
    try:
        return ssl.create_default_context(cafile=ca_file)
    except (OSError, TypeError, ValueError) as error:
        raise ConfigError(f"{place} must name a file of PEM certificates. {ca_file!r}: {error}") from None


class RoleMap:
    """Turns a provider's groups into our roles. A group that is not listed gives none."""

    def __init__(self, table: Mapping[str, Names], place: str, fold: Callable[[str], str] = str) -> None:
        if not isinstance(table, Mapping) or not table:
            raise ConfigError(f"{place} must map at least one group to a role. Or leave the argument out.")
        self._fold = fold
        self._roles: dict[str, tuple[str, ...]] = {}
        for group, roles in table.items():
            key = fold(parse_text(group, f"Each key of {place}"))
            self._roles[key] = self._roles.get(key, ()) + parse_names(roles, f"{place}[{group!r}]")

    def roles_of(self, groups: Iterable[str]) -> tuple[str, ...]:
        return tuple(
            dict.fromkeys(role for group in groups for role in self._roles.get(self._fold(group), ()))
        )

"""Reads a database URL as hosts hand it out. No message repeats the URL, which may hold a password."""

import logging
import math
import os
import ssl
from typing import Any, TypeVar
from urllib.parse import urlencode

from sqlalchemy import URL, Engine, make_url
from sqlalchemy.exc import ArgumentError

from ...base.errors import ConfigError

log = logging.getLogger("starlette_authz")

T = TypeVar("T")

ASYNCPG = "postgresql+asyncpg"
ASYNC_DRIVERS = {"sqlite": "sqlite+aiosqlite", "postgres": ASYNCPG, "postgresql": ASYNCPG}
SYNC_DRIVERS = ("sqlite+pysqlite", "postgresql+psycopg2", "postgresql+psycopg", "postgresql+pg8000")

FILES = {"sslrootcert", "sslcert", "sslkey", "sslcrl"}
# libpq's options, which asyncpg takes only inside a DSN.
IN_DSN = FILES | {
    *("sslmode", "sslpassword", "sslnegotiation", "ssl_min_protocol_version", "ssl_max_protocol_version"),
    *("dbname", "application_name", "options"),
}
# Arguments of asyncpg, which SQLAlchemy passes on from the URL.
IN_URL = {
    *("host", "port", "user", "password", "database", "passfile", "service", "servicefile", "dsn"),
    *("target_session_attrs", "krbsrvname", "gsslib", "direct_tls", "prepared_statement_cache_size"),
}
SECONDS = {"connect_timeout": "timeout", "timeout": "timeout", "command_timeout": "command_timeout"}
# They tune another client's sockets, pool or statement cache, and protect nothing.
IGNORED = {
    *("keepalives", "keepalives_idle", "keepalives_interval", "keepalives_count", "tcp_user_timeout"),
    *("sslsni", "sslcompression", "client_encoding", "fallback_application_name", "load_balance_hosts"),
    *("pgbouncer", "supa", "connection_limit", "pool_timeout", "statement_cache_size"),
}
TLS_VERSIONS = ("TLSv1", "TLSv1.1", "TLSv1.2", "TLSv1.3")
CHOICES = {
    "sslmode": ("disable", "allow", "prefer", "require", "verify-ca", "verify-full"),
    "sslnegotiation": ("postgres", "direct"),
    "ssl_min_protocol_version": TLS_VERSIONS,
    "ssl_max_protocol_version": TLS_VERSIONS,
    "gsslib": ("gssapi", "sspi"),
    "channel_binding": ("disable", "prefer", "require"),
    "gssencmode": ("disable", "prefer"),
    "target_session_attrs": ("any", "primary", "standby", "prefer-standby", "read-write", "read-only"),
}


def with_async_driver(value: T) -> T | URL:
    """Put our driver into a URL that names a sync one. Anything else is left for `parse_url` to judge."""
    try:
        url = make_url(value) if isinstance(value, str | URL) else None
    except (ArgumentError, ValueError):
        return value
    return url.set(drivername=url.get_backend_name()) if url and url.drivername in SYNC_DRIVERS else value


def parse_url(value: object, place: str) -> URL:
    fix = "Give a URL such as 'sqlite:///app.db' or 'postgresql://host/name', or an AsyncEngine."
    if isinstance(value, Engine):
        # Its URL is not taken unasked, as that would drop its `connect_args`, which may insist on TLS.
        raise ConfigError(f"{place} cannot use a sync Engine, but can share its database. {fix}")
    if not isinstance(value, str | URL):
        raise ConfigError(f"{place} cannot use a {type(value).__name__}. {fix}")
    try:
        url = make_url(value)
        url = url.set(drivername=ASYNC_DRIVERS.get(url.drivername, url.drivername))
        is_async = url.get_dialect().is_async or url.get_dialect().get_async_dialect_cls(url).is_async
    except (ArgumentError, ValueError):
        raise ConfigError(f"{place} cannot read its database URL. {fix}") from None
    if not is_async:
        raise ConfigError(f"{place} needs an async driver, which {url.drivername!r} is not. {fix}")
    if url.port is not None and not 0 <= url.port <= 65535:
        raise ConfigError(f"{place}: the port in the database URL must be at most 65535.")
    return url


def bad_option(url: URL, place: str, name: str, problem: str) -> ConfigError:
    # After an unescaped "@" in a password, the rest of the password is read as a host and options.
    if name not in IN_DSN | IN_URL and "@" in f"{url.host}{url.database}{dict(url.query)}":
        return ConfigError(f"{place}: an option of the URL {problem}. Write an @ in the password as %40.")
    return ConfigError(f"{place}: the URL's option {name!r} {problem}.")


def asyncpg_arguments(url: URL, place: str) -> tuple[URL, dict[str, Any]]:
    """Split the options into a URL for SQLAlchemy and the arguments of `asyncpg.connect`."""
    options = {name: values[-1] for name, values in url.normalized_query.items()}
    if (mode := options.pop("ssl", None)) is not None:
        options.setdefault("sslmode", {"true": "require", "false": "disable"}.get(mode.lower(), mode))
    if options.get("sslrootcert") == "system":
        options["sslrootcert"] = ssl.get_default_verify_paths().cafile or ""
        if options.setdefault("sslmode", "verify-full") != "verify-full":
            raise bad_option(url, place, "sslrootcert", "can be 'system' only with sslmode=verify-full")
    for name, value in options.items():
        if problem := _problem_of(name, value):
            raise bad_option(url, place, name, problem)
    if options.get("channel_binding") == "require" and options.get("sslmode") != "verify-full":
        log.warning(
            "%s: asyncpg cannot enforce channel_binding=require. To be sure of the server, "
            "put sslmode=verify-full and sslrootcert (a file, or 'system') in the URL, "
            "or begin it with postgresql+psycopg://.",
            place,
        )
    arguments: dict[str, Any] = {
        SECONDS[name]: float(value) or None for name, value in options.items() if name in SECONDS
    }
    if libpq := urlencode({name: value for name, value in options.items() if name in IN_DSN}):
        dsn = options.get("dsn", "postgresql://")
        arguments["dsn"] = f"{dsn}{'&' if '?' in dsn else '?'}{libpq}"
    return url.difference_update_query(set(url.query) - IN_URL), arguments


def _problem_of(name: str, value: str) -> str | None:
    if name in CHOICES:
        is_known = (value.replace("_", "-") if name == "sslmode" else value) in CHOICES[name]
        return None if is_known else f"must be one of {', '.join(CHOICES[name])}"
    if name in FILES:
        return None if os.access(value, os.R_OK) else "must name a file that can be read"
    if name in SECONDS:
        try:
            is_seconds = 0 <= float(value) < math.inf
        except ValueError:
            is_seconds = False
        return None if is_seconds else "must be a number of seconds"
    if name in IN_DSN | IN_URL | IGNORED:
        return None
    return "is unknown. Remove it, or give a setting of the server as options=-c%20name%3Dvalue"

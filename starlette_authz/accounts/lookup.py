"""Calls into a user store, which may be the app's own code."""

import logging
from collections.abc import Awaitable, Callable

from ..base.errors import AuthzError, ConfigError, Unavailable
from .account import Account

log = logging.getLogger("starlette_authz")


async def ask_store(method: Callable[..., Awaitable[Account | None]], *arguments: object) -> Account | None:
    """Return the store's answer. A store that raises is an outage, which is a 503 and refuses no password."""
    place = getattr(method, "__qualname__", "The user store")
    try:
        account = await method(*arguments)
    except AuthzError:
        raise
    except Exception as error:
        log.exception("%s failed", place)
        raise Unavailable(f"{place} failed with {type(error).__name__}") from error
    if not isinstance(account, Account | None):
        raise ConfigError(
            f"{place} returned a {type(account).__name__}. Return Account(User(...), password_hash), or None."
        )
    return account

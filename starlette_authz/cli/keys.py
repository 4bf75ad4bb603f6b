"""The command `keys`, and what the command `users` does to keys."""

import argparse
import asyncio
from datetime import UTC, datetime, timedelta
from typing import Any

from ..accounts.api_keys import MAX_DAYS, ApiKey, ApiKeyService, KeyTable
from ..accounts.credentials import CredentialStore
from ..base.errors import ConfigError
from ..web.runtime import Runtime
from .output import columns, tell
from .target import import_app, opened

ACTIONS = {
    "list": "list a user's API keys",
    "create": "make an API key, and print it this once",
    "revoke": "revoke an API key",
}


def run(arguments: argparse.Namespace) -> int:
    if arguments.action == "create" and arguments.days is not None and not 1 <= arguments.days <= MAX_DAYS:
        raise ConfigError(f"--days must be 1 to {MAX_DAYS}. Leave it out for a key that never expires.")
    print(*asyncio.run(_act(import_app(arguments), arguments)), sep="\n")
    return 0


async def key_table_in(credentials: CredentialStore | None) -> KeyTable | None:
    """Return None if no app has kept keys there, and create nothing."""
    if credentials is None:
        return None
    from ..stores.sql.api_keys import SqlKeyTable

    table = SqlKeyTable.of(credentials)
    return table if await table.database.exists() else None


async def _act(app: Any, arguments: argparse.Namespace) -> list[str]:
    async with opened(app, lifespan=arguments.lifespan) as runtimes:
        found = [(each, keys) for each in runtimes if (keys := each.services.find(ApiKeyService))]
        if len(found) != 1:
            raise ConfigError(f"One Auth of the app must list ApiKeys() in providers, and {len(found)} do.")
        ((runtime, keys),) = found
        if arguments.action == "revoke":
            if not await keys.revoke(arguments.id, None):
                # Not repeated, since it may be the key itself.
                raise ConfigError("No key has that id. See starlette-authz keys list.")
            return [f"Revoked the key {arguments.id}."]
        user_id = await _id_of(runtime, arguments.user)
        if arguments.action == "list":
            heading = ("id", "name", "scopes", "created", "expires", "last used")
            return columns([heading, *map(_row, await keys.keys_of(user_id))])
        lasts = None if arguments.days is None else timedelta(days=arguments.days)
        key = await keys.create(user_id, arguments.name, arguments.scope, lasts)
    tell("note", f"The key has the id {key.id}. It cannot be shown again.")
    return [key.secret or ""]


async def _id_of(runtime: Runtime, name: str) -> str:
    if (account := await runtime.accounts.users.by_name(name)) is None:
        raise ConfigError(f"No account is called {name!r}.")
    return str(account.user.id)


def _row(key: ApiKey) -> tuple[str, ...]:
    moments = (key.created_at, key.expires_at, key.last_used_at)
    return (key.id, key.name, ",".join(key.scopes), *map(_moment, moments))


def _moment(seconds: float | None) -> str:
    return "never" if seconds is None else f"{datetime.fromtimestamp(seconds, UTC):%Y-%m-%dT%H:%MZ}"

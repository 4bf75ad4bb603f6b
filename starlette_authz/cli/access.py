"""The commands `routes` and `explain`."""

import argparse
import asyncio
from collections.abc import Sequence

from ..base.arguments import parse_names
from ..base.errors import ConfigError
from ..base.user import GUEST, User
from ..route_audit import Explanation, RouteAudit, audit_routes, explain_url
from ..route_audit.snapshot import OUTDATED, Comparison, compare, snapshot_of
from ..web.runtime import Runtime
from .output import columns, printable, tell
from .tables import as_markdown, as_text
from .target import import_app, opened

STRANGER = "(someone)"


def routes(arguments: argparse.Namespace) -> int:
    audit, (changes, is_outdated) = asyncio.run(_audit(import_app(arguments), arguments))
    if arguments.check is None and arguments.format != "json":
        print("\n".join(as_text(audit) if arguments.format == "table" else as_markdown(audit)))
        return 0
    for warning in audit.warnings:
        tell("warning", warning)
    if is_outdated:
        tell("note", f"{OUTDATED} Write it again with --format json.")
    if arguments.check is None:
        print(snapshot_of(audit), end="")
    elif changes:
        print(*map(printable, changes), sep="\n")
        print("\nAccess has changed. If that is meant, write the snapshot again with --format json.")
    else:
        print("Access is as the snapshot has it.")
    return 1 if changes else 0


def explain(arguments: argparse.Namespace) -> int:
    if not arguments.path.startswith("/"):
        raise ConfigError(
            f"The path must start with a slash, as in /admin/users, not {arguments.path[:80]!r}."
        )
    explanation = asyncio.run(_explain(import_app(arguments), arguments))
    print(printable(f"{explanation.method} {explanation.path[:200]}: {explanation.access}"))
    for line in columns([(stage.name, stage.access or "", stage.why) for stage in explanation.stages]):
        print(f"  {line}")
    return 0 if explanation.access == "allowed" else 1


async def _audit(app: object, arguments: argparse.Namespace) -> tuple[RouteAudit, Comparison]:
    async with opened(app, lifespan=arguments.lifespan):
        audit = audit_routes(app)
        if arguments.check is None:
            return audit, Comparison([], False)
        return audit, compare(arguments.check, app, audit)


async def _explain(app: object, arguments: argparse.Namespace) -> Explanation:
    roles = [role for given in arguments.role for role in parse_names(given, "--role")]
    async with opened(app, lifespan=arguments.lifespan, objects=True) as runtimes:
        user = await _find_user(runtimes, arguments.user, roles)
        return explain_url(app, arguments.method, arguments.path, user, arguments.ip, host=arguments.host)


async def _find_user(runtimes: Sequence[Runtime], name: str | None, roles: Sequence[str]) -> User:
    if name is None:
        return User(STRANGER, roles=roles) if roles else GUEST
    if not name.strip():
        raise ConfigError("--user is empty. Give a name, or leave it out for a guest.")
    with_users = [runtime for runtime in runtimes if runtime.users is not None]
    for runtime in with_users:
        account = await runtime.accounts.users.by_name(name)
        if account is None and runtime.authenticator.takes_email:
            account = await runtime.accounts.by_email(name)
        if account is not None and account.disabled:
            tell("note", f"The account {name!r} is disabled, so its requests are a guest's.")
            return GUEST
        if account is not None:
            found = account.user
            return User(found.id, found.name, [*found.roles, *roles], found.data)
    if with_users:
        tell("note", f"No account is called {name!r}. This is how one with that name and id would fare.")
    return User(name, roles=roles)

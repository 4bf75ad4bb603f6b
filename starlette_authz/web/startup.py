"""The checks that need the finished app, and the lifespan that runs them."""

import logging
from collections.abc import Callable
from contextlib import suppress

from starlette.types import ASGIApp, Message, Receive, Scope, Send

from ..base.errors import ConfigError, Unavailable
from .framework import listed_middleware
from .guards.decorator import check_guards, requirements_of
from .guards.skipped import skipped_guards
from .neighbours import SECOND_SESSION as SECOND_SESSION
from .neighbours import check_session_middleware
from .openapi import mark_protected_operations
from .routing.auth_routes import AuthRoutes, RouteExemption, move_sign_in_routes_back
from .routing.table import RouteEntry, layers, routes_of, walk_mounted_apps, walk_routes
from .runtime import Runtime

log = logging.getLogger("starlette_authz")


def check_app(app: ASGIApp, outer_app: object, runtime: Runtime) -> AuthRoutes:
    """Find the sign-in routes, or raise a `ConfigError`. `app` is what the middleware wraps."""
    routes = routes_of(app)
    if runtime.server_backend is not None:
        check_session_middleware(app, outer_app)
    # Guards in a mounted app with an Auth of its own answer to that one.
    foreign = tuple(
        f"{path}/" for path, mounted in walk_mounted_apps(routes) if _has_other_auth(mounted, runtime)
    )
    for entry in walk_routes(routes):
        if not entry.path.startswith(foreign):
            check_guards(entry, runtime)
            _warn_of_unknown_permissions(entry, runtime)
    if isinstance(routes, list):
        move_sign_in_routes_back(routes)
    runtime.auth_routes = runtime.declared_routes.with_routes(routes)
    runtime.auth_routes.app = app
    # Mounts may have come after `install`, and an app that adds the middleware by hand never calls it.
    mark_protected_operations(outer_app if routes_of(outer_app) is routes else app, runtime)
    for warning in (*skipped_guards(app), *(runtime.rules.warnings() if runtime.rules else ())):
        log.warning("%s", warning)
    _warn_of_mfa_on_account_routes(runtime)
    return runtime.auth_routes


def _warn_of_mfa_on_account_routes(runtime: Runtime) -> None:
    """A rule for the whole site is not aimed at them, so it gets no warning."""
    routes, rules = runtime.auth_routes, runtime.rules
    missed = {
        entry.rule: path
        for method, path in routes.ours
        if rules and routes.exemption(method, path) is RouteExemption.ACCOUNT
        for entry in rules.matching(method, path)
        if entry.needs_mfa and not entry.fits_path("/")
    }
    for rule, path in missed.items():
        log.warning(
            "%s has no effect on our account routes, such as %s, where people set a factor up. "
            "Name only the app's own paths in it.",
            rule,
            path,
        )


def _warn_of_unknown_permissions(entry: RouteEntry, runtime: Runtime) -> None:
    """Only a warning, because items can be added at run time."""
    asked = [each for method in entry.methods for own in requirements_of(entry, method) for each in own.asked]
    for permission in {name for each in asked if each.kind_of_names == "permission" for name in each.names()}:
        with suppress(Unavailable):
            known = runtime.roles.known_names()
            if known is not None and permission not in known:
                log.warning("%s: rbac has no item %r, so the guard refuses everyone.", entry.path, permission)


def _has_other_auth(app: object, runtime: Runtime) -> bool:
    entries = [entry for layer in layers(app) for entry in listed_middleware(layer)]
    holders = [*layers(app), *(entry.kwargs.get("auth") for entry in entries)]
    return any(getattr(holder, "_impl", runtime) is not runtime for holder in holders)


async def run_lifespan(
    app: ASGIApp, scope: Scope, receive: Receive, send: Send, runtime: Runtime, check: Callable[[], object]
) -> None:
    """Load before the app starts, check it once it has, and close connections after it stops."""
    failure: ConfigError | None = None
    has_reported = False

    async def receive_and_load() -> Message:
        nonlocal failure
        message = await receive()
        if message["type"] == "lifespan.startup":
            try:
                await runtime.load()
            except Unavailable as error:
                log.warning(
                    "Starting anyway, and answering 503 where needed, until this is mended: %s", error
                )
            except ConfigError as error:
                failure = error
                raise
        elif message["type"] == "lifespan.shutdown":
            await runtime.flush()  # The app is about to close its own database and clients.
        return message

    async def check_and_send(message: Message) -> None:
        nonlocal failure, has_reported
        if message["type"] == "lifespan.startup.complete":
            try:
                check()
            except ConfigError as error:
                # Raised into the app, so that it undoes its own start-up.
                failure = error
                raise
        else:
            await runtime.close()
            has_reported = True
            if failure is not None:
                message = {"type": "lifespan.startup.failed", "message": f"ConfigError: {failure}"}
        await send(message)

    try:
        await app(scope, receive_and_load, check_and_send)
    finally:
        # uvicorn takes a bare exception to mean "no lifespan here", and would carry on.
        if failure is not None and not has_reported:
            await check_and_send({"type": "lifespan.startup.failed"})

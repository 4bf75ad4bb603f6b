"""Guards that FastAPI skips: a router's on other kinds of route, and those that it takes for parameters."""

import inspect
import sys
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from starlette.applications import Starlette
from starlette.routing import Host, Mount, Router

from ...base.user import User
from ..framework import (
    as_dependency,
    base_of,
    dependencies_of,
    included_router,
    is_docs_page,
    runs_dependencies,
    sent_parameters,
)
from ..routing.auth_routes import FORWARD_AUTH_MARK, SignInRoute
from ..routing.table import walk_routes
from ..routing.wrappers import all_layers
from .decorator import MAKES_GUARDS, calls_in, parts_of, requirements_in, requirements_of
from .requirement import OWN_GUARDS, Requirement

_OUR_MODULES = __name__.partition(".")[0] + "."


def skipped_guards(app: object) -> list[str]:
    """Describe each route that has a guard which never runs for it."""
    if "fastapi" not in sys.modules:
        return []
    return list(dict.fromkeys(_in_app(all_layers(app)[-1], "", ())))


def _in_app(app: object, prefix: str, outside: tuple[object, ...]) -> Iterator[str]:
    router = app.router if isinstance(app, Starlette) else app
    if isinstance(router, Router) and not any(app is each for each in outside):
        yield from _in_router(router, prefix, [], (*outside, app))


def _in_router(router: Any, prefix: str, inherited: list[Any], apps: tuple[object, ...]) -> Iterator[str]:
    dependencies = [*inherited, *getattr(router, "dependencies", ())]
    for route in router.routes:
        if included := included_router(route):
            inner, inner_prefix, added = included
            yield from _in_router(inner, prefix + inner_prefix, [*dependencies, *added], apps)
            continue
        path = route.host + prefix if isinstance(route, Host) else prefix + getattr(route, "path", "")
        if runs_dependencies(route):
            yield from _taken_for_parameters(route, path)
        elif _lacks_any(route, _guards_in(dependencies, path)):
            yield (
                f"{path or '/'}: the guard in dependencies= does not protect it, because FastAPI skips "
                "dependencies for add_route, add_websocket_route, mount and host. Put the same guard on "
                "each endpoint, or protect the path with a URL rule and add it outside that router."
            )
        if isinstance(route, Mount | Host):
            yield from _in_app(all_layers(route.app, base_of(route), apps)[-1], path, apps)


def _taken_for_parameters(route: Any, path: str) -> Iterator[str]:
    fix = "Write user: CurrentUser, user: OptionalUser or user=Requires(...)."
    for name, annotations, default in sent_parameters(route):
        functions = filter(inspect.isfunction, parts_of(*annotations, default))
        if any(each.__globals__.get("__name__", "").startswith(_OUR_MODULES) for each in functions):
            yield f"{path}: the guard of {name!r} never runs, as FastAPI reads it from the request. {fix}"
    for call in calls_in(dependencies_of(route)):
        if call is User:
            yield f"{path}: Depends() makes a User of whatever id and roles the request names. {fix}"
        elif inspect.isfunction(call) and hasattr(_named_requires(call), MAKES_GUARDS):
            yield f"{path}: the dependency {call.__name__} calls Requires(), which runs no guard there. {fix}"


def _named_requires(function: Any) -> object:
    return function.__globals__.get("Requires") if "Requires" in function.__code__.co_names else None


def _guards_in(dependencies: list[Any], path: str) -> list[Requirement]:
    found = []
    for each in dependencies:
        with suppress(Exception):  # It wants a parameter that this path lacks, so it is not meant for it.
            found.append(as_dependency(each.dependency, path))
    return requirements_in(calls_in(found))


def _lacks_any(route: Any, guards: list[Requirement]) -> bool:
    if not guards or _is_meant_to_be_left(route):
        return False
    return not all(
        any(set(own.asked) >= set(guard.asked) for own in requirements_of(entry, method))
        for entry in walk_routes([route])
        for method in entry.methods
        for guard in guards
    )


def _is_meant_to_be_left(route: Any) -> bool:
    """True for sign-in routes, FastAPI's own pages of docs, and apps that guard themselves."""
    endpoint = getattr(route, "endpoint", None)
    return (
        isinstance(route, SignInRoute)
        or hasattr(endpoint, FORWARD_AUTH_MARK)
        or is_docs_page(endpoint)
        or any(hasattr(layer, OWN_GUARDS) for layer in all_layers(base_of(route)))
    )

"""Our uses of Starlette's and FastAPI's internals. Read this file first when a release of theirs breaks us.

FastAPI is looked up and not imported: an app that uses it has loaded it, and no other app needs it.
"""

import inspect
import sys
from collections.abc import Iterator, Sequence
from types import SimpleNamespace
from typing import Any, NamedTuple

from starlette import authentication
from starlette.applications import Starlette
from starlette.middleware import Middleware
from starlette.middleware.base import BaseHTTPMiddleware
from starlette.requests import HTTPConnection
from starlette.types import ASGIApp

from ..base.errors import ConfigError

_SOLVER = "fastapi.dependencies.utils"


class Dependency(NamedTuple):
    """One of FastAPI's. `scopes` are those of `Security(scopes=)`, and `needs` its own dependencies."""

    call: Any
    scopes: Sequence[str]
    needs: list["Dependency"]


def form_already_read(request: HTTPConnection) -> Any:
    return getattr(request, "_form", None) or {}


def address_of_client(client: object) -> str:
    """Return the address from which a test client's requests seem to come."""
    return str((getattr(getattr(client, "_transport", None), "client", None) or ["127.0.0.1"])[0])


def base_of(route: object) -> object:
    """Return a mount's app without the mount's middleware, or None."""
    return getattr(route, "_base_app", None)


def listed_middleware(app: object) -> Sequence[Any]:
    return getattr(app, "user_middleware", ())


def add_innermost_middleware(app: Starlette, middleware: Middleware) -> None:
    app.user_middleware.append(middleware)


def surround_own_middleware(app: Starlette, middleware: Middleware) -> None:
    """Put a layer outside all that the app has when it starts, if any of them is the app's own code."""
    build = app.build_middleware_stack

    def is_own(kind: object) -> bool:
        package = getattr(kind, "__module__", "").partition(".")[0]
        return kind is BaseHTTPMiddleware or package not in ("starlette", "fastapi", "starlette_authz")

    def build_surrounded() -> ASGIApp:
        listed = app.user_middleware
        if any(is_own(entry.cls) for entry in listed):
            app.user_middleware = [middleware, *listed]
        try:
            return build()
        finally:
            app.user_middleware = listed

    app.build_middleware_stack = build_surrounded  # type: ignore[method-assign]


def built_middleware(app: object) -> object:
    """Return the outermost layer inside an app or a router. An app has None until it has started."""
    return getattr(app, "middleware_stack", None)


def scopes_required_by(function: Any) -> list[str]:
    """Starlette's `requires` leaves no mark, so its scopes are read from the wrapper's closure."""
    function = function.__func__ if inspect.ismethod(function) else function
    if not inspect.isfunction(function) or function.__globals__ is not vars(authentication):
        return []
    return list(inspect.getclosurevars(function).nonlocals.get("scopes_list", ()))


def flatten(routes: Sequence[Any]) -> Iterator[tuple[Any, Any]]:
    """Yield each route as the router applies it, and as it was declared."""
    routing: Any = sys.modules.get("fastapi.routing")
    if hasattr(routing, "iter_route_contexts"):
        # In FastAPI 0.139 the context of an included Starlette route is empty, and holds the applied route.
        return (
            (getattr(context, "starlette_route", None) or context, context.original_route)
            for context in routing.iter_route_contexts(routes)
        )
    if hasattr(routing, "_IncludedRouter"):
        raise ConfigError("This FastAPI hides the routes of included routers. Upgrade to 0.139 or later.")
    return zip(routes, routes, strict=True)


def included_router(route: Any) -> tuple[Any, str, Sequence[Any]] | None:
    """Return the router, prefix and `dependencies=` of what `include_router` has left among the routes."""
    if (router := getattr(route, "original_router", None)) is None:
        return None
    return router, route.include_context.prefix, route.include_context.dependencies


def frontends_of(router: object) -> Iterator[tuple[str, Any, Any]]:
    """Yield the path, the files and a stand-in route of each `frontend()`, which `routes` does not list."""
    for group in getattr(router, "_iter_low_priority_routes", tuple)():
        for route in getattr(getattr(group, "original_route", group), "routes", ()):
            path = getattr(group, "frontend_prefix", "") + route.path
            yield path.rstrip("/"), route.app, SimpleNamespace(dependant=group.dependant)


def is_docs_page(endpoint: object) -> bool:
    return getattr(endpoint, "__qualname__", "").startswith("FastAPI.setup.")


def is_security_scheme(call: object) -> bool:
    base = getattr(sys.modules.get("fastapi.security.base"), "SecurityBase", None)
    return base is not None and isinstance(call, base) and getattr(call, "auto_error", True)


def runs_dependencies(route: object) -> bool:
    return hasattr(route, "dependant")


def dependencies_of(route: object) -> list[Dependency]:
    return _dependency(getattr(route, "dependant", None)).needs


def parameter_defaults(route: object) -> list[Any]:
    root = getattr(route, "dependant", None)
    return [field.default for kind in ("query_params", "body_params") for field in getattr(root, kind, ())]


def sent_parameters(route: object) -> Iterator[tuple[str, Any, Any]]:
    """Yield the name, annotations and default of what a route or its dependencies read from query or body."""
    dependants = [getattr(route, "dependant", None)]
    for each in dependants:
        dependants += getattr(each, "dependencies", ())
        for field in (*getattr(each, "query_params", ()), *getattr(each, "body_params", ())):
            yield field.name, (field.field_info.annotation, *field.field_info.metadata), field.default


def as_dependency(call: Any, path: str) -> Dependency:
    return _dependency(sys.modules[_SOLVER].get_dependant(path=path, call=call))


async def solve_parameters(function: Any, connection: HTTPConnection) -> tuple[dict[str, Any], list[Any]]:
    """Return the arguments that FastAPI would give a function in this request, and its validation errors."""
    solver, scope = sys.modules[_SOLVER], connection.scope
    solved = await solver.solve_dependencies(
        request=connection,
        dependant=solver.get_dependant(path=getattr(scope.get("route"), "path_format", ""), call=function),
        dependency_overrides_provider=scope.get("app"),
        async_exit_stack=scope["fastapi_inner_astack"],
        embed_body_fields=False,
    )
    return solved.values, solved.errors


def _dependency(dependant: Any) -> Dependency:
    needs = [_dependency(each) for each in getattr(dependant, "dependencies", ())]
    scopes = getattr(dependant, "own_oauth_scopes", None) or ()
    return Dependency(getattr(dependant, "call", None), scopes, needs)

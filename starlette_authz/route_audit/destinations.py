"""Everywhere that a request can end up in an app, and what it passes on its way there."""

import inspect
from collections.abc import AsyncIterator, Callable, Iterator, Mapping, Sequence
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass, field, replace
from http import HTTPMethod
from typing import Any, NamedTuple

from starlette.endpoints import HTTPEndpoint
from starlette.middleware.authentication import AuthenticationMiddleware
from starlette.routing import Host, Mount, Route, Router
from starlette.staticfiles import StaticFiles

from ..base.errors import ConfigError
from ..web.framework import base_of, built_middleware, flatten, frontends_of, runs_dependencies
from ..web.guards.requirement import OWN_GUARDS, REQUIREMENT, Requirement
from ..web.middleware import AuthMiddleware
from ..web.routing.auth_routes import FORWARD_AUTH_MARK, AuthRoutes, SignInRoute
from ..web.routing.root_path import find_root_paths
from ..web.routing.table import ALL_METHODS, RouteEntry, layers, middleware_in, routes_of, walk_routes
from ..web.routing.wrappers import all_layers
from ..web.runtime import Runtime
from ..web.startup import check_app

REST = "/{path:path}"
_READING = frozenset({"GET", "HEAD"})


class Checkpoint(NamedTuple):
    """An auth middleware. Its rules speak of paths less `prefix`, which the first `depth` steps take."""

    runtime: Runtime
    auth_routes: AuthRoutes
    prefix: str
    depth: int
    check_start: Callable[[], object]  # raises and warns as the middleware does at start-up


class OwnGuard(NamedTuple):
    """An app that guards itself, by the path below its mount."""

    requirements_for: Callable[[str], Sequence[Requirement]]
    prefix: str
    depth: int


@dataclass(frozen=True, slots=True)
class Approach:
    """How a request gets somewhere. `steps` are the mounts and the route that must each match it.

    `apps` are those that it has entered. `is_behind_wrapper` is true past a middleware that start-up cannot
    see into. With `is_revision_1`, only what the first revision of the snapshot takes in is looked at.
    """

    steps: tuple[Any, ...] = ()
    prefix: str = ""
    namespace: str = ""
    host: str = ""
    checkpoints: tuple[Checkpoint, ...] = ()
    own_guards: tuple[OwnGuard, ...] = ()
    overrides: Mapping[Any, Any] = field(default_factory=dict)
    has_foreign_scopes: bool = False
    apps: tuple[object, ...] = ()
    is_behind_wrapper: bool = False
    is_revision_1: bool = False


class Destination(NamedTuple):
    """A route, or with no `entry`, the 404 of a router. `takes` is None if no method passes it by.

    `redirector` is for what a router turns to last: the steps to that router, if it first tries the
    path with or without a trailing slash. With `serves_any_method`, `methods` are only the usual ones.
    """

    path: str
    way: Approach
    entry: RouteEntry | None = None
    takes: frozenset[str] | None = None
    redirector: tuple[Any, ...] | None = None
    serves_any_method: bool = False

    @property
    def methods(self) -> frozenset[str]:
        return self.entry.methods if self.entry else frozenset()


def destinations_of(app: object, *, is_revision_1: bool = False) -> list[Destination]:
    """Return them in the order in which the routers try them."""
    found = list(_walk(app, None, Approach(is_revision_1=is_revision_1), ""))
    if not any(destination.way.checkpoints for destination in found):
        raise ConfigError(
            f"No auth middleware was found in this {type(app).__name__}. Call auth.install(app), "
            "or name the object that AuthMiddleware wraps the app in."
        )
    return found


def runtimes_of(destinations: Sequence[Destination]) -> list[Runtime]:
    return list(dict.fromkeys(point.runtime for each in destinations for point in each.way.checkpoints))


@asynccontextmanager
async def policy_loaded(app: object, *, objects: bool = False) -> AsyncIterator[list[Runtime]]:
    """Load the roles, and with `objects` the object permissions. The session store is left alone."""
    runtimes = runtimes_of(destinations_of(app))
    async with AsyncExitStack() as stack:
        for runtime in runtimes:
            for policy in (runtime.rbac, runtime.acl if objects else None):
                if policy is not None:
                    await stack.enter_async_context(policy)
        yield runtimes


def _walk(app: object, base: object, way: Approach, name: str) -> Iterator[Destination]:
    found = _layers(app, base, way)
    way = _enter(found, way)
    core, plainly_seen = found[-1], list(layers(app))[-1]
    if not isinstance(getattr(core, "routes", None), Sequence):
        yield _whole_app(plainly_seen, way, name)
        return
    router = getattr(core, "router", core)
    is_behind_wrapper = way.is_behind_wrapper or core is not plainly_seen
    way = replace(way, apps=(*way.apps, *found, router), is_behind_wrapper=is_behind_wrapper)
    for route, declared in flatten(core.routes):
        if isinstance(declared, Mount | Host):
            own_name = route.name or ""
            inner = replace(
                way,
                steps=(*way.steps, route),
                prefix=way.prefix + (route.path if isinstance(declared, Mount) else ""),
                namespace=way.namespace + (own_name and own_name + ":"),
                host=route.host if isinstance(declared, Host) else way.host,
            )
            yield from _walk(route.app, base_of(route), inner, way.namespace + own_name)
        else:
            yield _route(route, declared, way)
    # What holds an app need not be mere middleware: it may serve other paths itself.
    holder = list(layers(app if base is None else base))[-1]
    redirector = way.steps if getattr(router, "redirect_slashes", False) else None
    for destination in _last_resorts(router, None if holder is core else holder, way, name):
        yield destination._replace(redirector=redirector)


def _last_resorts(router: object, holder: object, way: Approach, name: str) -> Iterator[Destination]:
    yield from _frontends(router, way)
    default = getattr(router, "default", None) if holder is None else holder
    if default is None or getattr(default, "__func__", None) is Router.not_found:
        yield Destination(way.prefix + REST, way)
    else:
        yield _whole_app(default, way, name)


def _layers(app: object, base: object, way: Approach, *ends: object) -> list[Any]:
    is_plain = way.is_revision_1 or any(app is each for each in ends)
    return list(layers(app)) if is_plain else all_layers(app, base, (*way.apps, *ends))


def _enter(found: Sequence[Any], way: Approach) -> Approach:
    """Note the middleware in and around an app, given its layers."""
    core = found[-1]
    router = getattr(core, "router", core)
    stack = _layers(built_middleware(router), None, way, core, router)
    for layer, app in (*((each, each) for each in found), *((each, core) for each in stack)):
        for each in middleware_in(layer, AuthMiddleware):
            holder = each if isinstance(each, AuthMiddleware) else each.kwargs.get("auth") or each.args[0]
            # Middleware that is added to an app runs once that app has applied its own root_path.
            wrapped = app if each is layer else getattr(app, "router", app)
            way = _with_checkpoint(way, holder._impl, app, wrapped)
    own = [guards for layer in found if (guards := getattr(layer, OWN_GUARDS, None))][:1]
    # As in `Mount("/x", requires()(app))`.
    if around := [vars(each)[REQUIREMENT] for each in found[:-1] if _is_guard(each)]:
        own.append(lambda path: around)
    added = (OwnGuard(guards, way.prefix, len(way.steps)) for guards in own)
    way = replace(way, own_guards=(*way.own_guards, *added))
    if hasattr(core, "dependency_overrides"):
        way = replace(way, overrides=core.dependency_overrides)
    if any(any(middleware_in(layer, AuthenticationMiddleware)) for layer in (*found, *stack)):
        way = replace(way, has_foreign_scopes=True)
    return way


def _is_guard(layer: object) -> bool:
    return inspect.isfunction(layer) and hasattr(layer, REQUIREMENT)


def _with_checkpoint(way: Approach, runtime: Runtime, app: object, wrapped: Any) -> Approach:
    if way.checkpoints and way.checkpoints[-1].runtime is runtime:
        return way
    auth_routes = runtime.declared_routes.with_routes(routes_of(app))
    auth_routes.root_paths = (
        None if way.is_revision_1 else find_root_paths(wrapped, runtime.rules, warn=False)
    )

    def check_start() -> None:
        check_app(wrapped, app, runtime)
        find_root_paths(wrapped, runtime.rules)

    point = Checkpoint(runtime, auth_routes, way.prefix, len(way.steps), check_start)
    return replace(way, checkpoints=(*way.checkpoints, point))


def _route(route: Any, declared: Any, way: Approach) -> Destination:
    entry = next(walk_routes([route], way.prefix, way.namespace), None)
    if entry is None:
        # A class of route that we do not know may answer any path that reaches it.
        entry = RouteEntry(way.prefix + REST, ALL_METHODS, declared, type(declared).__name__, route, declared)
        way = replace(way, steps=(*way.steps, route))
        return Destination(entry.path, way, entry, frozenset(), serves_any_method=True)
    takes = entry.methods if not isinstance(declared, Route) or route.methods else None
    serves_any_method = False
    if isinstance(declared, SignInRoute):
        takes = entry.methods - declared.taken_methods
        entry = entry._replace(methods=takes)
    elif inspect.isclass(entry.endpoint) and issubclass(entry.endpoint, HTTPEndpoint):
        entry = entry._replace(methods=_handled_by(entry.endpoint, takes))
        serves_any_method = takes is None and entry.endpoint.dispatch is not HTTPEndpoint.dispatch
    elif takes is None and not way.is_revision_1:
        # Only HTTPEndpoint goes by attributes such as `get` and `options`.
        entry = entry._replace(methods=ALL_METHODS)
        serves_any_method = not hasattr(entry.endpoint, FORWARD_AUTH_MARK)
    # An app that the endpoint itself holds is not on the way to it. FastAPI's routes have no middleware.
    app = None if runs_dependencies(route) else getattr(route, "app", None)
    way = _enter(_layers(app, None, way, entry.endpoint), way)
    way = replace(way, steps=(*way.steps, route))
    return Destination(entry.path, way, entry, takes, serves_any_method=serves_any_method)


def _handled_by(endpoint: type[HTTPEndpoint], routed: frozenset[str] | None) -> frozenset[str]:
    if endpoint.dispatch is not HTTPEndpoint.dispatch:
        return routed or ALL_METHODS
    handled = {str(method) for method in (*HTTPMethod, "QUERY") if getattr(endpoint, method.lower(), None)}
    handled |= _READING if "GET" in handled else set()
    return frozenset(handled if routed is None else handled & routed)


def _whole_app(app: object, way: Approach, name: str) -> Destination:
    methods = _READING if isinstance(app, StaticFiles) else ALL_METHODS
    entry = RouteEntry(way.prefix + REST, methods, app, name or type(app).__name__, None, None)
    return Destination(entry.path, way, entry, serves_any_method=methods == ALL_METHODS)


def _frontends(router: object, way: Approach) -> Iterator[Destination]:
    """Yield what FastAPI's `frontend()` serves. It is tried last, longest path first."""
    for root, files, applied in sorted(frontends_of(router), key=lambda each: -len(each[0])):
        for path in filter(None, (root, root + REST)):
            route = Route(path, files, methods=["GET"])
            entry = RouteEntry(way.prefix + path, _READING, files, "frontend", applied, route)
            yield Destination(entry.path, replace(way, steps=(*way.steps, route)), entry, _READING)

"""The checks that stand between the router and an endpoint's own work, as far as they can be seen."""

import inspect
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from ..web.framework import Dependency, dependencies_of, is_security_scheme, scopes_required_by
from ..web.guards.condition import GuardCondition, Values, Verdict, allowed_if, depends
from ..web.guards.decorator import calls_in, requirements_in
from ..web.guards.requirement import REQUIREMENT, Requirement
from ..web.routing.table import WEBSOCKET, RouteEntry, layers, routes_of, walk_routes
from ..web.routing.wrappers import held_by
from ..web.runtime import Runtime
from .check import Check, settled
from .destinations import Approach, Destination
from .formula import ALLOW, clauses_for
from .own_code import (
    MAX_FUNCTIONS,
    access_settings,
    bodies_of,
    can_raise,
    globals_named_by,
    has_raise,
    name_of,
    unwrapped,
    with_helpers,
)

GUARD = GuardCondition.stage
NO_MIDDLEWARE = Verdict("denied", "the guard fails, because no auth middleware stands in front of it")


def endpoint_checks(destination: Destination, method: str, path_params: Values | None = None) -> list[Check]:
    """Return the checks in the order in which they run. `path_params` are known for one request only."""
    entry, way = destination.entry, destination.way
    if entry is None:
        return []
    checks: list[Check] = []
    seen: set[object] = set()
    is_user_replaced = any(hasattr(call, REQUIREMENT) for call in way.overrides)
    called: list[object] = []
    for dependency in _in_solving_order(dependencies_of(entry.route), way.overrides):
        call = dependency.call
        if _is_replaced(call, way.overrides) or (is_user_replaced and hasattr(call, REQUIREMENT)):
            if requirements_in(calls_in([dependency])):
                checks.append(_doubt("dependency_overrides replaces a guard or its user"))
        elif is_security_scheme(call):
            checks.append(_doubt(f"the app's own {type(call).__name__} has to be met"))
        else:
            called.append(call)
            checks += _checks_of_dependency(dependency, way)
    for start in (*called, *_handlers(entry, method, way)):
        for function in unwrapped(start):
            checks += _checks_in(function, way, path_params, seen)
    return checks if way.is_revision_1 else [*checks, *_checks_inside(entry, way, method)]


def _checks_inside(entry: RouteEntry, way: Approach, method: str) -> Iterator[Check]:
    """An endpoint may be an app or a middleware. Where that sends a request is not followed."""
    core = list(layers(entry.endpoint))[-1]
    if any(core is app for app in way.apps):
        return
    inner = [entry._replace(endpoint=core, route=None)] if core is not entry.endpoint else []
    way = replace(way, apps=(*way.apps, core))
    for each in list(walk_routes(routes_of(core))) or inner:
        checks = endpoint_checks(Destination(each.path, way, each), method) if method in each.methods else []
        if checks:
            yield _doubt("the endpoint is an app with guards of its own")
            yield from (_hidden(check, f"the app's route {each.path}") for check in checks)


def checks_of_requirement(requirement: Requirement, way: Approach, path_params: Values | None) -> list[Check]:
    if not way.checkpoints:
        return [settled(GUARD, NO_MIDDLEWARE)]
    runtime = way.checkpoints[-1].runtime
    return [_check_of_condition(each, runtime, path_params) for each in requirement.conditions]


def _check_of_condition(condition: GuardCondition, runtime: Runtime, path_params: Values | None) -> Check:
    return Check(
        condition.stage,
        partial(condition.judge, runtime, path_params=path_params),
        lambda audience: clauses_for(condition.ways_to_meet(runtime, audience)),
        condition.names(),
        condition.kind_of_names,
    )


def _check_of_scope(scope: str) -> Check:
    """Starlette's `requires` sees the login's own roles, and not the role graph."""
    roles = frozenset({scope} - {"authenticated"})
    why = f"Starlette's requires asks for {scope!r}"
    clause = (ALLOW, *(f"role:{role}" for role in roles))
    return Check(
        GUARD,
        lambda caller: allowed_if(caller.user.id and roles.issubset(caller.user.roles), why),
        lambda audience: [clause] if audience.is_signed_in else [],
        roles,
    )


def _hidden(check: Check, wrapper: str) -> Check:
    """A guard that the app's own wrapper may or may not call adds to the formula, and judges nobody."""
    return Check(
        check.name,
        lambda caller: Verdict("allowed", f"{wrapper} decides whether its guard runs"),
        lambda audience: [(ALLOW, f"{wrapper} skips its guard"), *check.clauses(audience)],
        check.names,
    )


def _guard_checks(
    function: Any, way: Approach, path_params: Values | None, seen: set[object]
) -> Iterator[Check]:
    requirement = getattr(function, REQUIREMENT, None)
    if requirement is not None and requirement not in seen:
        seen.add(requirement)
        yield from checks_of_requirement(requirement, way, path_params)
        for loader in requirement.load.values():
            yield from _may_refuse(loader, way)
    for scope in scopes_required_by(function):
        if way.checkpoints and not way.has_foreign_scopes:
            yield _check_of_scope(scope)
        else:
            yield _doubt(f"another middleware must give the scope {scope!r}")


def _checks_in(
    function: Any, way: Approach, path_params: Values | None, seen: set[object]
) -> Iterator[Check]:
    yield from _guard_checks(function, way, path_params, seen)
    if not _is_ours(function) and "enforce" in getattr(getattr(function, "__code__", None), "co_names", ()):
        yield _doubt(f"{name_of(function)} enforces a decision of its own")
    if hasattr(function, "__wrapped__") or _is_ours(function):
        return
    if hidden := _guards_in(function, way):
        yield _doubt(f"{name_of(function)} hides a guard, as it does not use functools.wraps")
        for guard in () if way.is_revision_1 else hidden:
            yield from (_hidden(each, name_of(function)) for each in _guard_checks(guard, way, None, set()))


def _checks_of_dependency(dependency: Dependency, way: Approach) -> Iterator[Check]:
    """A dependency that can raise is in the formula. Only one that has the user casts doubt on a verdict."""
    call = dependency.call
    if _is_ours(call):
        return
    is_given_user = any(map(_is_ours, calls_in(dependency.needs)))
    doubt = _doubt(f"the dependency {name_of(call)} takes the user and may refuse")
    if is_given_user and has_raise(call):
        yield doubt
    elif not way.is_revision_1:
        bodies = bodies_of(call)
        has_user = is_given_user or any("user" in each.__code__.co_names for each in bodies)
        if has_user and any(map(can_raise, bodies)):
            yield doubt
    yield from _may_refuse(call, way, dependency.scopes)


def _may_refuse(call: Any, way: Approach, scopes: Iterable[str] = ()) -> Iterator[Check]:
    if not way.is_revision_1 and any(map(can_raise, with_helpers(call))):
        settings = [*access_settings(call), *sorted(scopes)]
        fact = f"dependency:{name_of(call)}" + (f"({', '.join(settings)})" if settings else "")
        verdict = Verdict("allowed", f"the request gets as far as the dependency {name_of(call)}")
        yield settled(GUARD, verdict, [(ALLOW, fact)])


def _doubt(why: str) -> Check:
    return settled(GUARD, depends(why))


def _in_solving_order(dependencies: list[Dependency], overrides: Mapping[Any, Any]) -> Iterator[Dependency]:
    for each in dependencies:
        if not _is_replaced(each.call, overrides):
            yield from _in_solving_order(each.needs, overrides)
        yield each


def _is_replaced(call: object, overrides: Mapping[Any, Any]) -> bool:
    return any(call == replaced for replaced in overrides)


def _handlers(entry: RouteEntry, method: str, way: Approach) -> list[Any]:
    endpoint = entry.endpoint
    if not inspect.isclass(endpoint):
        return [endpoint]
    own = "on_connect" if method == WEBSOCKET else method.lower()
    if method == "HEAD" and not hasattr(endpoint, own):
        own = "get"
    later = ["on_receive"] if method == WEBSOCKET and not way.is_revision_1 else []
    return [getattr(endpoint, name, None) for name in ("dispatch", own, *later)]


def _guards_in(function: Any, way: Approach) -> list[Any]:
    """Return the guarded functions that this one encloses or names."""
    waiting = [function]
    for each in waiting:
        if len(waiting) < MAX_FUNCTIONS and inspect.isroutine(each):
            enclosed = held_by(getattr(each, "__func__", each)).values()
            waiting += [value for value in enclosed if inspect.isroutine(value)]
    if not way.is_revision_1 and inspect.isfunction(getattr(function, "__func__", function)):
        waiting += globals_named_by(function, _is_guarded)
    return [each for each in waiting if each is not function and _is_guarded(each)]


def _is_guarded(function: Any) -> bool:
    return hasattr(function, REQUIREMENT) or bool(scopes_required_by(function))


def _is_ours(function: object) -> bool:
    module = getattr(function, "__globals__", {}).get("__name__", "")
    return bool(module.partition(".")[0] == __name__.partition(".")[0])

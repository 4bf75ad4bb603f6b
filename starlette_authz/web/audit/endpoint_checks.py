"""The checks that stand between the router and an endpoint's own work, as far as they can be seen."""

import dis
import functools
import inspect
import sys
from collections.abc import Iterator, Mapping
from typing import Any, Protocol

from starlette import authentication

from ..guards import REQUIREMENT
from ..route_table import WEBSOCKET, RouteEntry
from .callers import Caller
from .destinations import Destination, Way
from .guard_checks import GUARD, ScopeCheck, checks_of_requirement
from .report import Verdict, depends
from .url_check import Settled

_MAX_FUNCTIONS = 100


class Check(Protocol):
    """`names` are the roles and permissions that the verdict may turn on."""

    @property
    def name(self) -> str: ...

    @property
    def names(self) -> frozenset[str]: ...

    def judge(self, caller: Caller) -> Verdict: ...


def endpoint_checks(
    destination: Destination, method: str, path_params: Mapping[str, Any] | None = None
) -> list[Check]:
    """Return the checks in the order in which they run. `path_params` are known for one request only."""
    entry, way = destination.entry, destination.way
    if entry is None:
        return []
    checks: list[Check] = []
    seen: set[object] = set()
    dependants = list(_dependants(getattr(entry.route, "dependant", None), way.overrides))
    is_user_replaced = any(hasattr(call, REQUIREMENT) for call in way.overrides)
    called: list[object] = []
    for dependant in dependants:
        call = dependant.call
        if _is_replaced(call, way.overrides) or (is_user_replaced and hasattr(call, REQUIREMENT)):
            if any(hasattr(each.call, REQUIREMENT) for each in (dependant, *_dependants(dependant, {}))):
                checks.append(_doubt("dependency_overrides replaces a guard or its user"))
        elif _is_security_scheme(call):
            checks.append(_doubt(f"the app's own {type(call).__name__} has to be met"))
        else:
            called.append(call)
            if _judges_the_user(dependant):
                checks.append(_doubt(f"the dependency {_name(call)} takes the user and may refuse"))
    for function in (each for start in (*called, *_handlers(entry, method)) for each in _unwrapped(start)):
        checks += _checks_in(function, way, path_params, seen)
    return checks


def _checks_in(
    function: Any, way: Way, path_params: Mapping[str, Any] | None, seen: set[object]
) -> Iterator[Check]:
    requirement = getattr(function, REQUIREMENT, None)
    if requirement is not None and requirement not in seen:
        seen.add(requirement)
        gate = way.checkpoints[-1].gate if way.checkpoints else None
        yield from checks_of_requirement(requirement, gate, path_params)
    for scope in _scopes_of(function):
        is_ours = way.checkpoints and not way.has_foreign_scopes
        yield ScopeCheck(scope) if is_ours else _doubt(f"another middleware must give the scope {scope!r}")
    if not _is_ours(function) and "enforce" in getattr(getattr(function, "__code__", None), "co_names", ()):
        yield _doubt(f"{_name(function)} enforces a decision of its own")
    if not hasattr(function, "__wrapped__") and not _is_ours(function) and _encloses_a_guard(function):
        yield _doubt(f"{_name(function)} hides a guard, as it does not use functools.wraps")


def _doubt(why: str) -> Check:
    return Settled(GUARD, depends(why))


def _dependants(dependant: Any, overrides: Mapping[Any, Any]) -> Iterator[Any]:
    """Yield FastAPI's dependencies in the order in which it solves them."""
    for each in getattr(dependant, "dependencies", ()):
        if not _is_replaced(each.call, overrides):
            yield from _dependants(each, overrides)
        yield each


def _is_replaced(call: object, overrides: Mapping[Any, Any]) -> bool:
    return any(call == replaced for replaced in overrides)


def _handlers(entry: RouteEntry, method: str) -> list[Any]:
    endpoint = entry.endpoint
    if not inspect.isclass(endpoint):
        return [endpoint]
    own = "on_connect" if method == WEBSOCKET else method.lower()
    if method == "HEAD" and not hasattr(endpoint, own):
        own = "get"
    return [getattr(endpoint, name, None) for name in ("dispatch", own)]


def _unwrapped(function: Any) -> Iterator[Any]:
    for _ in range(_MAX_FUNCTIONS):
        if function is None:
            return
        yield function
        if isinstance(function, functools.partial):
            function = function.func
        elif hasattr(function, "__wrapped__") or inspect.isroutine(function) or inspect.isclass(function):
            function = getattr(function, "__wrapped__", None)
        else:
            function = inspect.getattr_static(type(function), "__call__", None)


def _enclosed(function: Any) -> dict[str, Any]:
    values = {}
    cells = getattr(function, "__closure__", None) or ()
    for name, cell in zip(function.__code__.co_freevars if cells else (), cells, strict=True):
        try:
            values[name] = cell.cell_contents
        except ValueError:  # Not assigned yet.
            continue
    return values


def _scopes_of(function: Any) -> list[str]:
    """Starlette's `requires` leaves no mark, so its scopes are read from the wrapper's closure."""
    if getattr(function, "__globals__", None) is not vars(authentication):
        return []
    return list(_enclosed(function).get("scopes_list", ()))


def _encloses_a_guard(function: Any) -> bool:
    waiting = [function]
    for each in waiting:
        if each is not function and (hasattr(each, REQUIREMENT) or _scopes_of(each)):
            return True
        if len(waiting) < _MAX_FUNCTIONS:
            waiting += [value for value in _enclosed(each).values() if inspect.isroutine(value)]
    return False


def _is_security_scheme(call: object) -> bool:
    base = getattr(sys.modules.get("fastapi.security.base"), "SecurityBase", None)
    return base is not None and isinstance(call, base) and getattr(call, "auto_error", True)


def _judges_the_user(dependant: Any) -> bool:
    """Whether a dependency of the app's own is given our user, and has a `raise` in it."""
    if _is_ours(dependant.call) or not any(_is_ours(each.call) for each in _dependants(dependant, {})):
        return False
    codes = (getattr(function, "__code__", None) for function in _unwrapped(dependant.call))
    return any(op.opname == "RAISE_VARARGS" for code in codes if code for op in dis.get_instructions(code))


def _is_ours(function: object) -> bool:
    module = getattr(function, "__globals__", {}).get("__name__", "")
    return bool(module.partition(".")[0] == __name__.partition(".")[0])


def _name(function: object) -> str:
    return str(getattr(function, "__name__", type(function).__name__))

"""`@requires`, and finding the guards of a route."""

import functools
import inspect
import re
import sys
import traceback
from collections.abc import Awaitable, Callable, Iterator
from itertools import islice
from typing import Any, TypeVar, cast, get_args, get_origin

from starlette.concurrency import run_in_threadpool
from starlette.requests import HTTPConnection

from ...base.arguments import Duration, Names
from ...base.errors import ConfigError
from ...base.user import User
from ..framework import Dependency, dependencies_of, parameter_defaults, sent_parameters
from ..request_state import state_of
from ..routing.table import WEBSOCKET, RouteEntry
from ..runtime import Runtime
from .condition import Loaders
from .requirement import REQUIREMENT, Requirement

Endpoint = TypeVar("Endpoint", bound=Callable[..., Any])

# On `requires` and `Requires` themselves, which FastAPI would call and be content with.
MAKES_GUARDS = "_authz_makes_guards"
# On a function that a guard was written above: the function itself, as `functools.wraps` copies marks.
_BEHIND_A_GUARD = "_authz_behind_a_guard"


def requires(
    *,
    roles: Names | None = None,
    permission: str | None = None,
    load: Loaders | None = None,
    action: str | None = None,
    on: str | None = None,
    fresh: Duration | None = None,
    mfa: bool = False,
) -> Callable[[Endpoint], Endpoint]:
    """Guard an endpoint. Every argument given must hold; with none, the user must be signed in.

    `roles`: any of them. `permission`: an `Rbac` item, checked with what `load` returns. A loader gets
    the path parameters that it names and the request, and its result goes to `request.state`; None is
    a 404. `action` and `on`: an `Acl` check on the key that the path parameters fill in.
    `fresh`: signed in no longer ago than this. `mfa`: signed in with two factors.
    """
    requirement = Requirement(
        "requires", roles=roles, permission=permission, load=load, action=action, on=on, fresh=fresh, mfa=mfa
    )
    loaders = {name: _adapt_loader(loader) for name, loader in requirement.load.items()}

    def decorate(endpoint: Endpoint) -> Endpoint:
        if inspect.isclass(endpoint):
            raise ConfigError(f"@requires cannot guard the class {endpoint.__name__}. Put it on each method.")
        if inspect.isgeneratorfunction(endpoint) or inspect.isasyncgenfunction(endpoint):
            raise ConfigError(f"@requires cannot guard the generator {endpoint.__name__}. Use Requires().")
        call = _as_async(endpoint)

        @functools.wraps(endpoint)
        async def guarded(*args: Any, **kwargs: Any) -> Any:
            connection = next((a for a in (*args, *kwargs.values()) if isinstance(a, HTTPConnection)), None)
            state = state_of(connection, "@requires")
            requirement.enforce_on_route(state)
            connection = connection or state.connection()
            loaded = {name: await loader(connection) for name, loader in loaders.items()}
            requirement.enforce_on_object(state, connection.path_params, loaded)
            connection.scope.setdefault("state", {}).update(loaded)
            return await call(*args, **kwargs)

        setattr(guarded, REQUIREMENT, requirement)
        if _is_being_defined(endpoint):
            for function in filter(inspect.isfunction, _unwrapped(endpoint)):
                setattr(function, _BEHIND_A_GUARD, function)
        return cast(Endpoint, guarded)

    return decorate


setattr(requires, MAKES_GUARDS, True)


def requirements_of(entry: RouteEntry, method: str) -> list[Requirement]:
    """Return what the route's guards and FastAPI dependencies ask of a request with this method."""
    return requirements_in([*calls_in(dependencies_of(entry.route)), *_wrappers(entry, method)])


def requirements_in(calls: list[Any]) -> list[Requirement]:
    return list(dict.fromkeys(filter(None, (getattr(call, REQUIREMENT, None) for call in calls))))


def calls_in(dependencies: list[Dependency]) -> list[Any]:
    """Return the functions of these dependencies and of all that they need, the nearest first."""
    found = list(dependencies)
    for dependency in found:
        found += dependency.needs
    return [dependency.call for dependency in found]


def check_guards(entry: RouteEntry, runtime: Runtime) -> None:
    """Raise a `ConfigError` for a guard that guards nothing or can never be met."""
    if getattr(entry.endpoint, _BEHIND_A_GUARD, None) is entry.endpoint:
        raise ConfigError(
            f"{entry.path}: @requires stands above the route decorator of {entry.name}, "
            "where it guards nothing. Move it below."
        )
    for candidate in (*calls_in(dependencies_of(entry.route)), *parameter_defaults(entry.route)):
        if inspect.isfunction(candidate) and hasattr(candidate, MAKES_GUARDS):
            raise ConfigError(
                f"{entry.path}: {candidate.__name__} is not called, so it guards nothing. "
                "Write dependencies=[Requires()], without Depends."
            )
    for name, annotations, _ in sent_parameters(entry.route):
        # Beside a validator of the app's own, a `User` is one that the request names on purpose.
        parts = list(parts_of(*annotations))
        if any(each is User for each in parts) and not any(map(_is_validator, parts)):
            raise ConfigError(
                f"{entry.path}: FastAPI reads {name!r} from the request, so it is not the signed-in user and "
                f"guards nothing. Write {name}: CurrentUser, {name}: OptionalUser or {name}=Requires(...)."
            )
    for method in entry.methods:
        for requirement in requirements_of(entry, method):
            requirement.check_route(runtime, set(re.findall(r"{(\w+)", entry.path)), entry.path)


def parts_of(*annotations: Any) -> Iterator[Any]:
    """Yield all that annotations are made of. A `Depends` stands for its function."""
    for each in annotations:
        yield getattr(each, "dependency", each)
        if get_origin(each) is not type:
            yield from parts_of(*get_args(each))


def _is_validator(part: object) -> bool:
    return hasattr(type(part), "__get_pydantic_core_schema__")


def _wrappers(entry: RouteEntry, method: str) -> Iterator[Any]:
    function = entry.endpoint
    if inspect.isclass(function):
        name = "on_connect" if method == WEBSOCKET else method.lower()
        function = getattr(function, name, None) or (method == "HEAD" and getattr(function, "get", None))
    return _unwrapped(function)


def _unwrapped(function: Any) -> Iterator[Any]:
    for _ in range(100):
        if not function:
            return
        yield function
        is_partial = isinstance(function, functools.partial)
        function = function.func if is_partial else getattr(function, "__wrapped__", None)


def _is_being_defined(function: Callable[..., Any]) -> bool:
    """Whether the guard is applied by a decorator line. `requires()(f)` leaves `f` free for an open route."""
    code = getattr(inspect.unwrap(function), "__code__", None)
    if code is None:
        return False
    last_line = max(line or 0 for *_, line in code.co_lines())
    # A few frames up, because the decorator may be the app's own, which calls ours.
    return any(
        frame.f_code.co_filename == code.co_filename and code.co_firstlineno <= line <= last_line
        for frame, line in islice(traceback.walk_stack(sys._getframe()), 8)
    )


def _as_async(function: Callable[..., Any]) -> Callable[..., Awaitable[Any]]:
    if inspect.iscoroutinefunction(function) or inspect.iscoroutinefunction(type(function).__call__):
        return function

    async def call(*args: Any, **kwargs: Any) -> Any:
        result = await run_in_threadpool(functools.partial(function, *args, **kwargs))
        return await result if inspect.isawaitable(result) else result

    return call


def _adapt_loader(loader: Callable[..., Any]) -> Callable[[HTTPConnection], Awaitable[Any]]:
    call = _as_async(loader)
    parameters = [
        p
        for p in inspect.signature(loader).parameters.values()
        if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)
    ]

    def load(connection: HTTPConnection) -> Awaitable[Any]:
        known = connection.path_params
        wanted = [p for p in parameters if p.name in known or p.default is p.empty]
        return call(**{p.name: known.get(p.name, connection) for p in wanted})

    return load

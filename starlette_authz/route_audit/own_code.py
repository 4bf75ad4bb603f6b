"""Signs that a dependency of the app's own can refuse a request. Its code is read, and never run."""

import dis
import functools
import inspect
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from enum import Enum
from types import CodeType, FunctionType, MethodType
from typing import Any

from ..web.routing.wrappers import held_by

MAX_FUNCTIONS = 100

_LIBRARIES = {"fastapi", "starlette", "pydantic", __name__.partition(".")[0], *sys.stdlib_module_names}
_INSTALLED = re.compile("(site|dist)-packages")
# Other settings may be secret, or differ from one machine to the next.
_SETTING_OF_ACCESS = re.compile("role|group|scope|permission", re.IGNORECASE)


def unwrapped(function: Any) -> Iterator[Any]:
    for _ in range(MAX_FUNCTIONS):
        if function is None:
            return
        yield function
        if isinstance(function, functools.partial):
            function = function.func
        elif hasattr(function, "__wrapped__") or inspect.isroutine(function) or inspect.isclass(function):
            function = getattr(function, "__wrapped__", None)
        else:
            function = inspect.getattr_static(type(function), "__call__", None)


def bodies_of(call: Any) -> list[Any]:
    """Return the app's functions that run when this is called. Those of a class make its instance."""
    found = list(unwrapped(call))
    for kind in filter(inspect.isclass, tuple(found)):
        for name in ("__new__", "__init__", "__post_init__"):
            found += [each for base in kind.__mro__ for each in unwrapped(vars(base).get(name))]
    return [function for function in found if _is_the_apps(function)]


def with_helpers(call: Any) -> list[Any]:
    """Return `bodies_of`, and the functions, classes and callable objects that they name."""
    owners = [getattr(each, "__self__", each) for each in unwrapped(call)]
    found = bodies_of(call)
    for function in found:
        names = [name for code in _codes_of(function) for name in code.co_names]
        named = [function.__globals__.get(name) for name in names]
        named += held_by(function).values()
        # As in `security.check()`, where that is a module, a class or an object.
        holders = [each for each in (*owners, *named) if each is not None]
        named += [inspect.getattr_static(holder, name, None) for holder in holders for name in names]
        named += [item for each in named if type(each) in (list, tuple) for item in each[:MAX_FUNCTIONS]]
        for helper in (helper for each in named for helper in _run_by(each, function)):
            if helper not in found and len(found) < MAX_FUNCTIONS:
                found.append(helper)
    return found


def _run_by(value: Any, caller: Any) -> list[Any]:
    if type(value) in (staticmethod, classmethod):
        value = value.__func__
    kind = type(value)
    if not callable(value):
        return []
    if not issubclass(kind, FunctionType | MethodType | functools.partial | type):
        # Not asked for an attribute, since it may be a proxy.
        value = inspect.getattr_static(value, "__wrapped__", inspect.getattr_static(kind, "__call__"))
    # Nearly every class of a library can raise, such as a database session, and that is no refusal.
    return [
        body
        for body in bodies_of(value)
        if (body is value and kind is FunctionType)
        or _package_of(body) == _package_of(caller)
        or not _INSTALLED.search(body.__code__.co_filename)
    ]


def _codes_of(function: Any) -> list[CodeType]:
    """Return a function's code, and that of the functions and comprehensions in it."""
    codes = [function.__code__]
    for code in codes:
        codes += filter(inspect.iscode, code.co_consts)
    return codes


def globals_named_by(function: Any, test: Callable[[Any], object]) -> list[Any]:
    """Return the global functions that one names and that pass the test."""
    codes, known = _codes_of(function), function.__globals__
    names = {name for code in codes for name in code.co_names if type(known.get(name)) is FunctionType}
    if not (names := {name for name in names if test(known[name])}):
        return []
    # An attribute may have the name of a global.
    loads = (op.argval for code in codes for op in dis.get_instructions(code) if op.opname == "LOAD_GLOBAL")
    return [known[name] for name in dict.fromkeys(loads) if name in names]


def can_raise(function: Any) -> bool:
    """A bare `raise` only passes an error on, and does not count."""
    return any(
        "enforce" in code.co_names
        or any(op.opname == "RAISE_VARARGS" and op.arg for op in dis.get_instructions(code))
        for code in _codes_of(function)
    )


def has_raise(call: Any) -> bool:
    codes = (getattr(function, "__code__", None) for function in unwrapped(call))
    return any(op.opname == "RAISE_VARARGS" for code in codes if code for op in dis.get_instructions(code))


def name_of(function: object) -> str:
    return str(getattr(function, "__name__", type(function).__name__))


def access_settings(call: Any) -> list[str]:
    """Return the names that a callable was made with, as in `RoleChecker(allowed_roles=["admin"])`."""
    found = set()
    for name, value in (pair for each in unwrapped(call) for pair in _settings_of(each).items()):
        if _SETTING_OF_ACCESS.search(name):
            values = value if type(value) in (list, tuple, set, frozenset) else [value]
            found |= {str(each) for each in values if isinstance(each, str | Enum)}
    return sorted(found)


def _settings_of(call: Any) -> dict[str, Any]:
    if isinstance(call, functools.partial):
        with suppress(TypeError, ValueError):  # It has no signature.
            return dict(zip(inspect.signature(call.func).parameters, call.args, strict=False)) | call.keywords
    return held_by(call.__self__ if inspect.ismethod(call) else call)


def _is_the_apps(function: Any) -> bool:
    is_function = inspect.isfunction(function.__func__ if inspect.ismethod(function) else function)
    return is_function and _package_of(function) not in _LIBRARIES


def _package_of(function: Any) -> str:
    return str(function.__globals__.get("__name__", "")).partition(".")[0]

"""Conditions: plain functions that receive the arguments they name."""

import inspect
import logging
from collections.abc import Callable, Mapping
from typing import Any

from ..base.errors import ConfigError

log = logging.getLogger("starlette_authz")

ConditionFunction = Callable[..., object]


class Condition:
    """A checked `when=` function."""

    def __init__(self, function: ConditionFunction, place: str, name: str | None = None) -> None:
        self.name = name or str(getattr(function, "__name__", type(function).__name__))
        if not callable(function):
            raise ConfigError(f"{place}: a condition must be a function or its name, not {function!r}.")
        if any(_is_deferred(candidate) for candidate in (function, type(function).__call__)):
            raise ConfigError(
                f"{place}: the condition {self.name!r} is async or a generator. "
                "Make it a plain function, and load what it needs beforehand."
            )
        try:
            parameters = inspect.signature(function).parameters.values()
        except ValueError:
            raise ConfigError(f"{place}: wrap {self.name!r} in a function with named arguments.") from None
        if any(p.kind is p.POSITIONAL_ONLY and p.default is p.empty for p in parameters):
            raise ConfigError(f"{place}: {self.name!r} gets its arguments by name. Remove the '/' from it.")
        named = [p for p in parameters if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)]
        self.function = function
        self.takes_all = any(p.kind is p.VAR_KEYWORD for p in parameters)
        self.named = tuple(p.name for p in named)
        self.required = frozenset(p.name for p in named if p.default is p.empty)

    def evaluate(self, arguments: Mapping[str, Any]) -> bool | None:
        """Return whether the condition holds, or None if it lacks an argument or raised."""
        if not self.required <= arguments.keys():
            return None
        if not self.takes_all:
            arguments = {name: arguments[name] for name in self.named if name in arguments}
        try:
            result = self.function(**arguments)
            if result is True or result is False:
                return result
            # `lambda user: check(user)` around an async `check` gives a coroutine, which is truthy.
            if inspect.isawaitable(result):
                if inspect.iscoroutine(result):
                    result.close()
                raise TypeError("a condition must not return an awaitable")
            return bool(result)
        except Exception:
            log.exception("The condition %r raised, so it grants nothing", self.name)
            return None


def _is_deferred(function: object) -> bool:
    tests = (inspect.iscoroutinefunction, inspect.isasyncgenfunction, inspect.isgeneratorfunction)
    return any(test(function) for test in tests)

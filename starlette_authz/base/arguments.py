"""Parsers for the two kinds of argument that the whole API shares: lists of names, and durations."""

import sys
from collections.abc import Iterable, Mapping
from datetime import timedelta

from .errors import ConfigError

Names = str | Iterable[str]
Duration = timedelta | float

_LARGEST = sys.float_info.max


def parse_names(value: Names, place: str, *, allow_empty: bool = False) -> tuple[str, ...]:
    """Return the distinct names of a list or a comma-separated string, in order.

    `place` names the argument in a `ConfigError`. Items of a list are never split, so one may hold a comma.
    """
    if isinstance(value, str):
        items: list[str] = [part for part in value.split(",") if part.strip()]
    elif isinstance(value, Iterable) and not isinstance(value, bytes | Mapping):
        items = list(value)
    else:
        raise ConfigError(f"{place} must be a list of names or a comma-separated string, not {value!r}.")
    for item in items:
        if not isinstance(item, str) or not item.strip():
            raise ConfigError(f"{place} holds {item!r}. Each name must be a string that is not empty.")
    if not items and not allow_empty:
        raise ConfigError(f"{place} is empty. Give at least one name, or leave the argument out.")
    return tuple(dict.fromkeys(item.strip() for item in items))


def parse_flag(value: bool, place: str) -> bool:
    # The string "false", fresh from the environment, must not switch anything on.
    if not isinstance(value, bool):
        raise ConfigError(f"{place} must be True or False, not {value!r}.")
    return value


def parse_seconds(value: Duration, place: str, *, allow_zero: bool = False) -> float:
    """Return a `timedelta` or a number as a positive number of seconds."""
    seconds = value.total_seconds() if isinstance(value, timedelta) else value
    # The comparison also refuses NaN, and an integer too large for a float.
    if isinstance(seconds, bool) or not isinstance(seconds, int | float) or not abs(seconds) <= _LARGEST:
        raise ConfigError(f"{place} must be a timedelta or a number of seconds, not {value!r}.")
    if seconds < 0 or (seconds == 0 and not allow_zero):
        raise ConfigError(f"{place} must be longer than zero, not {value!r}.")
    return float(seconds)

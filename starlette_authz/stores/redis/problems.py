"""Puts redis-py's errors into words for a log."""

from typing import Any

from redis import exceptions

NEEDED_VERSION = "The store needs Redis 6.2 or later, or Valkey"


def is_read_only(reply: Any) -> bool:
    """Return whether a replica refused a write. For a script, Redis 6 wraps that in a general error."""
    return isinstance(reply, exceptions.ResponseError) and (
        isinstance(reply, exceptions.ReadOnlyError) or "-READONLY " in str(reply)
    )


def explain(error: Any, timeout: float) -> str:
    """Return the cause of a failure, without any argument of the command, which may be a password."""
    if isinstance(error, TimeoutError | exceptions.TimeoutError):
        return f"no answer within {timeout:g} s"
    if isinstance(error, exceptions.InvalidResponse):
        return "the server does not answer as Redis does"
    text = str(error).partition(", with args")[0][:300] or type(error).__name__
    # redis-py takes the code, such as OOM, off the text.
    code = getattr(error, "status_code", None)
    if code not in (None, "ERR") and code not in text:
        text = f"{code} {text}"
    if isinstance(error, exceptions.AuthenticationError):
        return f"{text} Check the user and password in the URL or client."
    if "unknown redis command" in text.lower():
        return f"{text}. {NEEDED_VERSION}"
    return text

"""Says why a database failed, without quoting a row or a password."""

import logging
import math
from time import monotonic

from ...base.errors import Unavailable

log = logging.getLogger("starlette_authz")

# The server's words for these SQLSTATEs are about connections, rights and resources, and quote no row.
SAFE_TO_QUOTE = ("08", "25", "28", "3D", "3F", "42501", "42P01", "42704", "53", "55P03", "57")
REPEAT_AFTER = 10.0


class Failures:
    """Logs each cause, as an endpoint may swallow the error. A cause that goes on is logged every 10 s."""

    def __init__(self, place: str) -> None:
        self._place = place
        self._logged_at: dict[str, float] = {}

    def report(self, cause: str) -> Unavailable:
        problem, now = f"{self._place}: the database {cause}", monotonic()
        if now - self._logged_at.get(cause, -math.inf) >= REPEAT_AFTER:
            self._logged_at[cause] = now
            log.warning("%s", problem)
        return Unavailable(problem)

    def clear(self) -> None:
        self._logged_at.clear()


def describe(error: BaseException) -> str:
    cause = getattr(error, "orig", None) or error
    sqlstate = getattr(cause, "sqlstate", None)
    code = getattr(cause, "sqlite_errorname", None) or sqlstate
    cause = cause.__cause__ or cause
    name = f"{type(cause).__name__} ({code})" if code else type(cause).__name__
    is_safe = (
        isinstance(cause, OSError)
        or type(cause).__name__ == "ClientConfigurationError"
        or (type(cause).__module__.startswith("psycopg") and str(cause).startswith("connection failed"))
        or str(sqlstate).startswith(SAFE_TO_QUOTE)
    )
    return f"{name}: {str(cause).splitlines()[0]}" if is_safe and str(cause) else name

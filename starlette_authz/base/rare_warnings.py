"""Warnings about faults that every request would repeat."""

import logging
import math
from time import monotonic

from .bounded import BoundedCache

log = logging.getLogger("starlette_authz")

QUIET_SECONDS = 60.0
_last_said: BoundedCache[str, float] = BoundedCache(100)


def warn_rarely(message: str) -> None:
    """Log the message, unless this process has done so within the last minute."""
    if monotonic() - _last_said.get(message, -math.inf) >= QUIET_SECONDS:
        _last_said.put(message, monotonic())
        log.warning("%s", message)

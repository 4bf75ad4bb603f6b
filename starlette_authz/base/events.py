"""The audit trail: one event for each sign-in, failure, sign-out, denial and change of access."""

import asyncio
import inspect
import logging
from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass
from typing import Any

from .context import current_caller

audit_log = logging.getLogger("starlette_authz.audit")
log = logging.getLogger("starlette_authz")

MAX_TEXT = 1000
MAX_PENDING_HANDLERS = 1000


@dataclass(frozen=True, slots=True)
class Event:
    """Something that an auditor would ask about. It never holds a password, token or cookie.

    `user_id` is whom it concerns, `actor` the id of the signed-in user whose request caused it.
    """

    kind: str
    time: float
    user_id: str | None
    actor: str | None
    address: str | None
    details: Mapping[str, Any]


class AuditTrail:
    """Sends events to the audit logger and to the app's `on_event`, which may be async."""

    def __init__(self, on_event: Callable[[Event], object] | None, clock: Callable[[], float]) -> None:
        self._on_event = on_event
        self._clock = clock
        self._pending: set[asyncio.Task[None]] = set()

    @property
    def is_heard(self) -> bool:
        """Whether anyone listens, so that a caller can skip building a reason."""
        return self._on_event is not None or audit_log.isEnabledFor(logging.INFO)

    def record(self, kind: str, user_id: str | None = None, /, **details: Any) -> None:
        if not self.is_heard:
            return
        caller = current_caller.get()
        actor, address = (caller.user.id or None, caller.address) if caller else (None, None)
        details = {
            key: value[:MAX_TEXT] if isinstance(value, str) else value for key, value in details.items()
        }
        event = Event(kind, self._clock(), user_id or None, actor, address, details)
        # %r keeps a line break in a name from forging a log line.
        audit_log.info(
            "%s user=%r actor=%r address=%r %r",
            *(kind, event.user_id, actor, address, details),
            extra={"authz_event": event},
        )
        if self._on_event is not None:
            try:
                result = self._on_event(event)
                if inspect.isawaitable(result):
                    self._finish_later(result)
            except Exception:
                log.exception("on_event failed on a %s event", kind)

    async def flush(self) -> None:
        """Wait for the async handlers that this event loop has started."""
        loop = asyncio.get_running_loop()
        if waiting := [task for task in self._pending if task.get_loop() is loop]:
            await asyncio.wait(waiting, timeout=5)

    def _finish_later(self, result: Awaitable[object]) -> None:
        if len(self._pending) >= MAX_PENDING_HANDLERS:
            if inspect.iscoroutine(result):
                result.close()
            log.error("on_event is %d events behind, so it misses this one", MAX_PENDING_HANDLERS)
            return

        async def finish() -> None:
            try:
                await result
            except Exception:
                log.exception("on_event failed")

        task = asyncio.get_running_loop().create_task(finish())
        self._pending.add(task)
        task.add_done_callback(self._pending.discard)

"""What the sign-in throttle needs from a store. Errors and times are as for sessions."""

from typing import NamedTuple, Protocol


class Count(NamedTuple):
    value: int
    resets_at: float


class CounterStore(Protocol):
    """Counter keys are at most 64 ASCII characters."""

    async def increment(self, key: str, *, now: float, window: float) -> Count:
        """Add one atomically. A counter that is absent, or whose `resets_at <= now`, starts a new window."""

    async def decrement(self, key: str) -> None:
        """Take one back, if the counter exists. A counter that reaches zero is removed."""

    async def reset(self, key: str) -> None:
        """Remove the counter."""

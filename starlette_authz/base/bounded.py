"""A cache that cannot grow past its limit."""

from itertools import islice
from typing import TypeVar

K = TypeVar("K")
V = TypeVar("V")


class BoundedCache(dict[K, V]):
    """A dict that `put` keeps to `limit` entries by dropping the oldest. Reads cost what a dict's do."""

    __slots__ = ("limit",)

    def __init__(self, limit: int) -> None:
        self.limit = limit

    def put(self, key: K, value: V) -> None:
        if len(self) >= self.limit:
            # A dict finds its first key by skipping every deleted one, so dropping singly is quadratic.
            for oldest in list(islice(self, self.limit // 8 + 1)):
                self.pop(oldest, None)
        self[key] = value

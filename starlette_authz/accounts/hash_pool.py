"""The few threads on which passwords are hashed, so that a burst takes bounded memory and no loop time."""

import asyncio
import os
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from ..base.errors import Unavailable

MAX_THREADS = 4
MAX_QUEUE = 500

T = TypeVar("T")


class HashPool:
    """Belongs to no event loop. Its threads are its own, so sync endpoints never wait behind hashes."""

    def __init__(self, threads: int, queue: int) -> None:
        self._threads = threads
        self._queue = queue
        self.restart()

    def restart(self) -> None:
        self._executor = ThreadPoolExecutor(self._threads, thread_name_prefix="starlette-authz-hash")
        self._places = threading.Semaphore(self._threads + self._queue)

    async def run(self, work: Callable[[], T]) -> T:
        """Return the result of `work`, or raise `Unavailable` at once if the queue is full."""
        places = self._places
        if not places.acquire(blocking=False):
            raise Unavailable("too many passwords are waiting to be hashed", retry_after=5)
        job = self._executor.submit(work)
        # Not in a `finally`: a hash that has begun keeps its thread even if the request is cancelled.
        job.add_done_callback(lambda _: places.release())
        return await asyncio.wrap_future(job)


hash_pool = HashPool(min(MAX_THREADS, os.cpu_count() or 1), MAX_QUEUE)

if hasattr(os, "register_at_fork"):
    # A forked worker inherits the executor but not its threads.
    os.register_at_fork(after_in_child=hash_pool.restart)

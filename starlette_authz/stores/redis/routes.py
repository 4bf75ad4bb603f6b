"""Which server holds a key: the only one, a node of a Cluster, or the master that Sentinel names."""

import asyncio
import random
from collections.abc import Awaitable, Callable, Coroutine, Iterable, Mapping
from time import monotonic
from typing import Any, TypeVar

from redis.crc import REDIS_CLUSTER_HASH_SLOTS, key_slot

from .connection import Access, Address, Command, describe

T = TypeVar("T")
Ask = Callable[[Address, Access, Command], Awaitable[Any]]
Remap = Callable[[Any], Any]

NODES_ASKED = 3
STRAGGLER_WAIT = 0.05
EPOCH_MEMORY = 5.0


class Routes:
    """What is known of the servers. All event loops share it."""

    # Seconds between calls of `discover`, besides the one before each new connection.
    watch_interval: float | None = None

    def __init__(self, access: Access, name: str, remap: Remap | None) -> None:
        self.access = access
        self.name = name
        self.clustered = False
        self._remap = remap

    def address_of(self, key: bytes) -> Address | None:
        raise NotImplementedError

    async def discover(self, ask: Ask) -> None:
        """Learn the present layout, or raise `OSError` and keep the last one."""
        raise NotImplementedError

    def reachable_at(self, host: str, port: int) -> Address:
        """Return our way to an address that a server announced."""
        return (host, port) if self._remap is None else tuple(self._remap((host, port)))


class SlotRoutes(Routes):
    """One server, or a Cluster. A server that turns out to be a node of a Cluster becomes its seed."""

    def __init__(
        self, seeds: list[Address], access: Access, *, clustered: bool, remap: Remap | None = None
    ) -> None:
        super().__init__(access, "Redis at " + ",".join(map(describe, seeds)), remap)
        self.clustered = clustered
        self._seeds = seeds
        self._nodes: list[Address] = []
        self._owners: list[Address | None] = []

    def address_of(self, key: bytes) -> Address | None:
        if not self.clustered:
            return self._seeds[0]
        return self._owners[key_slot(key)] if self._owners else None

    async def discover(self, ask: Ask) -> None:
        if not self.clustered:
            return
        # Seeds are always among those asked: they may be names that outlive every node's address.
        asked = {
            address
            for group in (self._seeds, self._nodes)
            for address in random.sample(group, min(NODES_ASKED, len(group)))
        }
        answers = await _first_answers((self._read_slots(ask, address) for address in asked), linger=0)
        self._owners, self._nodes = answers[0]

    async def _read_slots(self, ask: Ask, source: Address) -> tuple[list[Address | None], list[Address]]:
        owners: list[Address | None] = [None] * REDIS_CLUSTER_HASH_SLOTS
        nodes: set[Address] = set()
        for first, last, *servers in await ask(source, self.access, ("CLUSTER", "SLOTS")):
            # No host means the one that was asked.
            found = [
                self.reachable_at((host or b"").decode() or source[0], port) for host, port, *_ in servers
            ]
            owners[first : last + 1] = [found[0]] * (last + 1 - first)
            nodes.update(found)
        if not nodes:
            raise ConnectionError(f"{describe(source)} knows of no slots")
        return owners, list(nodes)


class SentinelRoutes(Routes):
    """The master of a service."""

    # A replaced master goes on taking writes for seconds, and loses them, so errors alone come too late.
    watch_interval = 0.25

    def __init__(
        self, sentinels: Mapping[Address, Access], service: str, access: Access, *, remap: Remap | None = None
    ) -> None:
        super().__init__(access, f"Redis service {service!r} of {','.join(map(describe, sentinels))}", remap)
        self._sentinels = sentinels
        self._service = service
        self._master: Address | None = None
        self._epoch = 0
        self._confirmed_at = 0.0

    def address_of(self, key: bytes) -> Address | None:
        return self._master

    async def discover(self, ask: Ask) -> None:
        questions = (self._read_master(ask, sentinel) for sentinel in self._sentinels)
        # Sentinels hear of a failover one after another. The highest epoch is the latest news.
        epoch, master = max(await _first_answers(questions, linger=STRAGGLER_WAIT))
        # Older news is from a Sentinel that lags, unless it lasts: rebuilt Sentinels count from zero.
        if epoch >= self._epoch or monotonic() - self._confirmed_at > EPOCH_MEMORY:
            self._epoch, self._master, self._confirmed_at = epoch, master, monotonic()

    async def _read_master(self, ask: Ask, sentinel: Address) -> tuple[int, Address]:
        access = self._sentinels[sentinel]
        state = await ask(sentinel, access, ("SENTINEL", "MASTER", self._service))
        # The state names the old master until a failover is complete; this names the promoted one at once.
        host, port = await ask(sentinel, access, ("SENTINEL", "GET-MASTER-ADDR-BY-NAME", self._service))
        epoch = dict(zip(state[::2], state[1::2], strict=True))[b"config-epoch"]
        return int(epoch), self.reachable_at(host.decode(), int(port))


async def _first_answers(questions: Iterable[Coroutine[Any, Any, T]], *, linger: float) -> list[T]:
    """Ask all at once, as any may be frozen. Return the answers that come within `linger` of the first."""
    tasks = [asyncio.create_task(question) for question in questions]
    try:
        pending = set(tasks)
        while pending:
            done, pending = await asyncio.wait(pending, return_when=asyncio.FIRST_COMPLETED)
            if any(task.exception() is None for task in done):
                if pending and linger:
                    await asyncio.wait(pending, timeout=linger)
                return [task.result() for task in tasks if task.done() and task.exception() is None]
        raise ConnectionError("; ".join(sorted({str(task.exception()) for task in tasks})))
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)

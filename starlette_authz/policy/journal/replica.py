"""A worker's copy of a policy: it follows the stored log, and commits changes to it."""

import asyncio
import json
import secrets
import threading
from collections.abc import Awaitable, Callable, Iterable, Iterator, Sequence
from functools import partial
from itertools import islice
from time import monotonic
from typing import Any, Generic, NamedTuple, TypeVar
from weakref import WeakKeyDictionary, WeakSet

from ...base.errors import ConfigError, PolicyError, Unavailable
from ...base.follower import Follower
from .storage import MAX_UNPACKED, START, Mark, Part, PolicyStorage, Record, unpack
from .tables import Step, Tables

T = TypeVar("T", bound=Tables)
R = TypeVar("R")

# The JSON codec keeps the interpreter to itself, so it gets a few milliseconds' work at a time.
STEPS_PER_PART = 2000
MAX_CHANGES_ON_LOOP = 200
MIN_CREDIT = 10_000
# A record takes about as much room and time to load as this many steps.
RECORD_COST = 10

# An Rbac and its Acl may share a storage, whose connections then close with the last of the two.
_users_of: WeakKeyDictionary[PolicyStorage, WeakSet[object]] = WeakKeyDictionary()


class Change(NamedTuple):
    """What a caller asked for. `plan` checks it against a draft and gives the steps, or none if it is so."""

    operation: str
    details: dict[str, Any]
    plan: Callable[[Any], Iterable[Step]]
    slow: bool = False
    on_commit: Callable[[], None] | None = None


class Draft(NamedTuple, Generic[T]):
    tables: T
    steps: list[Step]
    effective: list[Change]


class Replica(Generic[T]):
    """Work is done on a draft, and published under `lock` only if `mark` has not moved meanwhile.

    That one rule makes it safe for polls and commits to overlap, in any number of loops and threads.
    A reader that looks at more than one value holds `lock`, and calls no code of the app while it does.
    """

    def __init__(self, log: str, what: str, empty: Callable[[], T], storage: PolicyStorage | None) -> None:
        self.tables = empty()
        self.lock = threading.RLock()
        self.follower = None if storage is None else Follower(self._poll, what=what, grace=storage._grace)
        self.before_replay: Callable[[list[Record]], Awaitable[None]] | None = None
        self._log = log
        self._what = what
        self._empty = empty
        self._storage = storage
        self._mark = START
        self._queues: dict[asyncio.AbstractEventLoop, asyncio.Lock] = {}

    def require_current(self) -> None:
        """Raise `Unavailable` unless the copy may be trusted."""
        if self.follower is None or self._storage is None or monotonic() < self.follower.fresh_until:
            return
        age = self.follower.age
        if age == float("inf"):
            raise Unavailable(f"{self._what} is not loaded. Outside a request, use `async with` on it first.")
        if age >= self._storage._grace:
            raise Unavailable(f"{self._what} has been out of touch with its storage for {age:.0f} s")

    async def ready(self) -> None:
        if self.follower is not None:
            await self.follower.ready()

    async def catch_up(self) -> None:
        if self.follower is not None:
            await self.follower.ready()
            await self.follower.catch_up()

    async def close(self) -> None:
        self._queues.pop(asyncio.get_running_loop(), None)
        if self.follower is not None and self._storage is not None:
            await self.follower.aclose()
            others = _users_of.get(self._storage, WeakSet())
            others.discard(self)
            if not others:
                await self._storage._close()

    async def commit(self, changes: Sequence[Change]) -> list[Change]:
        """Make all of the changes or none, and return those that had an effect."""
        await self.ready()
        async with self._queue():
            if self._storage is None:
                return await self._commit_in_memory(changes)
            async with self._storage._lock(self._log) as writer:
                await self._follow(writer.read)
                mark, draft = await self._draft(changes)
                if not draft.steps:
                    return []
                slow = len(draft.steps) > min(MAX_CHANGES_ON_LOOP, mark.credit - RECORD_COST)
                record, snapshot = await _run(partial(_write_up, mark, draft), slow=slow)
                await writer.append(record, snapshot)
            # If this is refused, a poll has read the record back already.
            self._publish(mark, record.mark, draft.tables)
        return draft.effective

    async def _commit_in_memory(self, changes: Sequence[Change]) -> list[Change]:
        while True:
            mark, draft = await self._draft(changes)
            if self._publish(mark, Mark(mark.position + 1, "", 0), draft.tables):
                return draft.effective

    async def _draft(self, changes: Sequence[Change]) -> tuple[Mark, Draft[T]]:
        slow = len(changes) > MAX_CHANGES_ON_LOOP or any(change.slow for change in changes)
        while True:
            mark, tables = self._now()
            try:
                return mark, await _run(partial(make_draft, tables, changes), slow=slow)
            except Exception:
                if self._now()[0] is mark:
                    raise

    async def _poll(self) -> None:
        assert self._storage is not None
        _users_of.setdefault(self._storage, WeakSet()).add(self)
        await self._follow(partial(self._storage._read, self._log))

    async def _follow(self, read: Callable[[Mark], Awaitable[list[Record]]]) -> None:
        while True:
            mark, tables = self._now()
            try:
                records = await read(mark)
            except ConfigError as error:
                if mark is START:
                    raise
                # The set-up was right, so this is storage going bad under a running app.
                raise Unavailable(str(error)) from None
            if not records:
                return
            if self.before_replay is not None:
                await self.before_replay(records)
            reached = records[-1].mark
            anew = records[0].follows == START.token
            target = self._empty() if anew else tables.draft()
            try:
                replay = partial(_replay, target, START if anew else mark, records)
                await _run(replay, slow=_is_slow(records, target))
            except (PolicyError, LookupError, TypeError, ValueError, RuntimeError) as error:
                if self._now()[0] is mark:
                    raise Unavailable(f"{self._what} is damaged in its storage: {error}") from error
            if self._publish(mark, reached, target, anew=anew) or self._mark.position >= reached.position:
                return

    def _now(self) -> tuple[Mark, T]:
        with self.lock:
            return self._mark, self.tables

    def _publish(self, base: Mark, reached: Mark, tables: T, *, anew: bool = False) -> bool:
        with self.lock:
            if self._mark is not base:
                return False
            if anew:
                self.tables = tables
            else:
                self.tables.absorb(tables)
            self._mark = reached
            return True

    def _queue(self) -> asyncio.Lock:
        """Lines up this loop's writers, so that they do not each hold a connection while they wait."""
        loop = asyncio.get_running_loop()
        if loop not in self._queues:
            for closed in [other for other in list(self._queues) if other.is_closed()]:
                self._queues.pop(closed, None)
            self._queues[loop] = asyncio.Lock()
        return self._queues[loop]


def make_draft(tables: T, changes: Iterable[Change]) -> Draft[T]:
    """Apply changes to a draft of the tables, or raise `PolicyError` at the first that does not fit."""
    draft: Draft[T] = Draft(tables.draft(), [], [])
    for change in changes:
        if steps := list(change.plan(draft.tables)):
            for step in steps:
                draft.tables.apply(step)
            draft.steps.extend(steps)
            draft.effective.append(change)
    return draft


async def _run(work: Callable[[], R], *, slow: bool) -> R:
    return await asyncio.to_thread(work) if slow else work()


def _write_up(mark: Mark, draft: Draft[T]) -> tuple[Record, Record | None]:
    reached = Mark(mark.position + 1, secrets.token_hex(8), mark.credit - RECORD_COST - len(draft.steps))
    snapshot = None
    if reached.credit < 0:
        parts = _encode(draft.tables.dump())
        # Waiting for half as many steps as the snapshot holds keeps its cost per change constant.
        reached = reached._replace(credit=max(MIN_CREDIT, len(parts) * STEPS_PER_PART // 2))
        snapshot = Record(START.token, reached, parts or ["[]"])
    return Record(mark.token, reached, _encode(iter(draft.steps))), snapshot


def _encode(steps: Iterator[Step]) -> list[Part]:
    groups = iter(lambda: list(islice(steps, STEPS_PER_PART)), [])
    return [json.dumps(group, separators=(",", ":")) for group in groups]


def _is_slow(records: list[Record], tables: Tables) -> bool:
    parts = [part for record in records for part in record.parts]
    if sum(map(len, parts)) > MAX_UNPACKED or any(isinstance(part, bytes) for part in parts):
        return True
    return any(f'["{step}"' in unpack(part) for part in parts for step in tables.SLOW_STEPS)


def _replay(tables: Tables, mark: Mark, records: list[Record]) -> None:
    for record in records:
        if record.follows != mark.token:
            raise ValueError(f"the record before number {record.mark.position} is missing")
        for part in record.parts:
            for step in json.loads(unpack(part)):
                tables.apply(step)
        mark = record.mark

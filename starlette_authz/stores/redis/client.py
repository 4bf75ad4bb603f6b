"""Gets a command to the right server and back within the deadline."""

import asyncio
import logging
import math
from collections.abc import Sequence
from time import monotonic
from typing import Any

from redis import exceptions

from ...base.errors import Unavailable
from ...base.loop_local import LoopLocal
from . import scripts
from .facts import Facts, is_too_old, may_lack_keys, version_of
from .lane import Command
from .link import Link
from .problems import NEEDED_VERSION, explain, is_read_only
from .sentinels import Master
from .target import Target

log = logging.getLogger("starlette_authz")

MAX_FAILURES = 3
RESHARDING_PAUSE = 0.02
LOG_INTERVAL = 10.0
_WORTH_A_RETRY = (
    exceptions.ConnectionError,
    exceptions.ClusterDownError,
    exceptions.RedisClusterException,
)


class Client:
    """A command whose connection breaks is sent again, so each must be safe to run twice."""

    def __init__(self, target: Target, timeout: float) -> None:
        self.target = target
        self.timeout = timeout
        # Once true it stays so: what has been evicted does not come back with another setting.
        self.may_lack_keys = False
        self._master = Master(target.service)
        self._links: LoopLocal[Link] = LoopLocal()
        self._has_warned_of_eviction = False
        self._version_hint = ""
        self._logged = ("", -math.inf)

    async def call(self, key: bytes, command: Command) -> Any:
        """Return the reply of the server that holds `key`, or raise `Unavailable`."""
        deadline = monotonic() + self.timeout
        link = self._links.get()
        if link is None or link.is_closed:
            link = await self.link()
        failures = 0
        while isinstance(reply := await link.submit(key, command, deadline), Exception):
            if isinstance(reply, exceptions.TryAgainError) or type(reply) is exceptions.ClusterError:
                # The keys of a script are on two nodes while their slot moves.
                await asyncio.sleep(RESHARDING_PAUSE)
            else:
                failures += 1 if isinstance(reply, _WORTH_A_RETRY) or is_read_only(reply) else MAX_FAILURES
            if failures >= MAX_FAILURES or monotonic() >= deadline:
                raise self._unavailable(link, reply)
        return reply

    async def run(self, script: str, names: Sequence[bytes], *arguments: object) -> Any:
        return await self.call(names[0], scripts.command(script, names, *arguments))

    async def sign_out(self, key: bytes, command: Command) -> Any:
        """Like `call`, for a command that ends logins, and must reach the next master too."""
        reply = await self.call(key, command)
        link = self._links.get()
        if link is not None and not link.is_closed:
            link.sign_outs.add(key, command)
        return reply

    async def link(self) -> Link:
        link = self._links.get()
        if link is None or link.is_closed:
            link = self._links.set(Link(self.target, self._master, self.timeout, self._note))
            await link.start()
        return link

    async def aclose(self) -> None:
        link = self._links.pop()
        if link is not None:
            await link.aclose()

    def _note(self, facts: Facts) -> None:
        self.may_lack_keys |= may_lack_keys(facts)
        policy = facts.get("maxmemory_policy", "noeviction")
        if policy != "noeviction" and not self._has_warned_of_eviction:
            self._has_warned_of_eviction = True
            harm = "signs users out" + (
                "" if policy.startswith("volatile") else ", and can revive revoked tickets"
            )
            log.warning(
                "%s evicts keys when full (maxmemory-policy %s), which %s. Set it to noeviction.",
                self.target.name,
                policy,
                harm,
            )
        if is_too_old(facts) and not self._version_hint:
            self._version_hint = f"{NEEDED_VERSION}, and this is {version_of(facts)}"
            log.warning("%s: %s", self.target.name, self._version_hint)

    def _unavailable(self, link: Link, error: Exception) -> Unavailable:
        problem = f"{self.target.name}: {explain(error, self.timeout)}"
        if link.credentials and link.credentials.is_asking:
            problem += ", while waiting for the credential provider"
        if self._version_hint and NEEDED_VERSION not in problem:
            problem += f". {self._version_hint}"
        if problem != self._logged[0] or monotonic() > self._logged[1] + LOG_INTERVAL:
            self._logged = problem, monotonic()
            log.warning("%s", problem)
        return Unavailable(problem)

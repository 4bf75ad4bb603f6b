"""The redis-py clients of one event loop."""

import asyncio
import contextlib
import logging
import math
from collections.abc import AsyncGenerator, Callable, Sequence
from time import monotonic
from typing import Any

from redis import exceptions

from .credentials import PatientProvider
from .facts import Facts, facts_of, is_replica
from .jobs import Jobs
from .lane import Command, Lane
from .problems import explain, is_read_only
from .sentinels import Master
from .sign_outs import SignOuts
from .target import Address, Target, cluster_client, server_client, widen_seeds

log = logging.getLogger("starlette_authz")

ROLE_CHECK_INTERVAL = 1.0
SENTINEL_INTERVAL = 0.25
# redis-py needs a few timeouts of its own to get past a frozen node.
CLUSTER_PATIENCE = 5
_NODE_FAILURES = (exceptions.ClusterDownError, exceptions.ConnectionError, exceptions.TimeoutError)

# Holds each link until its loop ends, so that the garbage collector never has to close a socket.
_open_links: set["Link"] = set()


class Closed(Exception):
    """The store was closed during the call."""


class Link:
    """Keeps one connection to each master, and closes all with the loop. It is silent while unused."""

    def __init__(self, target: Target, master: Master, timeout: float, note: Callable[[Facts], None]) -> None:
        self.loop = asyncio.get_running_loop()
        self.is_closed = False
        self._target = target
        self._master = master
        self._timeout = timeout
        self._note = note
        self._jobs = Jobs()
        self._lifetime = self._live()
        provider = target.access.credentials
        self.credentials = PatientProvider(provider, self._jobs, timeout) if provider else None
        interval = SENTINEL_INTERVAL / 2 if target.sentinels else ROLE_CHECK_INTERVAL
        self.sign_outs = SignOuts(self._ask, self._jobs, target.name, interval)
        self._lanes: dict[str | None, Lane] = {}
        self._server: Any = None
        self._address: Address | None = None
        self._check_at = math.inf
        self._checks: list[Command] = []
        self._cluster: Any = None
        self._seeds: dict[str, Any] = {}
        self._primaries: set[str] = set()
        self._sentinels = {
            address: server_client(address, access, access.credentials, timeout)
            for address, access in target.sentinels.items()
        }
        self._looked_up_at = -math.inf
        self._has_lost_sentinels = False

    async def start(self) -> None:
        _open_links.difference_update([link for link in list(_open_links) if link.loop.is_closed()])
        _open_links.add(self)
        await anext(self._lifetime)

    async def aclose(self) -> None:
        await self._lifetime.aclose()

    def submit(self, key: bytes, command: Command, deadline: float) -> "asyncio.Future[Any]":
        """Return the future reply of the server that holds `key`, which may be an exception."""
        if self.is_closed:
            refusal = self.loop.create_future()
            refusal.set_result(Closed("the store was closed"))
            return refusal
        # A lane for each node, so that a frozen one holds up no other.
        node = self._node_of(key) if self._primaries else None
        lane = self._lanes.get(node)
        if lane is None:
            patience = self._timeout * (1 if node is None else CLUSTER_PATIENCE)
            lane = self._lanes[node] = Lane(self._send, patience=patience)
        return lane.submit(command, deadline)

    def distrust(self) -> None:
        """Have the next command find out afresh which server is the master, and whether it evicts."""
        self._looked_up_at = self._check_at = -math.inf

    def masters(self) -> list[Address]:
        """Return the masters as of the last command."""
        if self._cluster is not None:
            return [(node.host, node.port) for node in self._cluster.get_primaries()]
        return [self._address] if self._address else []

    async def _live(self) -> AsyncGenerator[None, None]:
        # A loop closes its async generators as it ends: the one hook there is without a lifespan.
        try:
            yield
        finally:
            self.is_closed = True
            _open_links.discard(self)
            for lane in self._lanes.values():
                await lane.aclose(Closed("the store was closed"))
            await self._jobs.aclose()
            clients = [self._server, self._cluster, *self._sentinels.values()]
            closing = [one.aclose() for one in clients if one]
            closing += [seed.disconnect() for seed in self._seeds.values()]
            await asyncio.gather(*closing, return_exceptions=True)

    def _ask(self, key: bytes, command: Command) -> "asyncio.Future[Any]":
        return self.submit(key, command, monotonic() + self._timeout)

    async def _send(self, commands: list[Command]) -> Sequence[Any]:
        if self._cluster is None and not self._target.seeds:
            try:
                return await self._send_to_server(commands)
            except exceptions.ConnectionError:
                self._looked_up_at = -math.inf
                if not self._target.seeds:
                    raise
        return await self._send_to_cluster(commands)

    async def _send_to_server(self, commands: list[Command]) -> Sequence[Any]:
        address = await self._find_master() if self._sentinels else self._target.address
        if address != self._address:
            assert address is not None
            former, self._address = self._server, address
            self._server = server_client(
                address, self._target.access, self.credentials, self._timeout, self._greet
            )
            if former is not None:
                await former.connection_pool.disconnect()
        if monotonic() < self._check_at or not self._checks:
            replies = await _exchange(self._server, commands, can_mget=True)
        else:
            # A master that has become a replica answers reads without complaint, however stale.
            checks, checked_at = self._checks, monotonic()
            replies = await _exchange(self._server, commands + checks, can_mget=True)
            facts = facts_of(*replies[len(commands) :])
            del replies[len(commands) :]
            if is_replica(facts):
                await self._server.connection_pool.disconnect()
                raise _replica_error()
            self._check_at = checked_at + ROLE_CHECK_INTERVAL
            if "maxmemory_policy" in facts:
                self._note(facts)
        for reply in replies:
            if is_read_only(reply):
                # A new connection looks the master up again, in DNS too.
                await self._server.connection_pool.disconnect()
                self._looked_up_at = -math.inf
                break
        return replies

    async def _greet(self, connection: Any) -> None:
        try:
            await self._open(connection)
        except asyncio.CancelledError:
            # redis-py 7 would keep the socket, and send the next command without AUTH and SELECT.
            await connection.disconnect(nowait=True)
            raise

    async def _open(self, connection: Any) -> None:
        """Sign in on a new connection, and see what is at the other end."""
        try:
            await connection.on_connect()
        except exceptions.RedisError:
            if self.credentials:
                self.credentials.forget()
            raise
        name = self._target.access.client_name
        questions = [("HELLO", 2), ("INFO",), *([("CLIENT", "SETNAME", name)] if name else [])]
        await connection.send_packed_command(connection.pack_commands(questions))
        hello, info, *_ = [await _read_reply(connection) for _ in questions]
        facts = facts_of(hello, info)
        self._note(facts)
        if self._cluster is not None:
            return
        if facts.get("mode") == "cluster":
            self._target.seeds = [await self._tcp_address(connection)]
            raise exceptions.ConnectionError("the server is a node of a Cluster")
        if is_replica(facts):
            raise _replica_error()
        self._check_at = monotonic() + ROLE_CHECK_INTERVAL
        self._checks = [("HELLO", 2)] if isinstance(hello, list) else []
        if isinstance(info, bytes):
            self._checks.append(("INFO", "memory" if self._checks else "default"))
        # Behind the same address there may be another server.
        self.sign_outs.send_again()

    async def _tcp_address(self, connection: Any) -> Address:
        assert self._address is not None
        if self._address[1] is not None:
            return self._address
        await connection.send_command("CLUSTER", "SLOTS")
        host, port, *_ = (await connection.read_response())[0][2]
        return (host or b"localhost").decode(), port

    async def _find_master(self) -> Address:
        age = monotonic() - self._looked_up_at
        if age > SENTINEL_INTERVAL or self._master.address is None:
            looking = self._jobs.start(self._look_up_master)
            if self._master.address is None:
                await asyncio.shield(looking)
            elif age > 2 * SENTINEL_INTERVAL and not self._has_lost_sentinels:
                # With no news, the last known master is still the best guess.
                await asyncio.wait([looking], timeout=self._timeout / 2)
        assert self._master.address is not None
        return self._target.reachable_at(self._master.address)

    async def _look_up_master(self) -> None:
        try:
            await self._master.look_up(self._sentinels, self._timeout)
        except exceptions.ConnectionError as error:
            if self._master.address is not None and not self._has_lost_sentinels:
                problem = explain(error, self._timeout)
                log.warning(
                    "%s: no Sentinel answers, so the last master stays: %s", self._target.name, problem
                )
            self._has_lost_sentinels = True
            raise
        else:
            self._has_lost_sentinels = False
            if self._master.address and self._target.reachable_at(self._master.address) != self._address:
                self.sign_outs.send_again()
        finally:
            self._looked_up_at = monotonic()

    async def _send_to_cluster(self, commands: list[Command]) -> Sequence[Any]:
        if not self._primaries:
            await asyncio.shield(self._jobs.start(self._join_cluster))
        replies = await _exchange(self._cluster, commands, can_mget=False)
        lost = next((at for at, reply in enumerate(replies) if isinstance(reply, _NODE_FAILURES)), None)
        if lost is not None and len(commands) > 1:
            # redis-py looks for a node's successor when a lone command fails, but not one in a pipeline.
            with contextlib.suppress(exceptions.RedisError, exceptions.RedisClusterException):
                replies[lost] = await self._cluster.execute_command(*commands[lost])
        self._note_primaries()
        return replies

    async def _join_cluster(self) -> None:
        if self._cluster is None:
            self._cluster = cluster_client(self._target, self.credentials, self._timeout, self._greet)
            self._seeds = dict(self._cluster.nodes_manager.startup_nodes)
        await self._cluster.initialize()
        self._note_primaries()

    def _note_primaries(self) -> None:
        primaries = {node.name for node in self._cluster.get_primaries()}
        if primaries and primaries != self._primaries:
            self._primaries = primaries
            widen_seeds(self._cluster, self._seeds)
            self.sign_outs.send_again()

    def _node_of(self, key: bytes) -> str:
        with contextlib.suppress(exceptions.RedisClusterException, LookupError):
            return str(self._cluster.get_node_from_key(key).name)
        return ""


async def _exchange(client: Any, commands: list[Command], *, can_mget: bool) -> list[Any]:
    """Return the replies to the commands, after one round trip. Refusals are among them."""
    if len(commands) == 1:
        try:
            return [await client.execute_command(*commands[0])]
        except exceptions.ResponseError as error:
            return [error]
    names = [command[1] for command in commands if command[0] == "GET"] if can_mget else []
    if len(names) > 1:
        others = [command for command in commands if command[0] != "GET"]
        values, *rest = await _exchange(client, [("MGET", *names), *others], can_mget=False)
        # A proxy in front of shards may refuse MGET.
        if isinstance(values, Exception):
            values = await _exchange(client, [("GET", name) for name in names], can_mget=False)
        if not others:
            return list(values)
        read, done = iter(values), iter(rest)
        return [next(read if command[0] == "GET" else done) for command in commands]
    pipeline = client.pipeline(transaction=False)
    for command in commands:
        pipeline.execute_command(*command)
    return list(await pipeline.execute(raise_on_error=False))


async def _read_reply(connection: Any) -> Any:
    try:
        return await connection.read_response()
    except exceptions.ResponseError as error:
        return error


def _replica_error() -> Exception:
    return exceptions.ConnectionError("the server is a replica, which may still hold ended sessions")

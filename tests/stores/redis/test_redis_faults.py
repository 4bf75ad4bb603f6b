"""One server that drops connections, freezes, dies, fills up or loses its data."""

import asyncio
import gc
import re
import time

import pytest

from starlette_authz.base.errors import Unavailable
from starlette_authz.stores.redis import RedisStore
from tests.support.processes import free_port, wait_until
from tests.support.redis_proxy import Proxy
from tests.support.stores import NOW, add, announce, follow


def figure(server, name):
    return int(re.search(rf"\b{name}:(\d+)", server.ask("INFO everything"))[1])


async def test_a_dropped_idle_connection_costs_no_request(redis_server):
    store = RedisStore(redis_server.url, timeout=10)
    key = await add(store)
    assert redis_server.ask("CLIENT KILL TYPE normal") == ":1\r\n"
    assert await store.load_session(key)
    redis_server.ask("CLIENT KILL TYPE normal")
    assert await store.delete_session(key, user_id="ada")


async def test_a_frozen_server_fails_every_call_and_recovers(redis_server):
    store = RedisStore(redis_server.url, timeout=0.4)
    ada, bob = await add(store, "ada", b"ada"), await add(store, "bob", b"bob")
    redis_server.freeze()
    for _ in ("on the open connection", "while connecting"):
        calls = [store.load_session(ada), store.read_feed("", now=NOW), store.reset("k")]
        async with asyncio.timeout(4):
            failures = await asyncio.gather(*calls, return_exceptions=True)
        assert all(isinstance(failure, Unavailable) for failure in failures)
        assert "no answer within 0.4 s" in str(failures[0])
    redis_server.thaw()
    await asyncio.sleep(0.05)
    # The late answer about Ada must not be taken for this one.
    assert (await store.load_session(bob)).ticket == b"bob"
    assert await store.load_session(ada)


async def test_a_dead_server_is_refused_before_the_deadline_and_a_restart_is_enough(redis_server):
    store = RedisStore(redis_server.url, timeout=60)
    key = await add(store)
    redis_server.kill()
    async with asyncio.timeout(10):
        with pytest.raises(Unavailable, match=str(redis_server.port)):
            await store.load_session(key)
    redis_server.start()
    assert await store.load_session(key)
    assert await add(store) in await store.user_sessions("ada", now=NOW)


async def test_an_app_that_holds_up_the_loop_is_not_a_frozen_server(redis_url):
    store = RedisStore(redis_url, timeout=0.4)
    key = await add(store)
    read = asyncio.create_task(store.load_session(key))
    await asyncio.sleep(0)
    await asyncio.sleep(0)
    time.sleep(0.5)  # noqa: ASYNC251 - the fault under test
    assert await read


async def test_closing_fails_the_calls_in_flight(redis_server):
    store = RedisStore(redis_server.url, timeout=60)
    key = await add(store)
    redis_server.freeze()
    read = asyncio.create_task(store.load_session(key))
    await asyncio.sleep(0)
    await store.aclose()
    with pytest.raises(Unavailable, match="closed"):
        await read


async def test_concurrent_reads_reach_the_server_together(redis_server, monkeypatch):
    monkeypatch.setattr("starlette_authz.stores.redis.link.ROLE_CHECK_INTERVAL", 3600)
    store = RedisStore(redis_server.url, timeout=10)
    keys = [await add(store, f"user{n}") for n in range(64)]
    redis_server.ask("CONFIG RESETSTAT")
    assert all(await asyncio.gather(*map(store.load_session, keys)))
    # One write of all the replies, and the reply to RESETSTAT.
    assert figure(redis_server, "total_writes_processed") == 2


def test_a_loop_per_call_leaves_no_connection(redis_server):
    store = RedisStore(redis_server.url, timeout=10)
    key = asyncio.run(add(store))
    assert all(asyncio.run(store.load_session(key)) for _ in range(20))
    wait_until(lambda: figure(redis_server, "connected_clients") == 1, seconds=5)
    assert len(store._client._links._values) == 1
    del store
    gc.collect()


async def test_an_idle_poll_is_one_read_that_writes_nothing(redis_server, monkeypatch):
    monkeypatch.setattr("starlette_authz.stores.redis.link.ROLE_CHECK_INTERVAL", 3600)
    store = RedisStore(redis_server.url, timeout=10)
    await announce(store, "a")
    await store.aclose()
    _, cursor = await follow(store)
    redis_server.ask("CONFIG RESETSTAT")
    await store.read_feed(cursor, now=NOW + 10_000)
    calls = re.findall(r"cmdstat_(\w+):calls=(\d+)", redis_server.ask("INFO commandstats"))
    assert calls == [("xrange", "1")]


@pytest.mark.parametrize("position", ["99999999999999-0", "same"])
async def test_a_cursor_from_a_lost_history_misses_nothing(redis_url, shared_redis, position):
    store = RedisStore(redis_url, timeout=10)
    await announce(store, "lost")
    _, cursor = await follow(store)
    shared_redis.ask("FLUSHALL")
    await announce(store, "first")
    await announce(store, "second")
    if position == "same":
        position = (await follow(store))[1].split()[0]
    assert (await follow(store, f"{position} {cursor.split()[1]}"))[0] == ["first", "second"]


async def test_a_full_server_refuses_new_sessions_but_ends_old_ones(redis_server):
    store = RedisStore(redis_server.url, timeout=10)
    key = await add(store)
    redis_server.ask("CONFIG SET maxmemory 1")
    with pytest.raises(Unavailable, match="OOM"):
        await add(store, max_sessions=1)
    assert await store.load_session(key)
    await store.delete_user_sessions("ada")
    assert await store.load_session(key) is None


async def test_a_demoted_server_is_given_up_until_it_is_master_again(redis_server):
    store = RedisStore(redis_server.url, timeout=10)
    key = await add(store)
    redis_server.ask("REPLICAOF 127.0.0.1", free_port())
    for call in (add(store), store.load_session(key)):
        with pytest.raises(Unavailable, match="is a replica"):
            await call
    redis_server.ask("REPLICAOF NO ONE")
    assert await store.delete_session(key, user_id="ada")


async def test_a_script_that_a_demoted_redis_6_refuses_goes_to_the_new_master(redis_server, shared_redis):
    def as_redis_6(reply):
        wrapping = b"-ERR Error running script (call to f_bbdb): @user_script:12: @user_script: 12: "
        return wrapping + reply if reply.startswith(b"-READONLY") else reply

    async with Proxy(redis_server.port, as_redis_6) as address:
        store = RedisStore(address.url, timeout=10)
        await add(store)
        redis_server.ask("REPLICAOF 127.0.0.1", free_port())
        address.port = shared_redis.port
        assert await store.load_session(await add(store))
        await store.aclose()


async def test_a_server_that_is_not_redis_is_unavailable():
    async def answer(reader, writer):
        await reader.read(1)
        writer.write(b"HTTP/1.1 400 Bad Request\r\n\r\n")
        writer.close()

    async with await asyncio.start_server(answer, "127.0.0.1", 0) as server:
        store = RedisStore(f"redis://127.0.0.1:{server.sockets[0].getsockname()[1]}", timeout=10)
        with pytest.raises(Unavailable, match="does not answer as Redis"):
            await add(store)

import itertools

import pytest

from tests.support.redis_servers import DURABLE, Cluster, RedisServer, SentinelGroup, valkey_program

DATABASES = 1024
_turns = itertools.count()


@pytest.fixture(scope="session")
def shared_redis(tmp_path_factory):
    with RedisServer(tmp_path_factory.mktemp("redis"), "--databases", DATABASES) as server:
        yield server


@pytest.fixture
def redis_url(shared_redis):
    """An empty database on a server that other tests use too."""
    shared_redis.ask("FLUSHALL")
    # Databases take turns, so that a straggler from the test before cannot write into this one.
    return f"{shared_redis.url}/{next(_turns) % DATABASES}"


@pytest.fixture
def redis_server(tmp_path_factory):
    """A private server with a `url`, to `freeze`, `thaw`, `kill` and `start` again with its data."""
    with RedisServer(tmp_path_factory.mktemp("redis"), *DURABLE) as server:
        yield server


@pytest.fixture(scope="session")
def shared_valkey(tmp_path_factory):
    with RedisServer(tmp_path_factory.mktemp("valkey"), program=valkey_program()) as server:
        yield server


@pytest.fixture(scope="session")
def shared_sentinel(tmp_path_factory):
    with SentinelGroup(tmp_path_factory.mktemp("sentinel"), down_after=60_000) as group:
        yield group


@pytest.fixture(scope="session")
def shared_cluster(tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("cluster")) as cluster:
        yield cluster

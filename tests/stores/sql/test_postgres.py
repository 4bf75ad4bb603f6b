"""PostgreSQL as hosts run it: with their URLs, behind PgBouncer, and with workers that get lost."""

import asyncio
import tempfile
import uuid
from pathlib import Path

import pytest
from sqlalchemy import NullPool, event, text

from starlette_authz import ConfigError, Rbac, Unavailable, role
from starlette_authz.sql import SqlPolicy, SqlStore, SqlUsers
from starlette_authz.stores.sql import checkout, postgres
from starlette_authz.stores.sql.database import Database
from tests.support.certificates import write_certificates
from tests.support.postgres_fixtures import PgBouncer, at_port, engine_for
from tests.support.postgres_proxy import PostgresProxy
from tests.support.processes import free_port
from tests.support.stores import NOW, add, announce, follow

UNIQUE_NAMES = {
    "statement_cache_size": 0,
    "prepared_statement_cache_size": 0,
    "prepared_statement_name_func": lambda: f"s{uuid.uuid4().hex}",
}
ENGINES = {
    "unique names": {"connect_args": UNIQUE_NAMES},
    "unique names, no pool": {"connect_args": UNIQUE_NAMES, "poolclass": NullPool},
    "no names": {"connect_args": {"statement_cache_size": 0, "prepared_statement_name_func": lambda: ""}},
}


async def ask(url, query):
    async with Database(url, place="test", component="test").read(snapshot=False) as connection:
        return await connection.scalar(text(query))


@pytest.mark.parametrize("engine", [None, *ENGINES])
async def test_everything_works_behind_pgbouncer(pgbouncer_url, engine):
    database = engine_for(pgbouncer_url, **ENGINES[engine]) if engine else pgbouncer_url
    store, users, policy = SqlStore(database, timeout=20), SqlUsers(database), SqlPolicy(database)

    async def visit(name):
        user, key = await users.create(name, None), await add(store, name, name.encode())
        for _ in range(5):
            assert (await users.by_name(name)).user == user
            assert (await store.load_session(key)).ticket == name.encode()
        await announce(store, name)

    names = [f"user{number}" for number in range(8)]
    await asyncio.gather(*map(visit, names))
    assert sorted((await follow(store))[0]) == names
    for count, name in enumerate(names):
        async with Rbac(storage=SqlPolicy(database) if count == 0 else policy) as rbac:
            await rbac.add(role(name, names[:count]))
    assert {each.level for each in await store._impl.diagnose()} == {"ok"}


async def test_psycopg_leaves_no_statement_for_a_poolers_next_client(pgbouncer_url):
    database = Database(pgbouncer_url.replace("postgresql:", "postgresql+psycopg:"), place="a", component="a")
    for _ in range(10):
        async with database.read(snapshot=False) as connection:
            assert await connection.scalar(text("SELECT count(*) FROM pg_prepared_statements")) == 0


@pytest.mark.parametrize("way", ["url", "engine", "pgbouncer"])
async def test_a_session_is_one_round_trip(way, postgres_url, request):
    url = request.getfixturevalue("pgbouncer_url") if way == "pgbouncer" else postgres_url
    async with PostgresProxy(engine_for(url).url.port) as proxy:
        url = at_port(url, proxy.port)
        store = SqlStore(engine_for(url) if way == "engine" else url, timeout=20)
        keys = [await add(store) for _ in range(4)]
        await store.load_session(keys[0])
        before = proxy.round_trips
        for size in range(1, 5):
            assert all(await asyncio.gather(*map(store.load_session, keys[:size])))
        assert proxy.round_trips - before == 4


@pytest.mark.parametrize("way", ["url", "engine"])
async def test_a_connection_that_died_in_the_pool_costs_no_failure(way, postgres_url, postgres_server):
    store = SqlStore(engine_for(postgres_url) if way == "engine" else postgres_url, timeout=20)
    key, name = await add(store), postgres_url.rpartition("/")[2]
    drop = f"SELECT pg_terminate_backend(pid, 5000) FROM pg_stat_activity WHERE datname = '{name}'"
    for count, is_noticed in enumerate([False, True], 1):
        for call in (lambda: store.load_session(key), lambda: store.increment("a", now=NOW, window=9)):
            assert "t" in postgres_server.psql(drop).stdout
            await asyncio.sleep(0.02 if is_noticed else 0)
            assert (answer := await call())
        assert answer.value == count


async def until_served(call):
    async with asyncio.timeout(15):
        while True:
            try:
                return await call()
            except Unavailable:
                continue


@pytest.mark.parametrize("server", ["postgres_url", "pgbouncer_url"])
async def test_a_worker_cut_off_before_commit_does_not_keep_the_feed(server, request, monkeypatch):
    monkeypatch.setattr(postgres, "LONGEST_SILENCE", 0.5)
    url = request.getfixturevalue(server)
    async with PostgresProxy(engine_for(url).url.port) as proxy:
        lost, other = SqlStore(at_port(url, proxy.port), timeout=20), SqlStore(url)
        await announce(lost, "first")
        proxy.cut_at = [b"COMMIT;"]
        stuck = asyncio.create_task(announce(lost, "never acknowledged"))
        await proxy.is_cut.wait()
        await until_served(lambda: announce(other, "second"))
        assert (await follow(other))[0] == ["first", "second"]
        proxy.restore()
        with pytest.raises(Unavailable):
            await stuck


async def test_a_worker_cut_off_before_commit_does_not_keep_the_policy(postgres_url, monkeypatch):
    monkeypatch.setattr(postgres, "LONGEST_SILENCE", 0.5)
    async with (
        PostgresProxy(engine_for(postgres_url).url.port) as proxy,
        Rbac(storage=SqlPolicy(at_port(postgres_url, proxy.port))) as lost,
        Rbac(storage=SqlPolicy(postgres_url)) as other,
    ):
        proxy.cut_at = [b"INSERT", b"COMMIT;"]
        stuck = asyncio.create_task(lost.add(role("editor")))
        await proxy.is_cut.wait()
        await until_served(lambda: other.add(role("reader")))
        proxy.restore()
        with pytest.raises(Unavailable):
            await stuck
    assert await ask(postgres_url, "SELECT count(*) FROM authz_policy_log WHERE NOT is_snapshot") == 1


async def test_a_long_transaction_lasts_while_its_worker_lives(postgres_url, monkeypatch):
    monkeypatch.setattr(postgres, "LONGEST_SILENCE", 0.8)
    monkeypatch.setattr(postgres, "HEARTBEAT", 0.05)
    async with Database(postgres_url, place="test", component="test").write(deadline=60) as connection:
        await connection.execute(text("CREATE TABLE kept AS SELECT 1"))
        await asyncio.sleep(1.2)
    assert await ask(postgres_url, "SELECT count(*) FROM kept") == 1


@pytest.mark.parametrize(
    ("options", "setting", "value"),
    [
        ("application_name=my%20shop&connect_timeout=10", "application_name", "my shop"),
        ("options=-c%20search_path%3Dshop&sslmode=disable", "search_path", "shop"),
        (
            "channel_binding=prefer&gssencmode=disable&keepalives=1&application_name=a",
            "application_name",
            "a",
        ),
        ("ssl=prefer&command_timeout=9&pgbouncer=true&connect_timeout=0", "application_name", ""),
    ],
)
async def test_the_options_of_a_hosts_url_apply(postgres_url, options, setting, value):
    assert await ask(f"{postgres_url}?{options}", f"SHOW {setting}") == value


async def test_sslrootcert_is_enforced(postgres_server, postgres_url, tmp_path, caplog):
    with tempfile.TemporaryDirectory(prefix="authz-pgbouncer-") as folder:
        ours, other = write_certificates(Path(folder)), write_certificates(tmp_path)
        tls = "client_tls_sslmode = require\n"
        tls += f"client_tls_cert_file = {ours.certificate}\nclient_tls_key_file = {ours.key}"
        with PgBouncer(folder, postgres_server, tls) as pooler:
            url = at_port(postgres_url, pooler.port) + "?channel_binding=require&sslmode="
            named = url.replace("127.0.0.1", "localhost")
            assert await ask(f"{named}verify-full&sslrootcert={ours.ca}", "SELECT 1") == 1
            assert caplog.text == ""
            for wrong in (
                f"{named}verify-full&sslrootcert={other.ca}",
                f"{url}verify-full&sslrootcert={ours.ca}",
            ):
                with pytest.raises(Unavailable, match="certificate verify failed"):
                    await ask(wrong, "SELECT 1")
            assert await ask(f"{url}require", "SELECT 1") == 1
            assert "cannot enforce channel_binding" in caplog.text


async def test_psycopg_enforces_channel_binding(postgres_url):
    url = postgres_url.replace("postgresql:", "postgresql+psycopg:") + "?channel_binding="
    assert await ask(f"{url}prefer", "SELECT 1") == 1
    with pytest.raises(Unavailable, match="channel binding required"):
        await ask(f"{url}require", "SELECT 1")


@pytest.mark.parametrize(
    "option",
    [
        *("sslmode=hunter2", "sslrootcert=hunter2", "connect_timeout=hunter2", "connect_timeout=nan"),
        *("channel_binding=1", "gssencmode=require", "pasword=hunter2", "prepared_statement_cache_size=x"),
        *("sslrootcert=system&sslmode=require", "ssl_min_protocol_version=hunter2", "gsslib=hunter2"),
        "target_session_attrs=read_write",
    ],
)
def test_a_bad_option_is_named_without_the_password(option):
    with pytest.raises(ConfigError, match=f"SqlStore.*'{option.partition('=')[0]}'") as caught:
        SqlStore(f"postgresql://ada:hunter2@127.0.0.1/shop?{option}")
    assert "hunter2" not in str(caught.value)


def test_a_password_that_is_read_as_an_option_is_not_shown():
    with pytest.raises(ConfigError, match="%40") as caught:
        SqlStore("postgresql://ada:a@b?hunter2=c@127.0.0.1/shop")
    assert "hunter2" not in str(caught.value)


async def test_each_cause_of_failure_is_logged_once(postgres_url, caplog):
    stranger = postgres_url.replace("authz@", "stranger:hunter2@")
    for url in (stranger, at_port(stranger, free_port())):
        store = SqlStore(url, timeout=20)
        for _ in range(3):
            with pytest.raises(Unavailable):
                await announce(store, "ada")
    refused, down = caplog.messages
    assert 'role "stranger" does not exist' in refused
    assert "SqlStore: the database failed with ConnectionRefusedError" in down
    assert "hunter2" not in caplog.text


async def test_a_connection_that_opens_after_closing_is_closed_too(postgres_url, monkeypatch):
    monkeypatch.setattr(checkout, "GRACE", 60)
    database = Database(postgres_url, place="test", component="test")
    engine = (await database._engines.current()).engine.sync_engine
    is_connecting, opened, before = asyncio.Event(), [], asyncio.all_tasks()
    event.listen(engine, "do_connect", lambda *_: is_connecting.set())
    event.listen(engine, "connect", lambda connection, _: opened.append(connection.driver_connection))

    async def read():
        async with database.read():
            pass

    reader = asyncio.create_task(read())
    await is_connecting.wait()
    reader.cancel()
    await database.aclose()
    await asyncio.wait(asyncio.all_tasks() - before)
    assert [each.is_closed() for each in opened] == [True]


async def test_diagnosis_warns_of_commits_that_a_crash_can_undo(postgres_url):
    store = SqlStore(f"{postgres_url}?options=-c%20synchronous_commit%3Doff")
    [finding] = [each for each in await store._impl.diagnose() if each.level != "ok"]
    assert finding.level == "warning"
    assert "synchronous_commit" in finding.text

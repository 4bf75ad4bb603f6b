import asyncio
import os
from pathlib import Path

import pytest

from starlette_authz import FilePolicy, Rbac, role
from tests.support.forums import INVISION
from tests.support.ldap_fixtures import BASE, READER
from tests.support.processes import free_port
from tests.support.strict_issuer import CLIENT_SECRET

SHOP = """
from starlette.applications import Starlette
from starlette.routing import Mount, Route
from starlette_authz import *
from starlette_authz.ldap import Ldap
from starlette_authz.sql import *
from tests.support.apps import SECRET, make_auth, ok

print("starting")
app = Starlette(routes=[Route("/", ok), {routes}])
make_auth({settings}).install(app)
{more}
"""


@pytest.fixture
def doctor(cli):
    def run(settings="", *options, routes="", more=""):
        Path("shop.py").write_text(SHOP.format(settings=settings, routes=routes, more=more))
        return cli("doctor", "shop:app", *options)

    return run


def lines(ran, level):
    return [line.split(None, 1)[1] for line in ran.out.splitlines() if line.startswith(level)]


def store_policy(path):
    async def write():
        async with Rbac(storage=FilePolicy(path)) as rbac:
            await rbac.add(role("editor"))

    asyncio.run(write())


def test_no_rules_and_no_store_are_warnings_with_a_fix(doctor):
    ran = doctor("rules=None")
    assert [line.partition(":")[0] for line in lines(ran, "warning")] == ["rules", "store"]
    assert (ran.status, ran.out.count("fix: "), ran.err) == (0, 2, "starting\n")
    assert ran.out.endswith("\n0 faults, 2 warnings.\n")
    assert "MemoryStore is not shared" in doctor("store=MemoryStore()").out


@pytest.mark.parametrize(
    ("shop", "said"),
    [
        ({"settings": "'short'"}, "secret"),
        ({"settings": "login_url='no_such_route'"}, "no_such_route"),
        ({"more": "import no_such_package"}, "no_such_package"),
        ({"more": "app = Starlette()"}, "No auth middleware"),
        ({"more": "raise ValueError('redis://:hunter2@host?password=hunter2')"}, "ValueError"),
        (
            {
                "settings": "store=MemoryStore()",
                "more": "from starlette.middleware.sessions import SessionMiddleware as S\n"
                "app.add_middleware(S, secret_key='x')",
            },
            "SessionMiddleware",
        ),
    ],
)
def test_app_that_cannot_start_is_a_fault(doctor, shop, said):
    ran = doctor(**shop)
    (fault,) = lines(ran, "fault")
    assert (ran.status, fault.startswith("start-up: "), said in fault) == (1, True, True)
    assert "hunter2" not in ran.out + ran.err


@pytest.mark.parametrize("target", ["nowhere:app", "nowhere.main:app", "os:app", "shop.py"])
def test_wrong_name_of_the_app_is_an_error_of_the_command(cli, target):
    assert cli("doctor", target).error.startswith("error: ")


def test_warnings_of_import_and_of_start_up_are_listed_once(doctor):
    ran = doctor(
        "rbac=Rbac([role('editor')]), store=MemoryStore()",
        routes="Route('/a', requires(permission='edti')(ok))",
        more="Invision('sqlite:///forum.db', role_map={'Muted': 'muted'})",
    )
    assert (ran.status, ran.out.count("'edti'"), ran.out.count("'Muted'"), ran.err) == (0, 1, 1, "starting\n")


def test_every_auth_of_an_app_is_examined(doctor):
    ran = doctor(more="inner = Starlette()\nmake_auth(rules=None).install(inner)\napp.mount('/in', inner)")
    assert [line.partition(":")[0] for line in lines(ran, "warning")] == [
        "store (Auth 1)",
        "rules (Auth 2)",
        "store (Auth 2)",
    ]


def test_own_lifespan_runs_only_when_asked_for(doctor):
    more = "import contextlib\napp.router.lifespan_context = lambda app: 1 / 0"
    assert doctor(more=more).status == 0
    assert "ZeroDivisionError" in lines(doctor("", "--lifespan", more=more), "fault")[0]


def test_policy_file_that_is_whole_damaged_or_foreign(doctor):
    path, settings = Path("policy.jsonl"), "rbac=Rbac(storage=FilePolicy('policy.jsonl'))"
    store_policy(path)
    whole = path.read_text()
    ran = doctor(settings, routes="Route('/a', requires(permission='edti')(ok))")
    assert (ran.status, "is whole" in ran.out, "no item 'edti'" in ran.out) == (0, True, True)
    for content, said in [
        (whole.replace("editor", "edited"), "Restore a backup"),
        ("roles", "not a file as"),
    ]:
        path.write_text(content)
        ran = doctor(settings)
        assert (ran.status, [said in fault for fault in lines(ran, "fault")]) == (1, [True])
        assert path.read_text() == content


def test_no_file_is_created(doctor, monkeypatch):
    monkeypatch.setattr("sys.dont_write_bytecode", False)
    ran = doctor(
        "store=SqlStore('sqlite:///a.db'), users=SqlUsers('sqlite:///b.db'), "
        "acl=Acl(Rbac(storage=SqlPolicy('sqlite:///c.db')), storage=FilePolicy('new/policy.jsonl')), "
        "providers=[PhpBB('sqlite:///forum.db')]"
    )
    assert os.listdir() == ["shop.py"]
    assert sum("does not exist" in line for line in lines(ran, "warning")) == 4
    assert ["forum.db does not exist" in fault for fault in lines(ran, "fault")] == [True]


def test_real_servers_are_examined_and_left_alone(doctor, redis_server, postgres_server, postgres_url):
    redis_server.ask("CONFIG", "SET", "maxmemory-policy", "allkeys-lru", "maxmemory", "100mb")
    ran = doctor(
        f"store=RedisStore({redis_server.url!r}), sessions='ticket', users=SqlUsers({postgres_url!r}), "
        f"rbac=Rbac(storage=SqlPolicy({postgres_url!r}))"
    )
    assert {line.partition(":")[0] for line in lines(ran, "ok")} >= {"RedisStore", "SqlUsers", "SqlPolicy"}
    assert any("allkeys-lru" in line for line in lines(ran, "warning") + lines(ran, "fault"))
    tables = "SELECT count(*) FROM pg_tables WHERE schemaname = 'public'"
    assert postgres_server.psql(tables, database=postgres_url.rpartition("/")[2]).stdout == "0\n"
    assert redis_server.ask("DBSIZE").strip() == ":0"


def test_each_part_that_cannot_be_reached_is_a_fault_and_shows_no_password(doctor):
    address = f"127.0.0.1:{free_port()}"
    ran = doctor(
        f"store=RedisStore('redis://:hunter2@{address}'), "
        f"users=SqlUsers('postgresql://a:hunter2@{address}/a'), "
        f"providers=[PhpBB('mysql+aiomysql://a:hunter2@{address}/a'), "
        f"Oidc('sso', issuer='http://{address}', client_id='shop', client_secret='hunter2')]"
    )
    parts = [line.partition(":")[0] for line in lines(ran, "fault")]
    assert (ran.status, parts) == (1, ["RedisStore", "SqlUsers", "PhpBB 'phpbb'", "Oidc 'sso'"])
    assert "hunter2" not in ran.out + ran.err


@pytest.mark.parametrize("level", ["ok", "fault"])
def test_outside_providers_are_asked_and_named_by_their_public_class(doctor, slapd, issuer, level):
    url, secret, password = issuer.url, CLIENT_SECRET, "reader-secret"
    if level == "fault":
        url, secret, password = f"{url}/", "hunter2", "hunter2"
    client, token_url = f"client_id='shop', client_secret={secret!r}", f"{issuer.url}/token"
    ran = doctor(
        f"users=None, providers=[BearerJwt(issuer={url!r}, audience='api'), "
        f"Oidc.google(issuer={url!r}, {client}), "
        f"OAuth('chat', authorize_url={url!r}, token_url={token_url!r}, identify=repr, {client}), "
        f"Ldap({slapd.url!r}, base_dn={BASE!r}, bind_dn={READER!r}, bind_password={password!r})]"
    )
    parts = [line.partition(":")[0] for line in lines(ran, level)]
    assert parts[-4:] == ["BearerJwt 'jwt'", "Oidc 'google'", "OAuth 'chat'", "Ldap 'ldap'"]
    assert ran.status == (level == "fault")
    assert secret not in ran.out + ran.err


def test_forum_tables_are_looked_for(doctor, mariadb_server, mariadb_url):
    mariadb_server.ask(INVISION.format("utf8mb4_unicode_ci"), url=mariadb_url)
    assert doctor(f"users=None, providers=[Invision({mariadb_url!r})]").status == 0
    faults = lines(doctor(f"users=None, providers=[PhpBB({mariadb_url!r})]"), "fault")
    assert ["phpbb_users" in faults[0], "phpbb_banlist" in faults[1], len(faults)] == [True, True, 2]

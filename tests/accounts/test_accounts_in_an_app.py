"""Through the public API, with a new event loop for each request."""

import asyncio
import secrets

from starlette.applications import Starlette
from starlette.responses import JSONResponse
from starlette.routing import Route
from starlette.testclient import TestClient

from starlette_authz import Auth, BasicAuth, BearerTokens, HeaderLogin, Rules, allow
from starlette_authz.sql import SqlStore, SqlUsers
from tests.support.accounts import quick_hash


def client_for(url, clock):
    users = SqlUsers(url)
    ada = asyncio.run(users.create("ada", None, "reader", password_hash=quick_hash("right")))
    app = Starlette(routes=[Route("/", lambda request: JSONResponse(request.user.roles))])
    Auth(
        secrets.token_hex(32),
        users=users,
        store=SqlStore(url, timeout=20),
        providers=[BasicAuth(), BearerTokens(), HeaderLogin()],
        rules=Rules([allow("/", users="@")]),
        clock=clock,
    ).install(app)
    return TestClient(app, follow_redirects=False), users, ada


def test_a_login_outlives_the_upgrade_of_its_hash_but_not_a_new_password(sql_url, clock):
    client, users, ada = client_for(sql_url, clock)
    assert client.post("/login", data={"username": "ADA", "password": "right"}).status_code == 303
    asyncio.run(users.set_roles(ada.id, "editor"))
    clock.advance(minutes=16)
    assert client.get("/").json() == ["editor"]
    asyncio.run(users.set_password(ada.id, "new"))
    clock.advance(minutes=16)
    assert client.get("/").status_code == 303


def test_every_entrance_shares_one_throttle(clock, tmp_path):
    client, _, _ = client_for(f"sqlite:///{tmp_path}/app.db", clock)
    entrances = [
        lambda password: client.post("/login", data={"username": "ada", "password": password}),
        lambda password: client.post("/token", data={"username": "ada", "password": password}),
        lambda password: client.get("/", auth=("ada", password)),
        lambda password: client.get("/", headers={"u-login": "ada", "u-password": password}),
    ]
    assert client.get("/", auth=("ada", "right")).status_code == 200
    assert {entrances[number % 4]("wrong").status_code for number in range(10)} <= {400, 401}
    answers = [entrance("right") for entrance in entrances]
    assert [(each.status_code, each.headers["retry-after"]) for each in answers] == [(429, "900")] * 4

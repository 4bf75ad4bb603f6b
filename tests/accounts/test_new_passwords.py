"""`auth.set_password`, `auth.change_password`, and an app's own page that does the same."""

import logging
from dataclasses import replace

import pytest
from httpx import ASGITransport, AsyncClient
from starlette.responses import PlainTextResponse
from starlette.routing import Route

from starlette_authz import (
    AccountError,
    BasicAuth,
    BearerTokens,
    ConfigError,
    LoginFailed,
    MemoryStore,
    Unavailable,
    User,
)
from starlette_authz.accounts import service
from starlette_authz.sql import SqlUsers
from tests.support.accounts import count_hashes, quick_hash
from tests.support.apps import CHEAP_HASH, PASSWORD, Table, make_app, make_auth, sign_in

NEW = "a quite new password"


class WritableTable(Table):
    width = None  # of a CHAR column, which cuts and pads

    def set_password_hash(self, user_id, password_hash):
        stored = password_hash[: self.width].ljust(self.width or 0)
        self.accounts[user_id] = replace(self.accounts[user_id], password_hash=stored)


@pytest.fixture(autouse=True)
def cheap_hashes(monkeypatch):
    async def cheap(password):
        return quick_hash(password)

    count_hashes(monkeypatch)
    monkeypatch.setattr(service, "hash_off_loop", cheap)


@pytest.fixture(params=["own table", "SqlUsers"])
async def users(request):
    if request.param == "own table":
        yield WritableTable()
        return
    users = SqlUsers("sqlite://")
    await users.create("ada", None, password_hash=CHEAP_HASH)
    yield users
    await users.aclose()


async def id_of_ada(auth):
    return (await auth.users.by_name("ada")).user.id


def browser(auth, *routes):
    async def change(request):
        try:
            await auth.change_password(request, **await request.json())
        except (LoginFailed, AccountError) as refusal:
            return PlainTextResponse(refusal.reason, 400)
        return PlainTextResponse("changed")

    app = make_app(auth, Route("/open/change", change, methods=["POST"]), *routes)
    return AsyncClient(transport=ASGITransport(app), base_url="http://localhost")


async def signed_in(auth, *routes, by="cookie", **fields):
    client = browser(auth, *routes)
    response = await sign_in(client, path="/login" if by == "cookie" else "/token", **fields)
    assert response.status_code in (200, 303)
    if by != "cookie":
        client.tokens = response.json()
        client.headers["authorization"] = "Bearer " + client.tokens["access_token"]
    return client


async def change(client, current=PASSWORD, new=NEW):
    return (await client.post("/open/change", json={"current": current, "new": new})).text


async def admitted(*clients):
    return [(await client.get("/me")).status_code == 200 for client in clients]


async def status_with(auth, password):
    return (await sign_in(browser(auth), password=password)).status_code


async def test_set_password_ends_logins_lifts_the_throttle_and_is_recorded_once(users):
    events = []
    auth = make_auth(users=users, on_event=events.append)
    client = await signed_in(auth)
    assert [await status_with(auth, "wrong") for _ in range(11)] == [401] * 10 + [429]
    await auth.set_password(await id_of_ada(auth), NEW)
    assert await admitted(client) == [False]
    assert [await status_with(auth, each) for each in (PASSWORD, NEW)] == [401, 303]
    assert [each.details["operation"] for each in events if each.kind == "account_changed"] == [
        "set_password"
    ]


async def test_a_hash_that_the_app_wrote_itself_lifts_the_throttle_of_that_account_alone():
    table = WritableTable()
    # The two names share a limit, and this table takes them for two people.
    table.accounts["2"] = replace(table.accounts["2"], user=User("2", "Ada"))
    auth = make_auth(users=table)
    assert [await status_with(auth, "wrong") for _ in range(11)][-1] == 429
    table.set_password_hash("2", quick_hash(NEW))
    assert (await sign_in(browser(auth), "Ada", password=NEW)).status_code == 429
    assert await status_with(auth, PASSWORD) == 429
    table.set_password_hash("1", quick_hash(NEW))
    assert await status_with(auth, NEW) == 303


@pytest.mark.parametrize(
    ("password", "problem"),
    [
        ("7 chars", "at least 8"),
        (None, "at least 8"),
        ("x" * 1025, "at most 1,024"),
        ("PassWord123", "too common"),
        ("jennifer", "too common"),
        ("chocolate", "too common"),
        ("Williams", "too common"),
        ("e\u0301a\u0300u\u0308o\u0308", "at least 8"),
        ("987654321", "too common"),
        ("Abcdefgh", "too common"),
        ("00000000", "too common"),
        ("123123123", "too common"),
        ("passwordpassword", "too common"),
        ("x" * 1024, None),
        (" " * 8, "too common"),
        ("Ada Lovelace", "your name"),
        ("Countess.Ada", "your name"),
        ("difference-works", "your name"),
        ("Brightwave", "this site"),
        ("brightwave.example", "this site"),
        ("brightwave at low tide", None),
        ("8 chars!", None),
        ("semaphore", None),
    ],
    ids=lambda value: str(value)[:12],
)
async def test_the_rule_for_new_passwords(password, problem):
    table = WritableTable()
    table.accounts["1"] = replace(
        table.accounts["1"], user=User("1", "ada lovelace"), email="countess.ada@difference-works.example"
    )
    setting = make_auth(users=table, public_url="https://www.brightwave.example:8443").set_password(
        1, password
    )
    if problem is None:
        await setting
    else:
        with pytest.raises(AccountError, match=problem) as refusal:
            await setting
        assert refusal.value.reason == "bad_password"
    assert (table.accounts["1"].password_hash == CHEAP_HASH) == bool(problem)


async def test_an_unknown_user_and_a_store_that_cannot_write(users):
    with pytest.raises(AccountError, match="No account"):
        await make_auth(users=users).set_password("nobody", NEW)
    for store in (Table(), None):
        with pytest.raises(ConfigError, match="set_password_hash"):
            await make_auth(users=store).set_password("1", NEW)


async def test_a_column_that_cuts_the_hash_keeps_the_old_password():
    table = WritableTable()
    table.width = len(CHEAP_HASH)
    auth = make_auth(users=table)
    with pytest.raises(ConfigError, match="Widen the column"):
        await auth.set_password("1", NEW)
    assert await status_with(auth, PASSWORD) == 303


async def test_a_column_that_pads_the_hash_keeps_the_login():
    table = WritableTable()
    table.width = 255
    client = await signed_in(make_auth(users=table, recheck_after=0))
    assert (await change(client), await admitted(client)) == ("changed", [True])


async def test_a_write_that_fails_is_an_outage_and_logs_no_hash(caplog):
    class Broken(Table):
        def set_password_hash(self, user_id, password_hash):
            raise OSError(password_hash)

    with caplog.at_level(logging.DEBUG), pytest.raises(Unavailable):
        await make_auth(users=Broken()).set_password("1", NEW)
    assert "OSError" in caplog.text
    assert "$argon2" not in caplog.text


@pytest.mark.parametrize("by", ["cookie", "token"])
@pytest.mark.parametrize("recheck_after", [0, None])
async def test_change_password_keeps_this_login_and_ends_the_others(kind, clock, by, recheck_after):
    settings = {"users": WritableTable(), "clock": clock, "recheck_after": recheck_after, **kind}
    async with make_auth(providers=[BearerTokens()], **settings) as auth:
        this, cookie, token = [await signed_in(auth, by=each) for each in (by, "cookie", "token")]
        copy = browser(auth)
        copy.cookies.update(this.cookies)
        assert [await change(this), await change(this, NEW, NEW * 2)] == ["changed"] * 2
        assert await admitted(this, cookie, token, copy) == [True, False, False, False]
        clock.advance(minutes=20)
        assert await admitted(this, cookie, token, copy) == [True, False, False, False]
        assert await status_with(auth, NEW * 2) == 303
        await auth.logout_everywhere("1")
        assert await admitted(this) == [False]


async def test_a_kept_token_counts_on_another_worker_until_the_next_new_password(shared_kind):
    settings = {"users": WritableTable(), "recheck_after": 0, **shared_kind}
    async with (
        make_auth(providers=[BearerTokens()], **settings) as one,
        make_auth(providers=[BearerTokens()], **settings) as other,
    ):
        here, there = await signed_in(one, by="token"), browser(other)
        there.headers = here.headers
        assert await change(here) == "changed"
        assert await admitted(there) == [True]
        one.users.set_password_hash("1", quick_hash(PASSWORD))
        assert await admitted(there) == [False]


async def test_a_request_in_the_middle_of_the_change_does_not_end_the_token(quick_kind):
    class Busy(WritableTable):
        async def set_password_hash(self, user_id, password_hash):
            super().set_password_hash(user_id, password_hash)
            assert await admitted(client) == [True]

    auth = make_auth(users=Busy(), providers=[BearerTokens()], recheck_after=0, **quick_kind)
    client = await signed_in(auth, by="token")
    assert (await change(client), await admitted(client)) == ("changed", [True])


async def test_a_kept_token_keeps_its_refresh_token(shared_kind, clock):
    async def refresh(client):
        fields = {"grant_type": "refresh_token", "refresh_token": client.tokens["refresh_token"]}
        client.tokens = (await browser(auth).post("/token", data=fields)).json()
        client.headers["authorization"] = "Bearer " + client.tokens.get("access_token", "none")

    settings = {"users": WritableTable(), "clock": clock, **shared_kind}
    async with make_auth(providers=[BearerTokens(refresh_for=86400)], **settings) as auth:
        this, other = await signed_in(auth, by="token"), await signed_in(auth, by="token")
        assert await change(this) == "changed"
        assert await admitted(this, other) == [True, False]
        clock.advance(hours=2)
        await refresh(this)
        await refresh(other)
        assert await admitted(this, other) == [True, False]


async def test_the_login_that_stays_keeps_its_session_and_its_end(users, clock):
    auth = make_auth(users=users, store=MemoryStore(), clock=clock)
    client = await signed_in(auth, remember="on")
    await client.post("/open/session", json={"cart": 3})
    (before,) = await auth.list_sessions(await id_of_ada(auth))
    clock.advance(minutes=1)
    assert await change(client) == "changed"
    (after,) = await auth.list_sessions(await id_of_ada(auth))
    assert replace(after, id=before.id, issued_at=before.issued_at) == before
    assert (await client.get("/open/session")).json() == {"cart": 3}


async def test_refusals_change_nothing_and_guesses_share_the_forms_limit():
    auth = make_auth(users=WritableTable())
    client = await signed_in(auth)
    assert await change(browser(auth)) == "unknown_user"
    assert await change(client, new="password") == "bad_password"
    assert [await change(client, each) for each in ("", None)] == ["wrong_password"] * 2
    assert [await change(client, "wrong") for _ in range(11)] == ["wrong_password"] * 10 + ["throttled"]
    assert await status_with(auth, PASSWORD) == 429
    assert (await admitted(client), auth.users.accounts["1"].password_hash) == ([True], CHEAP_HASH)


async def test_current_is_this_accounts_password_whoever_else_has_its_name():
    table = WritableTable()
    auth = make_auth(users=table)
    table.accounts["2"] = replace(table.accounts["2"], password_hash=quick_hash("bob's own"))
    client = await signed_in(auth, username="bob", password="bob's own")
    table.accounts["2"] = replace(table.accounts["2"], user=User("2", "ada"))
    await auth.refresh_user("2")
    assert [await change(client), await change(client, "bob's own")] == ["wrong_password", "changed"]
    assert table.accounts["1"].password_hash == CHEAP_HASH


async def test_a_change_under_way_does_not_undo_a_reset(users, monkeypatch):
    auth = make_auth(users=users)
    client, cheap = await signed_in(auth), service.hash_off_loop

    async def reset_meanwhile(password):
        if password == NEW:
            await auth.set_password(await id_of_ada(auth), "set by the owner")
        return await cheap(password)

    monkeypatch.setattr(service, "hash_off_loop", reset_meanwhile)
    assert await change(client) == "wrong_password"
    assert (await admitted(client), await status_with(auth, "set by the owner")) == ([False], 303)


async def test_basic_can_change_a_password_and_gets_no_cookie():
    client = browser(make_auth(users=WritableTable(), providers=[BasicAuth()]))
    client.auth = "ada", PASSWORD
    assert (await change(client), await admitted(client), dict(client.cookies)) == ("changed", [False], {})


async def test_an_apps_own_page_of_authenticate_set_password_and_login(users, quick_kind, clock):
    auth = make_auth(users=users, clock=clock, **quick_kind)

    async def page(request):
        user = await auth.authenticate(request, request.user.name, PASSWORD)
        await (users if isinstance(users, SqlUsers) else auth).set_password(user.id, NEW)
        await auth.login(request, user)
        return PlainTextResponse("changed")

    client, other = await signed_in(auth, Route("/page", page, methods=["POST"])), await signed_in(auth)
    assert (await client.post("/page")).text == "changed"
    assert await admitted(client, other) == [True, False]
    clock.advance(minutes=20)
    assert await admitted(client, other) == [True, False]


async def test_only_a_reset_runs_the_hooks_and_it_takes_any_password(users):
    auth, resets = make_auth(users=users), []

    async def hook(user_id):
        resets.append((user_id, await admitted(client)))

    auth._impl.accounts.on_reset.append(hook)
    client, user_id = await signed_in(auth), await id_of_ada(auth)
    assert (await change(client), resets) == ("changed", [])
    await auth._impl.accounts.reset_password(user_id, "short")
    assert (resets, await status_with(auth, "short")) == ([(user_id, [False])], 303)

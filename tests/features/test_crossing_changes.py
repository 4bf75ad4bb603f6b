"""One feature's request, crossed by another's change on a second worker, or cut short by an outage."""

import asyncio
import contextvars
from contextlib import asynccontextmanager
from functools import partial

import pytest
from starlette.responses import JSONResponse
from starlette.routing import Route

from starlette_authz import (
    AccountPages,
    ApiKeys,
    BearerTokens,
    EmailLogin,
    MemoryStore,
    PasswordCheck,
    PasswordReset,
    SignUp,
    Totp,
    Unavailable,
    User,
)
from starlette_authz.accounts.passwords import hashing
from starlette_authz.sql import SqlUsers
from starlette_authz.stores.sql.database import Database
from starlette_authz.web.account.factor_reset import reset_factors
from tests.support.accounts import text_of, token_in
from tests.support.apps import PASSWORD
from tests.support.totp import enrol, start

NEW = "a new long phrase"


@pytest.fixture(params=["ticket", "server"])
async def site(request, make_site, monkeypatch):
    """A worker where Ada has signed in. `other` is a second one."""
    monkeypatch.setattr(hashing, "PASSES", 1)
    monkeypatch.setattr(hashing, "MEMORY_KIB", 8)
    corp = PasswordCheck("corp", lambda name, password: User(name, name))
    settings = {
        "store": MemoryStore(),
        "sessions": request.param,
        "providers": [BearerTokens(), ApiKeys(), EmailLogin(), corp],
        "features": [SignUp(), PasswordReset(), Totp(), AccountPages()],
    }
    site = make_site(**settings)
    site.other, site.store, site.runtime = make_site(**settings), settings["store"], site.auth._impl
    site.ada = await site.add()
    await site.sign_in()
    return site


def once_before(owner, name, change):
    """Let another request make a change just before the next call of a method."""
    method = getattr(owner, name)

    async def crossed(*arguments, **named):
        setattr(owner, name, method)
        await asyncio.create_task(change(), context=contextvars.Context())
        return await method(*arguments, **named)

    setattr(owner, name, crossed)


def break_store(site, monkeypatch, *, after=0):
    """Have the store take only so many more writes."""
    left = iter(range(after))

    async def write(method, *arguments, **named):
        if next(left, None) is None:
            raise Unavailable("the store takes no writes")
        return await method(*arguments, **named)

    for name in ("publish", "create_session", "delete_user_sessions"):
        monkeypatch.setattr(site.store, name, partial(write, getattr(site.store, name)))


def sign_out_ada(site):
    return lambda: site.other.auth.logout_everywhere(site.ada.id)


async def link_for(site, path, email="ada@example.com"):
    assert (await site.client.post(path, json={"email": email})).status_code == 202
    return {"token": token_in(await site.mail())}


@pytest.mark.parametrize("path", ["/account/logins/end-others", "/account/password"])
async def test_a_login_that_would_go_on_does_not_undo_a_sign_out(site, path):
    once_before(site.store, "publish", sign_out_ada(site))
    assert (await site.client.post(path, json={"password": NEW})).status_code == 401
    assert await site.who() == ""
    assert (await site.sign_in()).json()["user"]["name"] == "ada"


async def test_a_login_that_ends_while_its_password_is_checked_changes_nothing(site):
    await enrol(site)
    once_before(site.runtime.authenticator, "check_own_password", sign_out_ada(site))
    response = await site.client.post("/account/recovery-codes", json={"current_password": PASSWORD})
    assert response.json()["error"] == "not_signed_in"


async def test_a_new_address_gets_no_link_from_a_login_that_has_just_ended(site):
    once_before(site.runtime.accounts.on_sign_out[-1].__self__.tokens, "issue", sign_out_ada(site))
    assert (await site.client.post("/account/email", json={"email": "eve@example.com"})).status_code == 401
    await site.aclose()
    assert site.outbox.messages == []


@pytest.mark.parametrize("moment", ["check_password", "prepare"])
async def test_an_ended_login_lends_its_second_factor_to_no_sign_in(site, moment):
    await enrol(site)
    owner = site.runtime.authenticator if moment == "check_password" else site.runtime.sessions.backend
    once_before(owner, moment, sign_out_ada(site))
    assert (await site.sign_in()).status_code == 401
    assert await site.who() == ""


async def test_a_factor_that_is_reset_after_its_code_was_checked_gives_no_token(site):
    phone, account = await enrol(site), await site.users.by_id(site.ada.id)
    backend = site.runtime.sessions.backend

    async def before_second_try():
        once_before(backend, "prepare", lambda: reset_factors(site.other.auth._impl, account))

    once_before(site.runtime.factors, "counted", before_second_try)
    fields = {"username": "ada", "password": PASSWORD, "otp": phone.next_code()}
    assert (await site.browser().post("/token", data=fields)).json()["error"] == "invalid_grant"


async def test_a_link_that_is_removed_during_its_sign_in_gives_no_login(site):
    await site.users.link(site.ada.id, "corp", "ada-at-corp")
    moment = "prepare" if site.runtime.server_backend is None else "issue"
    once_before(site.runtime.sessions.backend, moment, lambda: site.other.users.unlink("corp", "ada-at-corp"))
    browser = site.browser()
    assert (await site.sign_in("ada-at-corp", client=browser)).status_code == 401
    assert await site.who(browser) == ""


@pytest.mark.parametrize("kind", ["token", "key"])
async def test_a_login_that_has_yet_to_hear_of_a_new_password_makes_nothing_that_lasts(site, kind, tmp_path):
    async def make(request):
        user = request.user
        if "change" in request.query_params:
            await site.auth.set_password(user.id, PASSWORD)
        await (site.auth.issue_token(user) if kind == "token" else site.auth.create_api_key(user.id, "job"))
        return JSONResponse("made")

    site.app.router.routes.insert(0, Route("/make", make, methods=["POST"]))
    assert (await site.client.post("/make?change", json={})).json() == "made"
    await site.sign_in()
    keys = await site.auth.list_api_keys(site.ada.id)
    elsewhere = SqlUsers(f"sqlite:///{tmp_path}/site.db")
    await elsewhere.set_password(site.ada.id, NEW)
    await elsewhere.aclose()
    assert await site.who() == "ada"
    assert (await site.client.post("/make", headers={"accept": "application/json"})).status_code == 401
    assert await site.auth.list_api_keys(site.ada.id) == keys


async def test_a_token_may_push_out_the_login_that_asks_for_it(make_site):
    async def make(request):
        token = await site.auth.issue_token(request.user)
        await site.auth.create_api_key(request.user.id, "job")
        return JSONResponse(token)

    site = make_site(server_sessions=True, max_sessions=1, providers=[BearerTokens(), ApiKeys()])
    site.app.router.routes.insert(0, Route("/make", make, methods=["POST"]))
    ada = await site.add()
    await site.sign_in()
    response = await site.client.post("/make", json={})
    assert response.status_code == 200
    assert (await site.auth.user_for_token(response.json()), await site.who()) == (ada, "")


@pytest.mark.parametrize(
    ("ask", "finish", "status"),
    [("/password/forgot", "/password/reset", 204), ("/email-login", "/email-login/confirm", 200)],
)
async def test_a_link_outlasts_an_outage_of_the_store(site, monkeypatch, ask, finish, status):
    fields = {**await link_for(site, ask), "password": NEW}
    with monkeypatch.context() as patch:
        break_store(site, patch)
        assert (await site.client.post(finish, json=fields)).status_code == 503
    assert (await site.client.post(finish, json=fields)).status_code == status


async def test_a_reset_that_is_made_says_so_whatever_fails_afterwards(site, monkeypatch):
    fields = {**await link_for(site, "/password/forgot"), "password": NEW}
    break_store(site, monkeypatch, after=1 if site.runtime.server_backend is None else 2)
    assert (await site.browser().post("/password/reset", json=fields)).status_code == 204
    assert (await site.mail())["To"] == "ada@example.com"
    assert await site.who() == ""


async def test_the_old_address_hears_of_a_change_in_an_outage(site, monkeypatch):
    fields = await link_for(site, "/account/email", "eve@example.com")
    break_store(site, monkeypatch)
    assert (await site.browser().post("/account/email/confirm", json=fields)).status_code == 204
    assert (await site.mail())["To"] == "ada@example.com"


async def test_a_password_stays_in_an_outage_or_else_its_owner_hears_of_the_change(site, monkeypatch):
    before = await site.users.by_id(site.ada.id)
    for writes, stays in [(0, True), (1, False)]:
        with monkeypatch.context() as patch:
            break_store(site, patch, after=writes)
            assert (await site.client.post("/account/password", json={"password": NEW})).status_code == 503
        assert (await site.users.by_id(site.ada.id) == before) is stays
    assert "password" in text_of(await site.mail())


async def test_a_key_of_a_disabled_account_stops_while_the_store_is_down(site, monkeypatch):
    key = {"x-api-key": (await site.auth.create_api_key(site.ada.id, "job")).secret}
    assert (await site.client.get("/orders", headers=key)).status_code == 200
    break_store(site, monkeypatch)
    await site.users.disable(site.ada.id)
    assert (await site.client.get("/orders", headers=key)).status_code == 401


async def test_a_first_factor_ends_the_other_logins_though_the_database_fails_after_it(site, monkeypatch):
    other, phone, down = site.browser(), await start(site), False
    await site.sign_in(client=other)
    prepared, changing = Database._prepared, site.runtime.factors.table.changing

    @asynccontextmanager
    async def last_change(user_id):
        nonlocal down
        async with changing(user_id) as connection:
            yield connection
        down = True

    def unless_down(*arguments):
        if down:
            raise Unavailable("the database is down")
        return prepared(*arguments)

    with monkeypatch.context() as patch:
        patch.setattr(site.runtime.factors.table, "changing", last_change)
        patch.setattr(Database, "_prepared", unless_down)
        response = await site.client.post("/account/totp/confirm", json={"code": phone.code()})
    assert len(response.json()["recovery_codes"]) == 10
    assert await site.who(other) == ""


async def test_a_sign_up_that_cannot_sign_in_says_that_the_account_is_made(site, monkeypatch):
    fields = {**await link_for(site, "/signup", "bob@example.com"), "password": NEW}
    break_store(site, monkeypatch)
    response = await site.client.post("/signup/confirm", json=fields)
    assert (response.status_code, "has been made" in response.json()["detail"]) == (503, True)

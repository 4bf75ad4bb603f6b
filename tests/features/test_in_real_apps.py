"""The account features beside an app's own lifespan, mounts, engine and user table."""

import asyncio
from contextlib import asynccontextmanager

import httpx
import pytest
from sqlalchemy.ext.asyncio import create_async_engine
from starlette.applications import Starlette
from starlette.routing import Mount
from starlette.testclient import TestClient

from starlette_authz import ApiKeys, SignUp, Totp
from starlette_authz.sql import SqlUsers
from tests.support.accounts import PUBLIC_URL, link_in, token_in
from tests.support.apps import CHEAP_HASH, make_auth
from tests.support.totp import enrol

ADA = {"email": "ada@example.com"}


def test_mail_and_events_are_finished_before_the_app_closes_what_they_use():
    done = []

    async def note(what):
        await asyncio.sleep(0.05)
        done.append(type(what).__name__)

    @asynccontextmanager
    async def lifespan(app):
        yield
        done.append("closed")

    app, users = Starlette(lifespan=lifespan), SqlUsers("sqlite://")
    make_auth(users=users, mail=note, on_event=note, public_url=PUBLIC_URL, features=[SignUp()]).install(app)
    with TestClient(app) as client:
        assert client.post("/signup", json=ADA).status_code == 202
    assert done == ["Event", "EmailMessage", "closed"]


@pytest.mark.parametrize("path", ["", "/shop"])
async def test_a_public_url_without_the_path_of_the_mount_is_pointed_out(make_site, caplog, path):
    site = make_site(features=[SignUp()], public_url=PUBLIC_URL + path)
    outer = httpx.ASGITransport(Starlette(routes=[Mount("/shop", site.app)]))
    async with httpx.AsyncClient(transport=outer, base_url=PUBLIC_URL) as client:
        await client.post("/shop/signup", json=ADA)
        page = await client.get(link_in(await site.mail()))
    is_told = "served under '/shop'" in caplog.text
    assert (page.status_code, is_told) == ((200, False) if path else (404, True))


async def test_stores_that_share_an_engine_in_memory_lose_no_write():
    engine = create_async_engine("sqlite+aiosqlite://")
    first, second = SqlUsers(engine), SqlUsers(engine)
    names = [f"user{number}" for number in range(10)]
    made = [
        users.create(name, None, password_hash=CHEAP_HASH)
        for users, name in zip([first, second] * 5, names, strict=True)
    ]
    try:
        await asyncio.gather(*made)
        assert [each.user.name for each in await first.search()] == names
    finally:
        await engine.dispose()


@pytest.mark.parametrize("server_sessions", [False, True])
async def test_a_new_account_inherits_nothing_from_a_deleted_one_with_its_id(make_site, server_sessions):
    site = make_site(
        "sync", providers=[ApiKeys()], features=[SignUp(), Totp()], server_sessions=server_sessions
    )
    old = await site.add("eve", "eve@example.com")
    await site.sign_in("eve")
    await enrol(site)
    await site.mail()
    key = await site.auth.create_api_key(old.id, "left behind")
    site.users.accounts.clear()

    ada = site.browser()
    await ada.post("/signup", json=ADA)
    joined = await ada.post(
        "/signup/confirm", json={"token": token_in(await site.mail()), "password": "flags and lanterns"}
    )
    assert (joined.status_code, list(site.users.accounts)) == (200, [old.id])
    assert (await site.who(ada), await site.who()) == (ADA["email"], "")
    assert (await site.browser().get("/open/me", headers={"x-api-key": key.secret})).status_code == 401

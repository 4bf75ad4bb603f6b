"""A forgotten password, as JSON and as pages."""

import asyncio
import re

import pytest

from starlette_authz import AccountError, ApiKeys, ConfigError, MemoryStore, PasswordReset, Users
from starlette_authz.accounts.mailed import Resets
from starlette_authz.base.errors import Unavailable
from starlette_authz.mail.mailer import Mailer
from tests.support.accounts import PUBLIC_URL, link_in, text_of, token_in
from tests.support.apps import SECRET, Table, client_of

ADDRESS, NEW = "ada@example.com", "a much better password"


@pytest.fixture
def start(make_site):
    return lambda table="sql", **settings: make_site(table, **{"features": [PasswordReset()], **settings})


@pytest.fixture
async def site(start):
    site = start()
    site.ada = await site.add()
    return site


async def forgot(site, email=ADDRESS, client=None, **more):
    return await (client or site.client).post("/password/forgot", json={"email": email}, **more)


async def sent(site):
    """Return every mail so far, once none is waiting."""
    await site.auth._impl.services.find(Mailer).flush()
    return site.outbox.messages


async def new_token(site):
    assert (await forgot(site)).status_code == 202
    return token_in((await sent(site))[-1])


async def reset(site, token, password=NEW, **more):
    """Return 204, or the code of the refusal."""
    response = await site.client.post("/password/reset", json={"token": token, "password": password, **more})
    assert response.status_code in (204, 400, 422, 503)
    return response.json()["error"] if response.content else response.status_code


@pytest.mark.parametrize("server_sessions", [False, True])
async def test_a_reset_ends_every_login_and_signs_nobody_in(start, each_table, server_sessions):
    site = start(each_table, server_sessions=server_sessions)
    ada, other = await site.add(), site.browser()
    await site.sign_in()
    await site.sign_in(client=other)
    token = await new_token(site)
    assert await site.who(other) == "ada"
    assert await reset(site, token, roles=["admin"], email="eve@example.com") == 204
    assert (await site.who(), await site.who(other)) == ("", "")
    assert (await site.sign_in()).status_code == 401
    assert (await site.sign_in(password=NEW)).json()["user"] == {"id": ada.id, "name": "ada", "roles": []}
    assert await reset(site, token, "yet another password") == "invalid_token"
    notice = (await sent(site))[-1]
    assert (notice["To"], "was reset" in notice["Subject"], link_in(notice)) == (ADDRESS, True, None)
    steps = [(each.kind, each.user_id) for each in site.events if each.kind.startswith("password_reset")]
    assert steps == [("password_reset_requested", ada.id), ("password_reset", ada.id)]
    assert token not in repr(site.events)


async def test_on_postgres(start, postgres_url):
    site = start(database=postgres_url)
    await site.add()
    token = await new_token(site)
    assert await reset(site, "\0" + token) == "invalid_token"
    assert set(await asyncio.gather(reset(site, token), reset(site, token))) == {204, "invalid_token"}


async def test_the_pages_carry_next_to_another_browser_and_survive_a_scanner(start):
    site = start(prefix="/auth")
    await site.add("<ada>")
    login = (await site.client.get("/auth/login?next=/cart")).text
    assert '<a href="/auth/password/forgot?next=/cart">' in login
    assert ">Email or user name</label>" in login
    assert 'name="next" value="/cart"' in (await site.client.get("/auth/password/forgot?next=/cart")).text
    asked = await site.client.post("/auth/password/forgot", data={"email": ADDRESS, "next": "/cart?a=1&b=2"})
    assert "Check your email" in asked.text
    message, browser = await site.mail(), site.browser()
    assert "&lt;ada&gt;" in message.get_body(["html"]).get_content()
    assert (await browser.head(link_in(message))).status_code == 200
    page = await browser.get(link_in(message))
    assert page.headers["referrer-policy"] == "strict-origin"
    form = {"token": re.search('name="token" value="(.+?)"', page.text)[1], "password": "password1"}
    poor = await browser.post("/auth/password/reset", data=form)
    assert (poor.status_code, "too common" in poor.text, "password1" in poor.text) == (422, True, False)
    assert all("<bdi>&lt;ada&gt;</bdi>" in each.text and form["token"] in each.text for each in (page, poor))
    done = await browser.post("/auth/password/reset", data={**form, "password": NEW})
    assert 'href="/auth/login?next=/cart%3Fa%3D1%26b%3D2"' in done.text
    for dead in (link_in(message), "/auth/password/reset"):
        page = await browser.get(dead)
        assert (page.status_code, "<form" in page.text) == (400, False)
        assert 'href="/auth/password/forgot"' in page.text


async def test_the_answer_is_the_same_for_any_address_and_comes_before_the_search(start, monkeypatch):
    site, may_search = start("async"), asyncio.Event()
    await site.add()
    by_email = site.users.by_email

    async def held(address):
        await may_search.wait()
        return await by_email(address)

    monkeypatch.setattr(site.users, "by_email", held)
    known, unknown = await forgot(site, " Ada@Example.com "), await forgot(site, "nobody@example.com")
    assert (known.status_code, known.content, known.headers) == (202, unknown.content, unknown.headers)
    assert unknown.status_code == 202
    may_search.set()
    assert [each["To"] for each in await sent(site)] == [ADDRESS]


async def test_mail_goes_to_the_stored_address_alone_or_nowhere(start, monkeypatch):
    site = start("sync")
    await site.add(email="mike@example.com")
    # As a database with a loose collation would.
    monkeypatch.setattr(site.users, "by_email", lambda address: site.users.by_name("ada"))
    odd = [
        "mıke@example.com",
        "mike＠example.com",
        "mike@example.com,eve@example.com",
        "mike@example.com\nBcc: eve@example.com",
    ]
    for typed in [*odd, "mike@example.com"]:
        assert (await forgot(site, typed)).status_code in (202, 422)
    # Just one, or each spelling would have an allowance of its own.
    assert [each["To"] for each in await sent(site)] == ["mike@example.com"]


async def test_a_bad_address_is_named_and_stays_in_the_form(site):
    assert (await forgot(site, "ada")).json()["field"] == "email"
    page = await site.client.post("/password/forgot", data={"email": '"><ada'})
    assert page.status_code == 422
    assert re.search('value="&#34;&gt;&lt;ada"[^>]* aria-invalid="true"', page.text)


async def test_the_link_never_follows_the_host_header(site):
    await forgot(site, headers={"Host": "other.example"})
    assert link_in(await site.mail()).startswith(f"{PUBLIC_URL}/password/reset?token=")


async def test_a_front_end_gets_the_link(start):
    site = start(features=[PasswordReset(link="https://app.example/reset")], pages=False)
    await site.add()
    assert await reset(site, await new_token(site)) == 204
    assert link_in(site.outbox.messages[0]).startswith("https://app.example/reset?token=")


async def test_the_link_works_on_another_worker_with_a_new_key_and_only_once(site, start):
    token, other = await new_token(site), start(secret=SECRET.upper())
    outcomes = await asyncio.gather(reset(site, token, NEW), reset(other, token, NEW.upper()))
    assert set(outcomes) == {204, "invalid_token"}
    winner = (NEW, NEW.upper())[outcomes.index(204)]
    assert (await site.sign_in(password=winner)).status_code == 200


async def test_a_poor_password_leaves_the_link_good_for_its_hour(site):
    token = await new_token(site)
    for poor in ("short", "password1", ADDRESS.upper()):
        assert await reset(site, token, poor) == "bad_password"
    site.clock.advance(minutes=59)
    assert await reset(site, token) == 204


async def test_a_reset_takes_any_password_that_signing_in_does(site):
    assert await reset(site, await new_token(site), "with a \0 in it") == 204
    response = await site.client.post("/login", json={"username": "ada", "password": "with a \0 in it"})
    assert response.status_code == 200


CHANGES = {
    "an hour": lambda site: asyncio.to_thread(site.clock.advance, hours=1),
    "a newer link": new_token,
    "password": lambda site: site.users.set_password(site.ada.id, "something else"),
    "address": lambda site: site.users.set_email(site.ada.id, "new@example.com"),
    "disabled": lambda site: site.users.disable(site.ada.id),
    "deleted": lambda site: site.users.delete(site.ada.id),
}


@pytest.mark.parametrize("change", CHANGES)
async def test_a_link_is_refused_after(site, change):
    token = await new_token(site)
    await CHANGES[change](site)
    assert await reset(site, token) == "invalid_token"


@pytest.mark.parametrize("change", ["password", "address", "disabled", "deleted"])
async def test_a_change_while_the_password_is_being_hashed_wins(site, change, monkeypatch):
    token, accounts = await new_token(site), site.auth._impl.accounts
    hash_new_password = accounts.hash_new_password

    async def overtaken(*arguments):
        await CHANGES[change](site)
        return await hash_new_password(*arguments)

    monkeypatch.setattr(accounts, "hash_new_password", overtaken)
    assert await reset(site, token) == "invalid_token"
    assert (await site.sign_in(password=NEW)).status_code == 401


async def test_a_disabled_account_gets_no_mail(site):
    await site.users.disable(site.ada.id)
    assert (await forgot(site)).status_code == 202
    assert await sent(site) == []


async def test_an_account_of_a_provider_gets_a_note_and_no_password(start):
    site = start()
    ada = await site.add(password_hash=None)
    token = await new_token(site)
    await site.users.link(ada.id, "corp", "ADA")
    assert await reset(site, token) == "invalid_token"
    await forgot(site)
    note = (await sent(site))[-1]
    assert (link_in(note), "You sign in with corp" in text_of(note)) == (None, True)


async def test_mails_to_one_address_are_limited_and_the_last_link_works(site):
    for address in (ADDRESS, "nobody@example.com"):
        spellings = [address[:at].upper() + address[at:] for at in range(6)]
        asked = [await forgot(site, each, site.browser(f"192.0.2.{n}")) for n, each in enumerate(spellings)]
        assert [each.status_code for each in asked] == [202] * 5 + [429]
    assert await reset(site, token_in((await sent(site))[4])) == 204


async def test_a_reset_lifts_the_throttle_and_revokes_keys(start):
    site = start(providers=[ApiKeys()])
    ada = await site.add()
    await site.auth.create_api_key(ada.id, "script")
    assert [(await site.sign_in(password="wrong")).status_code for _ in range(11)][-1] == 429
    assert await reset(site, await new_token(site)) == 204
    assert (await site.sign_in(password=NEW)).status_code == 200
    assert await site.auth.list_api_keys(ada.id) == []


async def test_an_outage_before_the_change_leaves_the_link_good(start, monkeypatch):
    site = start("sync")
    await site.add()
    token = await new_token(site)

    def down(*arguments):
        raise Unavailable("the database is down")

    with monkeypatch.context() as patch:
        patch.setattr(site.users, "set_password_hash", down)
        assert await reset(site, token) == "unavailable"
    assert await reset(site, token) == 204


async def test_an_outage_after_the_change_leaves_no_key(start, monkeypatch):
    site = start(providers=[ApiKeys()], store=MemoryStore())
    ada = await site.add()
    await site.auth.create_api_key(ada.id, "script")
    token = await new_token(site)

    async def down(*arguments):
        raise Unavailable("the store is down")

    monkeypatch.setattr(site.auth._impl.accounts, "end_logins", down)
    assert await reset(site, token) == "unavailable"
    assert await site.auth.list_api_keys(ada.id) == []


async def test_a_test_client_without_the_lifespan_gets_its_mail(site):
    client = client_of(site.app)
    await asyncio.to_thread(client.post, "/password/forgot", json={"email": ADDRESS})
    assert await reset(site, token_in(await site.mail())) == 204


async def test_an_administrator_sends_a_reset_or_hears_why_not(site):
    resets = site.auth._impl.services.find(Resets)
    await resets.send_reset(site.ada.id)
    assert await reset(site, token_in(await site.mail())) == 204
    bare, linked = await site.add("bob", None), await site.add("cy", "cy@example.com", None)
    await site.users.link(linked.id, "corp", "CY")
    await site.users.disable(site.ada.id)
    problems = {"0": "No account", bare.id: "no email address", linked.id: "corp", site.ada.id: "disabled"}
    for user_id, problem in problems.items():
        with pytest.raises(AccountError, match=problem):
            await resets.send_reset(user_id)


@pytest.mark.parametrize(
    ("settings", "fix"),
    [
        ({"mail": None}, r"Auth\(mail="),
        ({"public_url": None}, r"Auth\(public_url="),
        ({"pages": False}, r"PasswordReset\(link="),
        ({"credentials": None}, r"Auth\(credentials="),
        ({"users": Table()}, "by_email"),
        ({"users": Users()}, "SqlUsers"),
        ({"users": None}, "SqlUsers"),
    ],
)
async def test_what_is_lacking_is_named(start, settings, fix):
    with pytest.raises(ConfigError, match=f"PasswordReset.*{fix}"):
        start("sync", **settings)

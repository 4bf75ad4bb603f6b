"""Adding and removing an authenticator app."""

import asyncio
import re
import sqlite3
from contextlib import closing
from urllib.parse import parse_qs, unquote, urlsplit

import pytest

from starlette_authz import AccountPages, ConfigError, PasswordReset, Totp
from starlette_authz.testing import login_as
from tests.support.accounts import token_in
from tests.support.apps import PASSWORD, make_auth
from tests.support.totp import Phone, enrol, passes, start

HTML = {"accept": "text/html"}


async def confirm(client, code, **more):
    return await client.post("/account/totp/confirm", json={"code": code, **more})


@pytest.mark.parametrize(
    ("sql_url", "table", "server_sessions"),
    [("sqlite", "sync", True), ("postgresql", "sql", False)],
    indirect=["sql_url"],
)
async def test_set_up_use_and_remove(make_site, sql_url, table, server_sessions):
    site = make_site(table, database=sql_url, features=[Totp()], server_sessions=server_sessions)
    ada, other = await site.add(), site.browser()
    await site.sign_in(client=other)
    await site.sign_in()

    phone = await enrol(site)
    assert len(set(phone.recovery_codes)) == 10
    assert (await site.who(), await site.who(other)) == ("ada", "")
    assert "was added" in (await site.mail())["Subject"]
    assert await passes(site, phone.next_code())
    assert await passes(site, phone.recovery_codes[0])
    assert (await site.client.get("/account/totp/status")).json()["recovery_codes_left"] == 9
    assert (await site.client.post("/account/totp", json={})).json()["error"] == "totp_exists"

    assert (await site.client.post("/account/totp/remove", json={})).status_code == 204
    status = (await site.client.get("/account/totp/status")).json()
    assert status == {"added_at": None, "recovery_codes_left": 0}
    assert (await site.sign_in(client=other)).status_code == 200
    assert (await site.client.post("/account/totp/remove", json={})).json()["methods"] == []
    await asyncio.to_thread(login_as, site.client, site.auth, ada, mfa=True)
    assert (await site.client.post("/account/totp/remove", json={})).status_code == 404
    assert (await site.client.post("/account/recovery-codes", json={})).status_code == 409
    assert {"totp_started", "factor_added", "recovery_code_used", "factor_removed"} <= {
        event.kind for event in site.events
    }


async def test_a_set_up_that_is_abandoned_changes_nothing(site):
    phone = await start(site)
    assert (await confirm(site.client, phone.wrong_code())).json()["field"] == "code"
    assert (await site.sign_in(client=site.browser())).status_code == 200
    site.clock.advance(minutes=25)
    await site.who()
    site.clock.advance(minutes=25)
    await site.sign_in()
    site.clock.advance(minutes=11)
    assert (await confirm(site.client, phone.code())).json()["error"] == "totp_not_started"


async def test_a_mistyped_code_shows_the_same_qr_code_and_keeps_the_target(site):
    def image(page):
        return re.search(r'src="(data:image/svg[^"]+)"', page.text)[1]

    assert "Set up an app" in (await site.client.get("/account/totp?next=/admin", headers=HTML)).text
    first = await site.client.post("/account/totp", data={"next": "/admin"})
    phone = Phone(re.search("secret=([A-Z2-7]+)", first.text)[1], site.clock)
    again = await site.client.post(
        "/account/totp/confirm", data={"code": phone.wrong_code(), "next": "/admin"}
    )
    reloaded = await site.client.post("/account/totp", data={"next": "/admin"})
    assert again.status_code == 422
    assert image(first) == image(again) == image(reloaded)
    assert "#fff" in unquote(image(first))
    done = await site.client.post("/account/totp/confirm", data={"code": phone.code(), "next": "/admin"})
    assert 'href="/admin"' in done.text
    assert all("no-store" in page.headers["cache-control"] for page in (first, done))


async def test_no_login_is_shown_the_secret_of_another(site):
    intruder = site.browser()
    await site.sign_in(client=intruder)
    planted, own = await start(site, intruder), await start(site)
    assert planted.secret != own.secret
    assert own.secret not in (await intruder.post("/account/totp/confirm", data={"code": "x"})).text
    assert own.secret not in (await intruder.get("/account/totp/confirm", headers=HTML)).text


async def test_an_old_login_gives_its_password_once(site):
    site.clock.advance(minutes=11)
    assert (await site.client.post("/account/totp", json={})).json()["error"] == "sign_in_again"
    started = await site.client.post("/account/totp", json={"current_password": PASSWORD})
    assert (await confirm(site.client, Phone(started.json()["secret"], site.clock).code())).status_code == 200
    for path in ("/account/totp/remove", "/account/recovery-codes"):
        assert (await site.client.post(path, json={})).json()["error"] == "sign_in_again"


async def test_a_slow_set_up_asks_for_the_password(site):
    phone = await start(site)
    site.clock.advance(minutes=11)
    page = await site.client.post("/account/totp/confirm", data={"code": phone.code()})
    assert (page.status_code, phone.secret in page.text, "current_password" in page.text) == (401, True, True)
    assert (await confirm(site.client, phone.code(), current_password=PASSWORD)).status_code == 200


async def test_a_double_click_gives_one_set_of_recovery_codes(site):
    phone = await start(site)
    answers = await asyncio.gather(*(confirm(site.client, phone.code()) for _ in range(3)))
    (won,) = [each for each in answers if each.status_code == 200]
    assert await passes(site, won.json()["recovery_codes"][0])


@pytest.mark.parametrize("path", ["totp", "totp/confirm", "totp/remove", "recovery-codes"])
async def test_a_login_with_one_factor_changes_no_factor(site, phone, path):
    client = site.browser()
    await asyncio.to_thread(login_as, client, site.auth, site.ada)
    fields = {"current_password": PASSWORD, "code": phone.next_code()}
    refused = await client.post(f"/account/{path}", json=fields)
    assert (refused.status_code, refused.json()["error"]) == (401, "second_factor_required")
    assert refused.json()["methods"] == ["totp", "recovery_code"]
    assert 'href="/second-factor?next=' in (await client.post(f"/account/{path}", data=fields)).text


async def test_a_reset_by_mail_keeps_the_factor(make_site, site, phone):
    other = make_site(features=[Totp(), PasswordReset()])
    await other.client.post("/password/forgot", json={"email": "ada@example.com"})
    fields = {"token": token_in(await other.mail()), "password": "a new long password"}
    assert (await other.client.post("/password/reset", json=fields)).status_code == 204
    assert (await other.sign_in(password=fields["password"])).json()["error"] == "second_factor_required"


async def test_the_account_page_shows_the_factor(make_site):
    site = make_site(features=[Totp(), AccountPages()], prefix="/auth")
    await site.add()
    await site.client.post("/auth/login", json={"username": "ada", "password": PASSWORD})
    page = (await site.client.get("/auth/account", headers=HTML)).text
    assert 'action="/auth/account/totp"' in page
    assert "Recovery codes" not in page
    phone = Phone((await site.client.post("/auth/account/totp")).json()["secret"], site.clock)
    await site.client.post("/auth/account/totp/confirm", json={"code": phone.code()})
    page = (await site.client.get("/auth/account", headers=HTML)).text
    assert "Remove the app" in page
    assert "<strong>10</strong> left" in page


@pytest.mark.parametrize(
    ("issuer", "name", "label"),
    [
        (None, "ada", "shop.example:ada"),
        ("R&D / Shop", "a:b?c#<d>", "R&D / Shop:a b?c#<d>"),
        pytest.param("🛒" * 64, "😀" * 100, "🛒" * 64 + ":" + "😀" * 64, id="longest"),
    ],
)
async def test_the_label_is_one_that_apps_can_read(make_site, issuer, name, label):
    site = make_site("async", features=[Totp(issuer)], mail=None)
    await site.add(name)
    await site.sign_in(name)
    answer = (await site.client.post("/account/totp", json={})).json()
    uri = urlsplit(answer["uri"])
    assert (uri.scheme, uri.netloc, unquote(uri.path)) == ("otpauth", "totp", f"/{label}")
    assert parse_qs(uri.query) == {"secret": [answer["secret"]], "issuer": [label.partition(":")[0]]}
    assert (await site.client.get("/account/totp/confirm", headers=HTML)).text.count("<img") == 1


async def test_the_tables_and_events_hold_no_secret_or_code(site, phone, tmp_path):
    with closing(sqlite3.connect(tmp_path / "site.db")) as database:
        stored = "\n".join([*database.iterdump(), repr(site.events)])
    assert "authz_factor_totp" in stored
    for secret in (phone.secret, *phone.recovery_codes):
        assert secret not in stored
        assert secret.replace("-", "") not in stored


@pytest.mark.parametrize("issuer", ["", " ", "a:b", "x" * 65, "a\nb", 7])
def test_a_bad_issuer_is_refused(issuer):
    with pytest.raises(ConfigError, match=r"Totp\(issuer=\)"):
        Totp(issuer)


@pytest.mark.parametrize(("settings", "fix"), [({}, "SqlCredentials"), ({"users": None}, "SqlUsers")])
def test_what_is_missing_is_named(settings, fix):
    with pytest.raises(ConfigError, match=fix):
        make_auth(features=[Totp()], **settings)

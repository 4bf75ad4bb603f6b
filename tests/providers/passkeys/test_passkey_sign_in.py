"""Signing in with a passkey, alone and as a second factor."""

import asyncio
import base64
import json
import random
import re
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from starlette_authz import ConfigError, Passkeys, PasswordCheck
from starlette_authz.testing import login_as
from tests.support.accounts import Directory
from tests.support.apps import PASSWORD, make_auth
from tests.support.passkeys import PRESENT, VERIFIED, Device, encode

LOGIN, SECOND = "/passkeys/login", "/passkeys/second-factor"


def failures(site):
    return [event.details["reason"] for event in site.events if event.kind == "login_failed"]


async def methods(site, client):
    cookie = client.cookies[site.auth._impl.cookie.settings.name]
    opened = await site.auth._impl.sessions.backend.open(cookie.encode(), "cookie")
    return opened.login.has_two_factors and opened.login.methods


async def bob_with_a_passkey(site):
    device, client = Device(), site.browser()
    await site.add("bob", "bob@example.com")
    await site.sign_in("bob", client=client)
    assert (await device.add(client)).status_code == 200
    return device


@pytest.mark.parametrize(("table", "server_sessions"), [("sql", False), ("sync", True)])
async def test_a_passkey_alone_is_a_login_with_two_factors(enrol, table, server_sessions):
    site = await enrol(table, server_sessions=server_sessions)
    client = site.browser()
    answer = await client.post(LOGIN, json={**await site.device.answer(client, LOGIN), "remember": True})
    assert answer.json() == {"user": {"id": site.ada.id, "name": "ada", "roles": []}}
    assert "max-age" in answer.headers["set-cookie"].lower()
    assert await methods(site, client) == ("passkey",)


async def test_one_assertion_is_one_login_on_two_workers(enrol, make_site):
    site = await enrol(counts=False)
    workers = [site, make_site(providers=[Passkeys()])]
    body = await site.device.answer(site.browser(), LOGIN)
    answers = await asyncio.gather(*(each.browser().post(LOGIN, json=body) for each in workers * 3))
    assert sorted(each.status_code for each in answers) == [200, 400, 400, 400, 400, 400]
    assert (await site.device.sign_in(workers[1].browser())).status_code == 200


@pytest.mark.parametrize(("seconds", "status"), [(299, 200), (300, 400)])
async def test_a_challenge_lasts_five_minutes(site, seconds, status):
    body = await site.device.answer(site.client, LOGIN)
    site.clock.advance(seconds=seconds)
    assert (await site.browser().post(LOGIN, json=body)).status_code == status


async def test_what_a_browser_or_device_did_wrong_is_refused(site):
    cases = [
        ({"flags": PRESENT}, "invalid_passkey"),
        ({"flags": VERIFIED}, "invalid_passkey"),
        ({"type": "webauthn.create"}, "invalid_passkey"),
        ({"crossOrigin": True}, "wrong_origin"),
        ({"origin": "http://shop.example"}, "wrong_origin"),
        ({"origin": "https://blog.shop.example"}, "wrong_origin"),
        ({"challenge": encode(b"of its own choice")}, "stale_challenge"),
    ]
    client = site.browser()
    for changes, reason in cases:
        answer = await site.device.sign_in(client, **changes)
        assert (answer.status_code, answer.json()["error"]) == (400, "invalid_passkey")
        assert failures(site)[-1] == reason
    assert not client.cookies


async def test_the_handle_and_the_key_must_be_the_passkeys_own(site):
    bobs, device, client = await bob_with_a_passkey(site), site.device, site.browser()
    for part, wrong in [("handle", bobs.handle), ("handle", None), ("key", bobs.key), ("raw_id", b"unknown")]:
        right = getattr(device, part)
        setattr(device, part, wrong)
        assert (await device.sign_in(client)).status_code == 400
        setattr(device, part, right)
    assert not client.cookies
    assert (await device.sign_in(client)).json()["user"]["name"] == "ada"


async def test_a_disabled_or_deleted_account_is_not_admitted(site):
    await site.users.disable(site.ada.id)
    assert (await site.device.sign_in(site.browser())).status_code == 400
    await site.auth._impl.accounts.delete(site.ada.id)
    assert (await site.device.sign_in(site.browser())).status_code == 400
    assert failures(site) == ["disabled", "unknown_passkey"]


@pytest.mark.parametrize(("count", "status"), [(0, 400), (4, 400), (5, 400), (6, 200), (2**32 - 1, 200)])
async def test_a_counter_that_has_not_risen_betrays_a_copy(site, count, status):
    site.device.counts, site.device.count = False, 5
    await site.device.sign_in(site.browser())
    site.device.count = count
    assert (await site.device.sign_in(site.browser())).status_code == status
    told = [(each.user_id, each.details["reason"]) for each in site.events if each.kind == "login_failed"]
    assert told == ([(site.ada.id, "sign_count")] if status == 400 else [])


async def test_the_origin_comes_from_configuration(enrol):
    site = await enrol(public_url="https://SHOP.example:443/")
    client = site.browser()
    client.base_url = "http://10.0.0.7:443"
    assert (await site.device.sign_in(client)).status_code == 200


async def test_a_trusted_front_end_within_the_rp_id_may_ask(make_site):
    trusted = ["https://app.shop.example", "https://partner.example"]
    site = make_site(
        providers=[Passkeys("shop.example")], public_url="https://api.shop.example", trusted_origins=trusted
    )
    await site.add()
    await site.sign_in()
    await (device := Device(origin="https://api.shop.example")).add(site.client)
    origins = [*trusted, "https://blog.shop.example"]
    assert [(await device.sign_in(site.browser(), origin=each)).status_code for each in origins] == [
        200,
        400,
        400,
    ]


async def test_pages_challenges_and_refusals_store_nothing(site, tmp_path):
    def dump():
        with closing(sqlite3.connect(tmp_path / "site.db")) as connection:
            return list(connection.iterdump())

    client, before = site.browser(), dump()
    await client.get("/login")
    challenges = {(await client.post(f"{LOGIN}/options")).json()["challenge"] for _ in range(50)}
    await Device().sign_in(client)
    assert (len(challenges), dump(), dict(client.cookies)) == (50, before, {})


def garbled(credential):
    """Yield the credential with each part missing, of another type, cut short, or overwritten."""
    chance = random.Random(7)
    for parent, name in [(None, key) for key in credential] + [
        ("response", key) for key in credential["response"]
    ]:
        right = (credential[parent] if parent else credential)[name]
        values = [
            None,
            7,
            {},
            [[]],
            "",
            "A",
            "é\0",
            encode(b"[]"),
            encode(b"[" * 5000),
            encode(b"\x81" * 5000),
        ]
        if isinstance(right, str) and parent:
            data = base64.urlsafe_b64decode(right + "==")
            values += [encode(data[: chance.randrange(len(data))]) for _ in range(4)]
            values += [encode(data[:20] + chance.randbytes(len(data) - 20))]
        for value in values if name != "transports" else []:
            yield {
                **credential,
                **({parent: {**credential[parent], name: value}} if parent else {name: value}),
            }


@pytest.mark.parametrize("path", [LOGIN, "/account/passkeys/add"])
async def test_garbled_fields_are_refused_and_spend_nothing(site, path):
    body = await (site.device if path == LOGIN else Device()).answer(site.client, path)
    for credential in [None, "text", [], {}, *garbled(body["credential"])]:
        answer = await site.client.post(path, json={"credential": credential})
        assert answer.status_code in (400, 422), credential
    assert (await site.client.post(path, json=body)).status_code == 200


async def test_client_data_of_the_wrong_types_is_refused(site):
    for name in ("origin", "challenge", "type"):
        for value in (None, 7, [], {}, "https://[", "\ud800"):
            assert (await site.device.sign_in(site.client, **{name: value})).status_code == 400


async def test_a_form_is_led_on_or_shown_the_login_page(site):
    client = site.browser()
    form = {
        "credential": json.dumps((await site.device.answer(client, LOGIN))["credential"]),
        "next": "/desk",
    }
    assert (await client.post(LOGIN, data=form)).headers["location"] == "/desk"
    again = await site.browser().post(LOGIN, data=form)
    assert again.status_code == 400
    assert "was sent twice" in again.text
    assert 'name="next" value="/desk"' in again.text


async def test_a_password_is_followed_by_the_accounts_own_passkey(site):
    bobs, client = await bob_with_a_passkey(site), site.browser()
    assert (await client.post(f"{SECOND}/options")).status_code == 401
    halfway = await client.post("/login", json={"username": "ada", "password": PASSWORD, "remember": True})
    assert (halfway.status_code, halfway.json()["methods"]) == (401, ["passkey", "recovery_code"])
    options = (await client.post(f"{SECOND}/options")).json()
    assert options["allowCredentials"] == [
        {"id": site.device.id, "type": "public-key", "transports": ["internal"]}
    ]
    assert (await bobs.sign_in(client, SECOND)).status_code == 400
    assert (await site.device.sign_in(client, SECOND, flags=PRESENT)).status_code == 400
    assert (await client.post(SECOND, json=await site.device.answer(client, LOGIN))).status_code == 400
    assert await site.who(client) == ""
    site.device.handle = None
    finished = await site.device.sign_in(client, SECOND)
    assert "max-age" in finished.headers["set-cookie"].lower()
    assert await methods(site, client) == ("password", "passkey")


async def test_a_login_with_one_factor_steps_up(site):
    login_as(client := site.browser(), site.auth, site.ada)
    assert not await methods(site, client)
    assert (await site.device.sign_in(client, SECOND)).status_code == 200
    assert await methods(site, client) == ("test", "passkey")


async def test_an_account_that_only_a_provider_admits_needs_that_provider_first(make_site):
    directory, device = Directory({"eve": PASSWORD}, create_accounts=True), Device()
    site = make_site(providers=[Passkeys(), directory])
    await site.sign_in("eve")
    await device.add(site.client)
    await site.sign_in("eve", client=(client := site.browser()))
    assert (await device.sign_in(client, SECOND)).json()["user"]["roles"] == ["staff"]

    directory.table.clear()
    await site.sign_in("eve", client=(client := site.browser()))
    alone = await device.sign_in(client)
    assert (alone.status_code, alone.json()["error"]) == (403, "provider_required")
    assert (await client.post(SECOND, json=await device.answer(site.client, SECOND))).is_client_error
    assert await site.who(client) == ""


async def test_the_frozen_sample_still_signs_in(make_site, tmp_path):
    text = (Path(__file__).parents[2] / "samples/sql_passkeys_1.sql").read_text()
    with closing(sqlite3.connect(tmp_path / "site.db")) as database:
        database.executescript(text)
    site = make_site("sync", providers=[Passkeys()])
    await site.add()
    spent, unspent = (json.loads(line.removeprefix("--")) for line in text.splitlines()[1:3])
    assert (await site.client.post(LOGIN, json=spent)).status_code == 400
    assert (await site.client.post(LOGIN, json=unspent)).status_code == 200
    assert [each["name"] for each in (await site.client.get("/account/passkeys")).json()["passkeys"]] == [
        "phone"
    ]


async def test_both_versions_of_the_login_page_offer_passkeys(make_site, tmp_path):
    (tmp_path / "own").mkdir()
    (tmp_path / "own/login.html").write_text('{% extends "original/login.html" %}')
    sites = [
        make_site(providers=[Passkeys()], prefix="/id", templates=each) for each in (None, tmp_path / "own")
    ]
    plain, templated = [await each.client.get("/id/login?next=/desk") for each in sites]
    assert re.sub(r"\s", "", plain.text) == re.sub(r'\s|class=""', "", templated.text)
    assert 'autocomplete="username webauthn"' in plain.text
    assert plain.headers["content-security-policy"].endswith("; script-src 'self'; connect-src 'self'")
    script = await sites[0].client.get(re.search('<script type="module" src="(.*?)"', plain.text)[1])
    assert script.headers["content-type"].startswith("text/javascript")
    without = await make_site().client.get("/login")
    assert "script" not in without.text + without.headers["content-security-policy"]


@pytest.mark.parametrize(
    ("public_url", "rp_id", "message"),
    [
        (None, None, r"Pass Auth\(public_url="),
        ("http://127.0.0.1:8000", None, "IP address.*'http://localhost:8000'"),
        ("https://[::1]", None, "IP address"),
        ("https://2130706433", None, "IP address"),
        ("http://shop.example", None, "need https"),
        ("https://shop.example", "https://shop.example", "no scheme or port"),
        ("https://shop.example", "op.example", "must be 'shop.example'"),
        ("https://shop.example", "example", "must be 'shop.example'"),
        ("https://shop.example", "", "must be 'shop.example'"),
        ("https://shop.example", 7, "must be a domain"),
        ("https://shop.example", None, "SqlCredentials"),
    ],
)
def test_a_set_up_in_which_no_passkey_would_work_stops_start_up(public_url, rp_id, message):
    with pytest.raises(ConfigError, match=message):
        make_auth(providers=[Passkeys(rp_id)], public_url=public_url)


def test_no_other_provider_may_be_called_passkey(make_site):
    with pytest.raises(ConfigError, match="Rename the other provider"):
        make_site(providers=[Passkeys(), PasswordCheck("passkey", lambda name, password: None)])

import asyncio
import sqlite3
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import pytest
from starlette.applications import Starlette
from starlette.middleware import Middleware
from starlette.routing import Mount
from starlette.testclient import TestClient

from starlette_authz import (
    AccountError,
    AccountPages,
    AuthMiddleware,
    ConfigError,
    Rules,
    SignUp,
    Unavailable,
    Users,
    allow,
    only,
)
from starlette_authz.accounts import mail_limits
from starlette_authz.accounts.passwords.strength import check_new_password
from starlette_authz.features.sign_up import service
from starlette_authz.mail import queue
from starlette_authz.sql import SqlCredentials
from starlette_authz.web.links import need_tokens
from tests.support.accounts import (
    ELSEWHERE,
    PUBLIC_URL,
    OwnTable,
    Site,
    link_in,
    quick_hash,
    text_of,
    token_in,
)
from tests.support.apps import PASSWORD, make_auth

SAMPLE = Path(__file__).parents[1] / "samples" / "sql_one_time_tokens_1.sql"
ADA = "ada@x.example"


class Shop(Site):
    async def ask(self, email=ADA, client=None, **fields):
        return await (client or self.client).post("/signup", json={"email": email, **fields})

    async def token(self, email=ADA):
        assert (await self.ask(email)).status_code == 202
        return token_in(await self.mail())

    async def invite(self, email=ADA, roles=()):
        await self.auth.invite(email, roles)
        return token_in(await self.mail())

    async def confirm(self, token, **fields):
        return await self.client.post(
            "/signup/confirm", json={"token": token, "password": PASSWORD, **fields}
        )

    async def account(self, email=ADA):
        return await self.auth._impl.accounts.by_email(email)


@pytest.fixture
async def shop(tmp_path, clock, monkeypatch):
    async def hash_quickly(password):
        await asyncio.sleep(0)
        return quick_hash(password)

    monkeypatch.setattr(service, "hash_off_loop", hash_quickly)
    sites = []

    def start(feature=None, table="sql", url=f"sqlite:///{tmp_path}/app.db", **settings):
        sites.append(Shop(url, table, clock=clock, features=[feature or SignUp()], **settings))
        return sites[-1]

    yield start
    for site in sites:
        await site.aclose()


def refusal(response):
    return response.status_code, response.json()["error"], response.json().get("field")


INVALID = (400, "invalid_token", None)


@pytest.mark.parametrize(("table", "server_sessions"), [("sql", False), ("sync", True), ("async", False)])
async def test_the_link_makes_the_account_and_signs_in(shop, table, server_sessions, monkeypatch):
    monkeypatch.undo()
    site = shop(SignUp(roles="member", fields=["full_name"]), table, server_sessions=server_sessions)
    token = await site.token(" Ada@X.example ")
    assert (await site.account(), await site.who()) == (None, "")
    answer = await site.confirm(token, full_name=" Ada L ", roles=["admin"], id="7", email="b@x.example")
    user = (await site.account()).user
    assert answer.json() == {"user": {"id": user.id, "name": ADA, "roles": ["member"]}}
    assert (user.id != "7", user.data, await site.who()) == (True, {"full_name": "Ada L"}, ADA)
    assert [each.kind for each in site.events] == [
        "sign_up_requested",
        "account_changed",
        "signed_up",
        "login",
    ]
    assert token not in repr(site.events)
    assert refusal(await site.confirm(token, full_name="A")) == INVALID
    assert (await site.sign_in(ADA, client=site.browser())).status_code == 200


async def test_a_link_survives_a_scanner_and_works_in_another_browser_on_a_worker_with_a_new_key(shop):
    one, other = shop(), shop(secret="a rotated secret, with none of the old one left")
    target = "/orders?q=a%26b&page=2"
    form = await one.client.get("/signup", params={"next": target})
    assert 'value="/orders?q=a%26b&amp;page=2"' in form.text
    sent = await one.client.post(
        "/signup", data={"email": ADA, "next": target}, headers={"host": "other.example"}
    )
    assert "Check your email" in sent.text
    message = await one.mail()
    assert (message["To"], link_in(message).partition("=")[0]) == (ADA, f"{PUBLIC_URL}/signup/confirm?token")
    for method in ("HEAD", "GET"):
        page = await other.client.request(method, link_in(message))
        assert (page.status_code, page.headers["referrer-policy"]) == (200, "strict-origin")
    done = await other.client.post("/signup/confirm", data={"token": token_in(message), "password": PASSWORD})
    assert (done.status_code, done.headers["location"], await other.who()) == (303, target, ADA)
    spent = await other.client.get(link_in(message))
    assert (spent.status_code, "<form" in spent.text, "no longer valid" in spent.text) == (400, False, True)


async def test_next_cannot_lead_off_the_site(shop):
    site = shop()
    await site.ask(next="https://other.example/")
    form = {"token": token_in(await site.mail()), "password": PASSWORD}
    assert (await site.client.post("/signup/confirm", data=form)).headers["location"] == "/"


async def test_sign_ups_at_once_make_one_account(shop, sql_url):
    one, other = shop(url=sql_url), shop(url=sql_url)
    tokens = await asyncio.gather(one.token("Ada@x.example"), other.token("ada@x.example"))
    answers = await asyncio.gather(*(site.confirm(token) for site in (one, other) for token in tokens))
    assert sorted(each.status_code for each in answers) == [200, 400, 400, 400]
    assert [each.user.name for each in await one.users.search()] == [ADA]


@pytest.mark.parametrize("holder", [("ada", ADA), (ADA, None)], ids=["by-address", "by-name"])
async def test_a_taken_address_gets_the_same_answer_and_its_owner_a_note(shop, holder):
    site = shop()
    early = await site.token()
    await site.add(*holder)
    taken, free = await site.ask(), await site.ask("bob@x.example")
    assert (taken.status_code, taken.content, taken.headers) == (202, free.content, free.headers)
    note = next(each for each in [await site.mail(), await site.mail()] if each["To"] == ADA)
    assert (link_in(note), f"{PUBLIC_URL}/login" in text_of(note)) == (None, True)
    assert refusal(await site.confirm(early)) == INVALID
    with pytest.raises(AccountError, match="has an account"):
        await site.auth.invite(ADA)


async def test_the_note_goes_to_the_address_that_was_given_and_not_to_a_namesake(shop):
    site = shop()
    await site.add("ada@straße.example", "ada@straße.example")
    await site.ask("ada@strasse.example")
    assert (await site.mail())["To"] == "ada@strasse.example"


async def test_the_answer_does_not_wait_for_the_search(shop):
    site, may_answer = shop(table="async"), asyncio.Event()

    async def by_email(address):
        await may_answer.wait()

    site.users.by_email = by_email
    assert (await asyncio.wait_for(site.ask(), 5)).status_code == 202
    may_answer.set()
    assert link_in(await site.mail())


async def test_asking_again_works_after_the_mail_server_was_down(shop, caplog):
    async def down(message):
        tried.set()
        raise ConnectionRefusedError

    tried = asyncio.Event()
    broken, site = shop(mail=down), shop()
    assert (await broken.ask()).status_code == 202
    await asyncio.wait_for(tried.wait(), 5)
    assert (await site.confirm(await site.token())).status_code == 200
    await broken.aclose()
    assert "ConnectionRefusedError" in caplog.text


@pytest.mark.parametrize(
    "email", ["", "ada", "ada\uff20x.example", "a@x.example,b@x.example", "a@x.example\nBcc: b@x.example", 7]
)
async def test_a_bad_address_is_named_and_gets_no_mail(shop, email):
    site = shop()
    assert refusal(await site.ask(email))[::2] == (422, "email")
    with pytest.raises(AccountError):
        await site.auth.invite(email)
    await site.aclose()
    assert site.outbox.messages == []


async def test_a_wrong_field_is_named_and_spends_nothing(shop):
    rules = Rules([only("/admin/**", users="root"), allow("/**")])
    site = shop(SignUp(usernames=True, fields="team"), rules=rules)
    await site.add("bob", "bob@x.example")
    token, good = await site.token(), {"username": "lovelace", "team": "<b>"}
    wrong = {
        "password": ["short", "password1", ADA, "Lovelace", None],
        "username": [
            "BOB",
            "Root",
            "a@b",
            "a\uff20b",
            "a:b",
            "a\\b",
            " ",
            "a\nb",
            "a\u2028b",
            "\u202etoor",
            "a" * 65,
            None,
        ],
        "team": [" ", "a\nb", "a" * 201, ["a"], None],
    }
    for field, values in wrong.items():
        for value in values:
            assert refusal(await site.confirm(token, **{**good, field: value}))[::2] == (422, field), value
    page = await site.client.post("/signup/confirm", data={"token": token, "password": "password1", **good})
    assert (page.status_code, "password1" in page.text) == (422, False)
    assert all(f'value="{kept}"' in page.text for kept in (token, "lovelace", "&lt;b&gt;"))
    assert (await site.confirm(token, **good)).json()["user"]["name"] == "lovelace"


async def test_a_name_that_is_taken_at_the_last_moment_leaves_the_link_good(shop, monkeypatch):
    async def lose_the_race(*arguments):
        monkeypatch.setattr(service, "check_new_password", check_new_password)
        await site.add("ada", "other@x.example")

    site = shop(SignUp(usernames=True))
    token = await site.token()
    monkeypatch.setattr(service, "check_new_password", lose_the_race)
    assert refusal(await site.confirm(token, username="ada")) == (422, "name_taken", "username")
    assert (await site.confirm(token, username="ada2")).status_code == 200


async def test_answers_that_would_not_fit_in_a_login_make_no_account(shop):
    names = [f"field{n}" for n in range(20)]
    site = shop(SignUp(fields=names))
    long = {
        name: "".join(chr(0x4E00 + (n * 200 + i) * 5) for i in range(200)) for n, name in enumerate(names)
    }
    assert refusal(await site.confirm(await site.token(), **long))[::2] == (422, "field0")
    assert await site.account() is None


async def test_an_own_table_may_keep_a_new_account_disabled(shop):
    site = shop(table="async")
    by_id = site.users.by_id

    async def disabled(user_id):
        return replace(await by_id(user_id), disabled=True)

    site.users.by_id = disabled
    assert refusal(await site.confirm(await site.token())) == (403, "sign_in_failed", None)
    assert await site.who() == ""


async def test_links_last_an_hour_and_invitations_a_week(shop, clock):
    site = shop()
    tokens = [await site.token(), await site.invite("bob@x.example")]

    async def statuses():
        return [(await site.client.get(f"/signup/confirm?token={each}")).status_code for each in tokens]

    for seconds, expected in ((3599, [200, 200]), (1, [400, 200]), (601_199, [400, 200]), (1, [400, 400])):
        clock.advance(seconds)
        assert await statuses() == expected


async def test_only_the_invited_join_and_the_latest_invitation_counts(shop):
    early = await shop().token("eve@x.example")
    site = shop(SignUp(roles="member", invite_only=True))
    assert "/signup" not in (await site.client.get("/login")).text
    assert (await site.ask("eve@x.example")).status_code == 202
    first, second = await site.invite(ADA, "admin"), await site.invite("ADA@x.example", ["editor"])
    assert [refusal(await site.confirm(each)) for each in (early, first)] == [INVALID] * 2
    user = (await site.confirm(second, email="eve@x.example")).json()["user"]
    assert (user["name"], user["roles"]) == (ADA, ["editor", "member"])
    await site.aclose()
    assert [each["To"] for each in site.outbox.messages] == [ADA, ADA]


@pytest.mark.parametrize("invite_only", [False, True])
@pytest.mark.parametrize("used", [0, 1], ids=["invitation", "link"])
async def test_asking_neither_ends_an_invitation_nor_loses_its_roles(shop, invite_only, used):
    site = shop(SignUp(invite_only=invite_only))
    tokens = [await site.invite(ADA, "editor"), await site.token()]
    user = (await site.confirm(tokens[used])).json()["user"]
    assert user["roles"] == ["editor"]
    await site.users.delete(user["id"])
    assert [refusal(await site.confirm(each)) for each in tokens] == [INVALID] * 2


@pytest.mark.parametrize("way", ["create", "set_email"])
async def test_links_end_for_good_once_their_address_has_an_account(shop, way):
    site = shop()
    tokens = [await site.invite(ADA, "admin"), await site.token()]
    user = await site.users.create("ada", None, email=ADA if way == "create" else None)
    await site.users.set_email(user.id, ADA)
    await site.users.delete(user.id)
    assert [refusal(await site.confirm(each)) for each in tokens] == [INVALID] * 2


async def test_domains_bind_all_but_invitations(shop):
    early = await shop().token("eve@other.example")
    site = shop(SignUp(domains="X.example, xn--bcher-kva.example"))
    for email in ("a@sub.x.example", "a@x.example.org", "a@notx.example", "x.example@other.example"):
        assert refusal(await site.ask(email)) == (422, "bad_email", "email")
    assert refusal(await site.confirm(early)) == INVALID
    for token in (
        await site.token(),
        await site.token("a@bücher.example"),
        await site.invite("b@other.example"),
    ):
        assert (await site.confirm(token)).status_code == 200


@pytest.mark.parametrize("mailbox", ["eve%other.example", "other.example!eve"])
async def test_an_address_that_routes_mail_onward_is_not_within_domains(shop, mailbox):
    site = shop(SignUp(domains="x.example"))
    assert refusal(await site.ask(f"{mailbox}@x.example")) == (422, "bad_email", "email")


async def test_a_long_list_of_invitations_reaches_a_slow_server_whole(shop, monkeypatch):
    monkeypatch.setattr(queue, "MAX_WAITING", 4)
    arrived = []

    async def slow(message):
        await asyncio.sleep(0.02)
        arrived.append(message["To"])

    site, addresses = shop(mail=slow), [f"{number}@x.example" for number in range(10)]
    async with site.auth:
        for address in addresses:
            await site.auth.invite(address)
    assert sorted(arrived) == addresses


async def test_inviting_says_so_when_no_mail_is_leaving(shop, monkeypatch):
    monkeypatch.setattr(queue, "MAX_WAITING", 2)
    monkeypatch.setattr(queue, "FLUSH_DEADLINE", 0.01)

    async def frozen(message):
        await asyncio.Event().wait()

    site = shop(mail=frozen)
    await site.auth.invite(ADA)
    with pytest.raises(Unavailable):
        await site.auth.invite("bob@x.example")


async def test_domains_bind_a_change_of_address(make_site):
    site = make_site(features=[AccountPages(), SignUp(domains="x.example")])
    await site.add("ada", ADA)
    await site.sign_in()
    refused = await site.client.post("/account/email", json={"email": "ada@other.example"})
    assert refusal(refused) == (422, "bad_email", "email")
    assert (await site.client.post("/account/email", json={"email": "new@x.example"})).status_code == 202


async def test_workers_limit_an_address_together_and_its_last_link_works(shop):
    sites = shop(), shop()
    spellings = ["ada@x.example", "Ada@x.example", "ADA@x.example", "ada@X.example", " aDa@x.example"]
    tokens = [await sites[n % 2].token(email) for n, email in enumerate(spellings)]
    refused = await sites[1].ask(client=sites[1].browser(ELSEWHERE))
    assert (refusal(refused), refused.headers["retry-after"]) == ((429, "throttled", None), "600")
    assert (await sites[0].confirm(tokens[-1])).status_code == 200


@pytest.mark.parametrize(("domains", "third"), [(None, 429), ("x.example", 202)])
async def test_a_client_is_limited_unless_it_is_the_office_of_an_allowed_domain(
    shop, monkeypatch, domains, third
):
    monkeypatch.setattr(mail_limits, "CLIENT_LIMIT", 2)
    site = shop(SignUp(domains=domains))
    for name in "ab":
        await site.confirm(await site.token(f"{name}@x.example"))
    assert (await site.ask()).status_code == third
    assert (await site.ask(client=site.browser(ELSEWHERE))).status_code == 202


async def test_a_front_end_gets_its_own_link_and_no_pages(shop):
    site = shop(SignUp(link="https://front.example/welcome"), pages=False, prefix="/api")
    assert (await site.client.post("/api/signup", data={"email": ADA})).status_code == 202
    assert link_in(await site.mail()).startswith("https://front.example/welcome?token=")
    assert (await site.client.get("/api/signup")).status_code == 401


def test_without_a_lifespan_and_under_a_mount(tmp_path):
    site = Site(f"sqlite:///{tmp_path}/app.db", features=[SignUp()], login_url="/auth/login")
    middleware = [Middleware(AuthMiddleware, auth=site.auth)]
    app = Starlette(routes=[Mount("/auth", routes=site.auth.routes())], middleware=middleware)
    client = TestClient(app, base_url=PUBLIC_URL)
    assert 'href="/auth/signup"' in client.get("/auth/login").text
    assert client.post("/auth/signup", json={"email": ADA}).status_code == 202
    assert 'action="/auth/signup/confirm"' in client.get(link_in(asyncio.run(site.mail()))).text


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"fields": ["roles"]}, "holds 'roles'"),
        ({"fields": ["a b"]}, "a plain word"),
        ({"domains": "@x.example"}, "no '@'"),
        ({"domains": "*.x.example"}, "in full"),
        ({"domains": []}, "is empty"),
        ({"invite_only": "no"}, "True or False"),
        ({"link": "welcome"}, "must be a path"),
    ],
)
def test_bad_arguments_name_the_fix(arguments, message):
    with pytest.raises(ConfigError, match=message):
        SignUp(**arguments)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"mail": None}, "mail=Smtp"),
        ({"public_url": None}, "public_url="),
        ({"pages": False}, r"SignUp\(link="),
        ({"users": None}, "users=SqlUsers"),
        ({"users": OwnTable()}, "credentials=SqlCredentials"),
        ({"users": Users(), "credentials": SqlCredentials("sqlite://")}, r"create_account\(name, email"),
    ],
)
def test_what_is_lacking_is_named(settings, message):
    with pytest.raises(ConfigError, match=message):
        Site("sqlite://", features=[SignUp()], **settings)


async def test_inviting_needs_the_feature():
    with pytest.raises(ConfigError, match=r"features=\[SignUp\(\)\]"):
        await make_auth().invite(ADA)


async def test_the_frozen_sample_opens(shop, tmp_path):
    text = SAMPLE.read_text()
    with closing(sqlite3.connect(tmp_path / "app.db")) as database:
        database.executescript(text)
    link, invitation, reset, code = text.split()[1:5]
    site = shop(table="sync")
    await site.add("cy", "cy@x.example")
    assert (await site.ask()).status_code == 429
    done = await site.client.post("/signup/confirm", data={"token": link, "password": PASSWORD})
    assert (done.headers["location"], await site.who()) == ("/orders", ADA)
    assert (await site.confirm(invitation)).json()["user"]["roles"] == ["editor"]
    tokens = need_tokens(site.auth._impl, "Test")
    for found in (await tokens.peek(reset, "sample"), await tokens.try_code("sample", "cy@x.example", code)):
        assert found.account.user.name == "cy"

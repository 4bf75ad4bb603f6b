"""A sign-in that waits for its second factor, and a login that steps up."""

import asyncio
import json
import re
from pathlib import Path

import pyotp
import pytest
from fastapi import FastAPI
from starlette.applications import Starlette
from starlette.responses import JSONResponse
from starlette.routing import Mount, Route

from starlette_authz import (
    BearerJwt,
    BearerTokens,
    ConfigError,
    EmailLogin,
    HeaderLogin,
    LoginFailed,
    MemoryStore,
    PasswordReset,
    SecondFactorRequired,
    Totp,
    User,
)
from starlette_authz.accounts.one_time import OneTimeTokens, TokenRow
from starlette_authz.testing import login_as
from tests.support.accounts import token_in
from tests.support.apps import PASSWORD, make_app, make_auth, make_client
from tests.support.sso_app import provider_for

FORM = {"username": "ada", "password": PASSWORD}
PAGE = {"accept": "text/html", "sec-fetch-mode": "navigate"}
METHODS = ["totp", "recovery_code"]
both_kinds = pytest.mark.parametrize("server_sessions", [False, True])


def show_ticket(request):
    ticket, user = request.auth.ticket, request.user
    names = ("id", "methods", "version", "persistent", "cookie_path", "signed_in_at", "expires_at")
    shown = {name: getattr(ticket, name) for name in names}
    return JSONResponse({**shown, "roles": sorted(user.roles), "data": dict(user.data)})


@pytest.fixture
def enrolled(make_site):
    """Return a site on which ada has TOTP, and whose `client` is a guest."""

    async def make(*routes, features=(), table="sync", **settings):
        site = make_site(table, features=[Totp(), *features], **settings)
        site.app = make_app(site.auth, Route("/ticket", show_ticket), *routes)
        site.ada, site.client, site.first = await site.add(), site.browser(), site.browser()
        at = settings.get("prefix", "")
        await site.first.post(f"{at}/login", json=FORM)
        phone = pyotp.TOTP((await site.first.post(f"{at}/account/totp", json={})).json()["secret"])

        def next_code():
            site.clock.now += 30
            return phone.at(int(site.clock()))

        done = await site.first.post(f"{at}/account/totp/confirm", json={"code": next_code()})
        site.code, site.recovery_codes = next_code, done.json()["recovery_codes"]
        return site

    return make


def give(client, code):
    return client.post("/second-factor", json={"code": code})


async def ticket_of(client, **request):
    return (await client.get("/ticket", **request)).json()


def refusal(response):
    return response.status_code, response.json()["error"]


async def one_factor_login(site):
    """As an app that has skipped the second factor would leave it."""
    client = site.browser()
    await client.post("/open/skip")
    return client


def own_routes(get_site):
    async def enter(request):
        site = get_site()
        await site.auth.login(request, site.ada, True, add_roles="guide", data={"team": [1]}, lasts=7200)
        return JSONResponse({})

    async def skip(request):
        site = get_site()
        await site.auth.login(request, site.ada, True, add_roles="guide", skip_second_factor=True)
        return JSONResponse({})

    async def issue(request):
        return JSONResponse(await get_site().auth.issue_token(get_site().ada))

    return [Route(f"/open/{each.__name__}", each, methods=["GET", "POST"]) for each in (enter, skip, issue)]


@both_kinds
async def test_a_browser_finishes_where_it_was_headed_and_is_remembered(enrolled, server_sessions):
    site = await enrolled(server_sessions=server_sessions)
    halfway = await site.client.post("/login", data={**FORM, "remember": "on", "next": "/desk?a=1"})
    assert (halfway.status_code, halfway.headers["location"]) == (303, "/second-factor")
    assert (list(halfway.cookies), await site.who()) == (["authz-pending"], "")
    assert "HttpOnly; SameSite=lax; Max-Age=300; Secure" in halfway.headers["set-cookie"]
    assert 'name="next" value="/desk?a=1"' in (await site.client.get("/second-factor")).text
    wrong = await site.client.post("/second-factor", data={"code": "<b>not-it"})
    assert (wrong.status_code, "not-it" in wrong.text, 'name="code"' in wrong.text) == (401, False, True)
    done = await site.client.post("/second-factor", data={"code": site.code()})
    assert (done.headers["location"], list(site.client.cookies)) == ("/desk?a=1", ["authz"])
    ticket = await ticket_of(site.client)
    assert (ticket["methods"], ticket["persistent"]) == (["password", "totp"], True)
    kinds = [event.kind for event in site.events[-4:]]
    assert kinds == ["second_factor_required", "second_factor_failed", "login", "second_factor"]


@pytest.mark.parametrize("on_postgres", [False, True])
async def test_a_program_finishes_on_another_worker_once(enrolled, make_site, request, on_postgres):
    where = {"database": request.getfixturevalue("postgres_url")} if on_postgres else {}
    site, other = await enrolled(table="sql", **where), make_site(features=[Totp()], **where)
    halfway = await site.sign_in()
    assert (*refusal(halfway), halfway.json()["methods"]) == (401, "second_factor_required", METHODS)
    value = halfway.cookies["authz-pending"]
    for header in ({"cookie": f"authz={value}"}, {"authorization": f"Bearer {value}"}):
        assert (await site.browser().get("/open/me", headers=header)).json()["name"] == ""
    copies = [worker.browser() for worker in (site, other, other)]
    for copy in copies:
        copy.cookies.update(halfway.cookies)
    answers = await asyncio.gather(*map(give, copies, site.recovery_codes))
    assert sorted(each.status_code for each in answers) == [200, 401, 401]
    assert refusal(await give(site.client, site.code())) == (401, "not_signed_in")


@pytest.mark.parametrize("end", ["time", "password", "disabled", "logout", "everywhere"])
async def test_what_ends_a_pending_sign_in(enrolled, end):
    site = await enrolled(table="sql" if end == "disabled" else "sync")
    await site.sign_in()
    if end == "time":
        site.clock.now += 270
    elif end == "password":
        await site.auth.set_password(site.ada.id, "quite another password")
    elif end == "disabled":
        await site.users.disable(site.ada.id)
    elif end == "everywhere":
        await site.auth.logout_everywhere(site.ada.id)
    else:
        copy = site.browser()
        copy.cookies.update(site.client.cookies)
        await copy.post("/logout")
        assert not copy.cookies
    assert refusal(await give(site.client, site.code())) == (401, "not_signed_in")
    assert (await site.client.get("/second-factor?next=/desk")).headers["location"] == "/login?next=/desk"


async def test_a_sign_out_spares_mailed_links_and_the_sign_ins_of_others(enrolled):
    site = await enrolled(features=[PasswordReset()])
    await site.mail()  # The notice of the new factor.
    await site.sign_in()
    await site.first.post("/logout")
    await site.auth.logout_everywhere((await site.add("bob", None)).id)
    assert (await give(site.client, site.code())).status_code == 200

    await site.client.post("/password/forgot", json={"email": "ada@example.com"})
    reset = {"token": token_in(await site.mail()), "password": "quite another password"}
    await site.auth.logout_everywhere(site.ada.id)
    assert (await site.client.post("/password/reset", json=reset)).status_code == 204


@pytest.mark.parametrize(("meanwhile", "roles"), [(None, ["admin", "own"]), (["clerk"], ["clerk"])])
async def test_the_login_has_no_role_that_was_taken_away_while_it_waited(enrolled, meanwhile, roles):
    async def enter(request):
        await site.auth.login(request, User(site.ada.id, "ada", ["admin", "own"]))

    site = await enrolled(Route("/open/enter", enter), table="sql")
    await site.users.set_roles(site.ada.id, ["admin"])
    await site.client.get("/open/enter")
    if meanwhile:
        await site.users.set_roles(site.ada.id, meanwhile)
    assert sorted((await give(site.client, site.code())).json()["user"]["roles"]) == roles


async def test_bad_input_is_refused_and_leaves_the_sign_in_pending(enrolled):
    site = await enrolled()
    await site.sign_in()
    for code, status in ((None, 422), (123456, 422), ("9" * 101, 422), ("", 401), ("\0٣", 401)):
        assert (await give(site.client, code)).status_code == status
    assert (
        await site.client.post("/second-factor", headers={"sec-fetch-site": "cross-site"})
    ).status_code == 403
    garbled = await site.browser().get("/second-factor", headers={"cookie": b"authz-pending=\xff\xfe"})
    assert garbled.status_code == 303
    done = await site.client.post("/second-factor", data={"code": site.code(), "next": "//evil.example"})
    assert done.headers["location"] == "/"


async def test_the_password_is_no_failure_and_does_not_reset_the_count_of_codes(enrolled):
    site, statuses = await enrolled(), []
    for _ in range(12):
        assert refusal(await site.sign_in()) == (401, "second_factor_required")
        statuses.append((await give(site.client, "not a code")).status_code)
    assert (statuses[0], statuses[10:]) == (401, [429, 429])
    assert refusal(await give(site.client, site.code())) == (429, "throttled")


@pytest.mark.parametrize("mounted", [None, Starlette, FastAPI])
async def test_an_uncaught_error_is_answered_and_the_login_keeps_its_arguments(enrolled, mounted):
    routes = own_routes(lambda: site)
    site = await enrolled(*([Mount("/open/app", mounted(routes=routes))] if mounted else routes))
    path = "/open/app/open/enter" if mounted else "/open/enter"
    assert refusal(await site.client.post(path, json={})) == (401, "second_factor_required")
    assert (await site.client.post(path, headers={"hx-request": "true"})).headers["hx-redirect"]
    assert (await site.client.get(f"{path}?next=/desk", headers=PAGE)).headers["location"] == "/second-factor"
    assert (await site.client.post("/second-factor", data={"code": site.code()})).headers[
        "location"
    ] == "/desk"
    ticket = await ticket_of(site.client)
    assert (ticket["roles"], ticket["data"], ticket["methods"]) == (["guide"], {"team": [1]}, ["app", "totp"])
    assert ticket["expires_at"] - ticket["signed_in_at"] == 7200


async def test_an_app_that_catches_the_error_gives_its_own_answer(enrolled):
    async def enter(request):
        try:
            await site.auth.login(request, site.ada, cookie_path="/ticket")
        except SecondFactorRequired as error:
            return JSONResponse([isinstance(error, LoginFailed), error.methods], 401)

    site = await enrolled(Route("/open/enter", enter))
    assert (await site.client.get("/open/enter")).json() == [False, METHODS]
    await give(site.client, site.code())
    assert (await ticket_of(site.client))["cookie_path"] == "/ticket"


@pytest.mark.parametrize(
    "settings", [{}, {"server_sessions": True}, {"server_sessions": True, "max_sessions": 2}]
)
async def test_a_step_up_changes_the_id_and_keeps_the_rest(enrolled, settings):
    site = await enrolled(*own_routes(lambda: site), **settings)
    client, stolen = await one_factor_login(site), site.browser()
    if settings:
        await client.post("/open/session", json={"basket": 3})
    stolen.cookies.update(client.cookies)
    before, code = await ticket_of(client), site.code()
    assert (await give(client, code)).status_code == 200
    after = await ticket_of(client)
    assert after.pop("id") != before.pop("id")
    assert (before["methods"], after) == (["app"], {**before, "methods": ["app", "totp"]})
    assert [await site.who(each) for each in (stolen, site.first)] == ["", "ada"]
    assert not settings or (await client.get("/open/session")).json() == {"basket": 3}
    assert (await client.get("/second-factor?next=/desk")).headers["location"] == "/desk"
    assert refusal(await give(await one_factor_login(site), code)) == (401, "invalid_code")


@both_kinds
async def test_a_step_up_does_not_undo_a_sign_out_that_comes_during_it(
    enrolled, server_sessions, monkeypatch
):
    site = await enrolled(*own_routes(lambda: site), server_sessions=server_sessions)
    client, sessions = await one_factor_login(site), site.auth._impl.sessions
    issue = sessions.issue

    async def overtaken(*arguments):
        await site.auth.logout_everywhere(site.ada.id)
        return await issue(*arguments)

    monkeypatch.setattr(sessions, "issue", overtaken)
    assert refusal(await give(client, site.code())) == (401, "not_signed_in")
    assert await site.who(client) == ""


@both_kinds
async def test_a_sign_in_that_a_first_factor_overtakes_is_no_login(make_site, server_sessions, monkeypatch):
    site = make_site("sync", features=[Totp()], server_sessions=server_sessions)
    await site.add()
    owner, sessions = site.browser(), site.auth._impl.sessions
    await site.sign_in(client=owner)
    phone = pyotp.TOTP((await owner.post("/account/totp", json={})).json()["secret"])

    async def overtaken(*arguments):
        monkeypatch.undo()
        await owner.post("/account/totp/confirm", json={"code": phone.at(int(site.clock()))})
        return await sessions.issue(*arguments)

    monkeypatch.setattr(sessions, "issue", overtaken)
    await site.sign_in()
    assert (await site.who(), await site.who(owner)) == ("", "ada")


async def test_signing_in_again_keeps_what_was_proved_for_that_user_only(enrolled):
    site = await enrolled(*own_routes(lambda: site), providers=[BearerTokens(), HeaderLogin()])
    assert (await site.sign_in(client=site.first)).status_code == 200
    assert (await ticket_of(site.first))["methods"] == ["password", "totp"]
    token = {"authorization": f"Bearer {(await site.first.get('/open/issue')).json()}"}
    assert (await ticket_of(site.client, headers=token))["methods"] == ["password", "totp"]
    assert refusal(await site.first.post("/token", data=FORM)) == (400, "second_factor_required")
    by_headers = await site.first.get("/desk", headers={"u-login": "ada", "u-password": PASSWORD})
    assert (*refusal(by_headers), dict(by_headers.cookies)) == (401, "second_factor_required", {})

    await site.add("bob", "bob@example.com")
    await site.sign_in("bob", client=site.first)
    ticket = await ticket_of(site.first)
    assert (ticket["methods"], ticket["version"]) == (["password"], 1)
    assert (await site.sign_in(client=site.first)).status_code == 401
    assert await site.who(site.first) == "bob"
    assert (await give(site.first, site.code())).json()["user"]["name"] == "ada"


@pytest.mark.parametrize("value", ["false", None])
async def test_only_true_skips_the_second_factor(enrolled, value):
    async def skip_by(request):
        await site.auth.login(request, site.ada, skip_second_factor=value)
        return JSONResponse({})

    site = await enrolled(Route("/open/skip-by", skip_by), providers=[BearerTokens()])
    with pytest.raises(ConfigError, match=r"login\(skip_second_factor=\) must be True or False"):
        await site.browser().get("/open/skip-by")
    with pytest.raises(ConfigError, match=r"issue_token\(skip_second_factor=\) must be True or False"):
        await site.auth.issue_token(site.ada, skip_second_factor=value)


async def test_issue_token_leads_a_login_through_a_step_up_and_back(enrolled):
    site = await enrolled(*own_routes(lambda: site), providers=[BearerTokens()])
    with pytest.raises(SecondFactorRequired):
        await site.auth.issue_token(site.ada)
    token = await site.auth.issue_token(site.ada, skip_second_factor=True)
    assert (await ticket_of(site.client, headers={"authorization": f"Bearer {token}"}))["methods"] == [
        "token"
    ]
    asked = await (await one_factor_login(site)).get("/open/issue", headers=PAGE)
    assert (asked.headers["location"], dict(asked.cookies)) == ("/second-factor?next=/open/issue", {})


@pytest.mark.parametrize("sessions", ["ticket", "server"])
async def test_the_token_route_takes_an_otp_and_a_refresh_keeps_it(enrolled, sessions):
    site = await enrolled(providers=[BearerTokens(refresh_for=86400)], store=MemoryStore(), sessions=sessions)

    def ask(**fields):
        return site.client.post("/token", data={**FORM, **fields})

    missing, code = await ask(), site.code()
    assert (missing.status_code, missing.json()["methods"], dict(missing.cookies)) == (400, METHODS, {})
    assert refusal(await ask(password="wrong", otp=code)) == (400, "invalid_grant")
    pair = (await ask(otp=code)).json()
    assert refusal(await ask(otp=code)) == (400, "invalid_grant")
    pair = (await ask(grant_type="refresh_token", refresh_token=pair["refresh_token"])).json()
    ticket = await ticket_of(site.client, headers={"authorization": f"Bearer {pair['access_token']}"})
    assert ticket["methods"] == ["password", "totp"]


async def test_neither_a_mailed_sign_in_nor_a_reset_gets_round_the_factor(enrolled):
    site = await enrolled(providers=[EmailLogin()], features=[PasswordReset()])
    await site.mail()  # The notice of the new factor.
    await site.client.post("/email-login", json={"email": "ada@example.com", "next": "/desk"})
    await site.client.post("/email-login/confirm", data={"token": token_in(await site.mail())})
    assert (await site.client.post("/second-factor", data={"code": site.code()})).headers[
        "location"
    ] == "/desk"
    assert (await ticket_of(site.client))["methods"] == ["email", "totp"]
    await site.client.post("/password/forgot", json={"email": "ada@example.com"})
    reset = {"token": token_in(await site.mail()), "password": "quite another password"}
    assert (await site.client.post("/password/reset", json=reset)).status_code == 204
    assert refusal(await site.sign_in(password=reset["password"])) == (401, "second_factor_required")


async def test_a_factor_that_is_no_longer_listed_still_blocks(enrolled, make_site):
    await enrolled(table="sql")
    bare = make_site()
    assert refusal(await bare.sign_in()) == (401, "second_factor_required")
    for headers in (PAGE, {"accept": "text/html"}):
        page = await bare.client.post("/login", data=FORM, headers=headers)
        assert (page.status_code, "Ask an administrator" in page.text) == (403, True)
    assert not bare.client.cookies


async def test_someone_without_a_factor_is_led_through_setting_one_up_and_back(make_site):
    site = make_site(features=[Totp()], prefix="/auth", return_param="back")
    await site.add()
    await site.client.post("/auth/login", json=FORM)
    offer = await site.client.get("/auth/second-factor?back=/desk")
    link = re.search(r'class="provider" href="(.*?)"', offer.text)[1]
    assert (link, 'name="code"' in offer.text) == ("/auth/account/totp?back=%2Fdesk", False)
    assert 'value="/desk"' in (await site.client.get(link, headers=PAGE)).text


async def by_provider(site, issuer, **claims):
    issuer.claims = claims
    answer = issuer.approve((await site.client.get("/login/corp?next=/desk")).headers["location"])
    return await site.client.get("/login/corp/callback", params=answer, headers=PAGE)


async def test_a_providers_roles_and_sign_out_outlast_the_second_factor(enrolled, issuer):
    site = await enrolled(table="sql", providers=[provider_for(issuer, roles_claim="groups", logout=True)])
    await site.users.link(site.ada.id, "corp", "u-1")
    await by_provider(site, issuer)
    await site.client.post("/login/corp/logout", data={"logout_token": issuer.logout_token()})
    assert refusal(await give(site.client, site.code())) == (401, "not_signed_in")

    assert (await by_provider(site, issuer, groups=["staff"])).headers["location"] == "/second-factor"
    assert (await site.client.post("/second-factor", data={"code": site.code()})).headers[
        "location"
    ] == "/desk"
    await site.auth.refresh_user(site.ada.id)
    ticket = await ticket_of(site.client)
    assert (ticket["roles"], ticket["methods"]) == (["staff"], ["corp", "totp"])
    assert "id_token_hint=" in (await site.client.post("/logout", json={})).headers["location"]


async def test_without_pages_a_provider_leads_back_to_the_front_end(enrolled, issuer):
    site = await enrolled(
        table="sql", providers=[provider_for(issuer)], pages=False, login_url="https://app.example/in"
    )
    await site.users.link(site.ada.id, "corp", "u-1")
    location = (await by_provider(site, issuer)).headers["location"]
    assert (
        location == "https://app.example/in?next=https%3A//shop.example/desk&second_factor=totp,recovery_code"
    )
    assert (await give(site.client, site.code())).status_code == 200


@pytest.mark.parametrize("trust_mfa", [False, True])
async def test_amr_counts_only_from_a_trusted_provider(enrolled, issuer, trust_mfa):
    jwt = BearerJwt(issuer=issuer.url, audience="api", trust_mfa=trust_mfa)
    site = await enrolled(table="sql", providers=[jwt, provider_for(issuer, trust_mfa=trust_mfa)])
    for provider in ("jwt", "corp"):
        await site.users.link(site.ada.id, provider, "u-1")
    for amr in (None, ["pwd"], "no-mfa", {"mfa": False}, ["pwd", "mfa"]):
        counts = trust_mfa and amr == ["pwd", "mfa"]
        answer = await site.client.get("/desk", headers={"authorization": f"Bearer {issuer.token(amr=amr)}"})
        assert answer.status_code == (200 if counts else 401)
        await by_provider(site, issuer, amr=amr)
        assert await site.who() == ("ada" if counts else "")


@pytest.mark.parametrize(("mfa", "methods", "version"), [(False, ["test"], 1), (True, ["test", "totp"], 2)])
def test_login_as_gives_the_factors_that_it_is_asked_for(mfa, methods, version):
    auth = make_auth()
    client = make_client(auth, Route("/ticket", show_ticket))
    login_as(client, auth, User("9"), mfa=mfa)
    ticket = client.get("/ticket").json()
    assert (ticket["methods"], ticket["version"]) == (methods, version)


async def test_the_frozen_ticket_and_pending_sign_in_still_open(enrolled):
    sample = json.loads((Path(__file__).parents[1] / "samples" / "second_factor_1.json").read_text())
    site = await enrolled(store=MemoryStore(), sessions="ticket")
    await site.auth._impl.services.find(OneTimeTokens)._table.put_back(TokenRow(**sample["pending_row"]))
    site.client.cookies.set("authz-pending", sample["pending_cookie"], "shop.example")
    assert (await site.client.post("/second-factor", data={"code": site.code()})).headers[
        "location"
    ] == "/desk"
    ticket = await ticket_of(site.client)
    assert (ticket["roles"], ticket["data"], ticket["persistent"]) == (["guide"], {"team": [1]}, True)
    assert ticket["expires_at"] - ticket["signed_in_at"] == 7200
    login = site.auth._impl.sessions.backend.unseal(sample["ticket"].encode(), "cookie").login
    assert (login.has_two_factors, login.methods) == (True, ("app", "totp"))

import asyncio

import pytest

from starlette_authz import AccountPages, PasswordReset, SignUp
from tests.support.accounts import link_in, text_of, token_in
from tests.support.apps import PASSWORD

OLD, NEW = "ada@example.com", "new@example.com"


async def ask(site, email=NEW):
    assert (await site.client.post("/account/email", json={"email": email})).status_code == 202
    return await site.mail()


async def confirm(site, mail):
    return await site.browser().post("/account/email/confirm", json={"token": token_in(mail)})


async def address(site):
    return (await site.client.get("/account")).json()["email"]


async def test_the_address_changes_when_the_link_comes_back(signed_in, each_table):
    site = await signed_in(each_table)
    mail = await ask(site, " New@Example.com ")
    assert (mail["To"], await address(site)) == (NEW, OLD)
    response = await confirm(site, mail)
    assert (response.status_code, response.headers.get("set-cookie"), await address(site)) == (204, None, NEW)
    notice = await site.mail()
    assert notice["To"] == OLD
    assert NEW in text_of(notice)
    assert (await site.sign_in(NEW)).status_code == 200
    assert (await confirm(site, mail)).json()["error"] == "invalid_token"


async def test_a_scanner_spends_nothing_and_another_worker_confirms(signed_in, make_site):
    site = await signed_in()
    await site.client.post("/account/email", data={"email": NEW}, headers={"Host": "other.example"})
    mail, guest = await site.mail(), make_site(features=[AccountPages()]).browser()
    assert link_in(mail).startswith("https://shop.example/account/email/confirm?token=")
    assert (await guest.head(link_in(mail))).status_code == 200
    page = await guest.get(link_in(mail))
    assert NEW in page.text
    assert page.headers["referrer-policy"] == "strict-origin"
    assert (
        "Address changed" in (await guest.post("/account/email/confirm", data={"token": token_in(mail)})).text
    )
    assert (await guest.get(link_in(mail))).status_code == 400


async def test_an_earlier_link_confirms_neither_address(signed_in):
    site = await signed_in()
    first, second = await ask(site, "a@example.com"), await ask(site, "b@example.com")
    assert ((await confirm(site, first)).status_code, await address(site)) == (400, OLD)
    answers = await asyncio.gather(confirm(site, second), confirm(site, second))
    assert (sorted(each.status_code for each in answers), await address(site)) == (
        [204, 400],
        "b@example.com",
    )


@pytest.mark.parametrize("is_taken_first", [True, False])
async def test_a_taken_address_shows_only_to_whoever_reads_its_mail(signed_in, each_table, is_taken_first):
    site = await signed_in(each_table)
    if is_taken_first:
        await site.add("bob", NEW)
    mail = await ask(site)
    if not is_taken_first:
        await site.add("bob", NEW)
    response = await confirm(site, mail)
    assert (response.status_code, response.json()["error"], await address(site)) == (409, "email_taken", OLD)


@pytest.mark.parametrize(
    "event", ["an hour", "new password", "disabled", "others ended", "its login ended", "all ended"]
)
async def test_the_link_ends(signed_in, event):
    site = await signed_in(server_sessions=True)
    mail = await ask(site)
    match event:
        case "an hour":
            site.clock.advance(hours=1)
        case "new password":
            await site.auth.set_password(site.ada.id, "a long new phrase")
        case "disabled":
            await site.users.disable(site.ada.id)
        case "others ended":
            await site.client.post("/account/logins/end-others", json={})
        case "its login ended":
            await site.sign_in(client=(owner := site.browser()))
            _, other = (await owner.get("/account/logins")).json()["logins"]
            await owner.post("/account/logins/end", json={"id": other["id"]})
        case "all ended":
            await site.auth.logout_everywhere(site.ada.id)
    assert (await confirm(site, mail)).json()["error"] == "invalid_token"


@pytest.mark.parametrize(
    "bad", ["", "ada", "a@example.com, b@example.com", "a@example.com\nBcc: b", OLD.upper()]
)
async def test_a_bad_address_is_named_and_gets_no_mail(signed_in, bad):
    site = await signed_in()
    response = await site.client.post("/account/email", json={"email": bad})
    await site.aclose()
    assert (response.status_code, response.json()["field"], site.outbox.messages) == (422, "email", [])


async def test_asking_needs_proof_and_is_limited(signed_in):
    site = await signed_in()
    site.clock.advance(minutes=11)
    assert (await site.client.post("/account/email", json={"email": NEW})).json()["error"] == "sign_in_again"
    asked = {"email": NEW, "current_password": PASSWORD}
    statuses = [(await site.client.post("/account/email", json=asked)).status_code for _ in range(6)]
    assert statuses == [202] * 5 + [429]


async def test_the_domains_of_sign_up_apply(signed_in):
    site = await signed_in(features=[AccountPages(), SignUp(domains="example.com")])
    response = await site.client.post("/account/email", json={"email": "ada@example.org"})
    assert (response.status_code, response.json()["field"]) == (422, "email")
    assert (await confirm(site, await ask(site))).status_code == 204


async def test_a_reset_that_went_to_the_old_address_ends(signed_in):
    site = await signed_in(features=[AccountPages(), PasswordReset()])
    await site.client.post("/password/forgot", json={"email": OLD})
    reset = {"token": token_in(await site.mail()), "password": "a long new phrase"}
    assert (await site.client.post("/account/email/confirm", json=reset)).status_code == 400
    assert (await confirm(site, await ask(site))).status_code == 204
    assert (await site.client.post("/password/reset", json=reset)).json()["error"] == "invalid_token"


async def test_a_front_end_has_its_own_page(signed_in):
    site = await signed_in(features=[AccountPages(link="https://app.example/verify")], pages=False)
    mail = await ask(site)
    assert link_in(mail).startswith("https://app.example/verify?token=")
    assert (await confirm(site, mail)).status_code == 204
    assert (await site.client.get("/account", headers={"Accept": "text/html"})).json()["email"] == NEW

"""An app's own table may give a new account the id of a deleted one, as SQLite does by default."""

import pytest

from starlette_authz import Account, ApiKeys, Passkeys, PasswordCheck, SignUp, Totp, Unavailable, User
from tests.support.accounts import OwnTable, token_in
from tests.support.apps import PASSWORD
from tests.support.passkeys import Device
from tests.support.totp import enrol


class LinkingTable(OwnTable):
    """It gives an identity the account of that name, if there is one."""

    linked = None

    def by_link(self, provider, subject):
        return self.linked

    def create_linked(self, provider, subject, name, data):
        self.linked = self.by_name(name) or self.accounts.setdefault("1", Account(User("1", name), None))
        return self.linked


@pytest.fixture
async def site(make_site):
    def check(name, password):
        return User(name) if password == "outside" else None

    providers = [Passkeys(), ApiKeys(), PasswordCheck("corp", check, create_accounts=True)]
    site = make_site("sync", users=LinkingTable(), providers=providers, features=[SignUp(), Totp()])
    assert (await site.add(email=None)).id == "1"
    await site.sign_in()
    await enrol(site)
    site.device, site.key = Device(), await site.auth.create_api_key("1", "script")
    await site.device.add(site.client)
    return site


async def open_ways(site):
    by_key = await site.browser().get("/open/me", headers={"x-api-key": site.key.secret})
    return by_key.is_success, (await site.device.sign_in(site.browser())).is_success


@pytest.mark.parametrize("in_outage", [False, True])
@pytest.mark.parametrize("way", ["sign-up", "provider"])
async def test_a_new_account_inherits_no_credentials(site, way, in_outage, monkeypatch):
    async def fail(user_id):
        raise Unavailable("the store takes no writes")

    assert await open_ways(site) == (True, True)
    if in_outage:
        monkeypatch.setattr(site.auth._impl.sessions.backend, "end_all", fail)
    site.users.accounts.clear()
    client = site.browser()
    if way == "provider":
        answer = await site.sign_in("bo", "outside", client)
    else:
        await client.post("/signup", json={"email": "bo@example.com"})
        fields = {"token": token_in(await site.mail()), "password": PASSWORD}
        answer = await client.post("/signup/confirm", json=fields)
    assert (answer.status_code, list(site.users.accounts)) == (200, ["1"])
    assert await open_ways(site) == (False, False)


async def test_an_old_account_that_the_table_returns_keeps_its_factors(site):
    answer = await site.sign_in("ada", "outside", site.browser())
    assert answer.json()["error"] == "second_factor_required"
    assert await open_ways(site) == (True, True)


async def test_a_first_sign_in_does_not_wait_for_the_table_to_show_its_new_link(make_site, monkeypatch):
    corp = PasswordCheck("corp", lambda name, password: User(name), create_accounts=True)
    site = make_site("sync", users=LinkingTable(), providers=[corp])
    monkeypatch.setattr(site.users, "by_link", lambda provider, subject: None)  # As a cache would.
    await site.sign_in("bo")
    assert await site.who() == "bo"

"""What adding or removing a factor does to logins, and what an outage in the middle leaves."""

import pytest
from sqlalchemy import Engine, event

from starlette_authz import BearerTokens, MemoryStore, Passkeys, Rules, Totp, Unavailable, allow, only
from starlette_authz.stores.sql.passkeys import SqlPasskeys
from starlette_authz.stores.sql.totp import SqlTotp
from tests.support.apps import PASSWORD
from tests.support.passkeys import Device
from tests.support.totp import enrol, start

FORM = {"username": "ada", "password": PASSWORD}
both_factors = pytest.mark.parametrize("kind", ["totp", "passkey"])
both_sessions = pytest.mark.parametrize("sessions", ["ticket", "server"])


@pytest.fixture
def two_workers(make_site):
    async def make(sessions, refresh_for=None):
        store = MemoryStore()
        settings = {
            "providers": [Passkeys(), BearerTokens(refresh_for=refresh_for)],
            "features": [Totp()],
            "rules": Rules([only("/safe", users="@", mfa=True), allow("/**", users="@")]),
        }
        sites = [make_site(store=store, sessions=sessions, **settings) for _ in range(2)]
        sites[0].store, sites[0].ada = store, await sites[0].add()
        return sites

    return make


async def begin(kind, site, client):
    """Return a function that sends the last request of a set-up, and the request that removes the factor."""
    if kind == "totp":
        phone = await start(site, client)
        return lambda: client.post("/account/totp/confirm", json={"code": phone.code()}), ("totp", {})
    device = Device()
    return lambda: device.add(client), ("passkeys", {"id": device.id})


def remove(client, folder, fields):
    return client.post(f"/account/{folder}/remove", json=fields)


def holder(site, tokens):
    client = site.browser()
    client.headers["authorization"] = f"Bearer {tokens['access_token']}"
    return client


async def factors_of(client):
    """Return how many factors the client's login counts as, which is 0 if it has ended."""
    answers = [await client.get(path, headers={"accept": "application/json"}) for path in ("/desk", "/safe")]
    return sum(each.status_code == 200 for each in answers)


async def down(*arguments, **named):
    raise Unavailable("it is down")


@both_sessions
@pytest.mark.parametrize(("kind", "refresh_for"), [("totp", None), ("passkey", 86400)])
async def test_the_token_that_adds_the_first_factor_has_two(two_workers, kind, sessions, refresh_for):
    site, other = await two_workers(sessions, refresh_for)
    own, bystander = [(await site.client.post("/token", data=FORM)).json() for _ in range(2)]
    assert [await factors_of(holder(each, own)) for each in (site, other)] == [1, 1]
    finish, removal = await begin(kind, site, holder(site, own))
    assert len((await finish()).json()["recovery_codes"]) == 10
    await other.auth._impl.sessions.revocations.catch_up()
    for minutes in (0, 50):
        site.clock.advance(minutes=minutes)
        for worker in (site, other):
            assert [await factors_of(holder(worker, each)) for each in (own, bystander)] == [2, 0]
    if refresh_for:
        site.clock.advance(minutes=120)
        form = {"grant_type": "refresh_token", "refresh_token": own["refresh_token"]}
        own = (await other.client.post("/token", data=form)).json()
        assert await factors_of(holder(site, own)) == 2
    folder, fields = removal
    assert (await remove(holder(site, own), folder, {**fields, "current_password": PASSWORD})).is_success
    assert await factors_of(holder(site, own)) == 0


@both_sessions
@both_factors
async def test_no_login_has_two_factors_once_the_last_is_removed(two_workers, kind, sessions):
    site, _ = await two_workers(sessions)
    await site.sign_in()
    finish, removal = await begin(kind, site, site.client)
    code = (await finish()).json()["recovery_codes"][0]
    await site.sign_in(client=(elsewhere := site.browser()))
    await elsewhere.post("/second-factor", json={"code": code})
    (copy := site.browser()).cookies.update(site.client.cookies)
    assert [await factors_of(each) for each in (site.client, elsewhere, copy)] == [2, 2, 2]

    assert (await remove(site.client, *removal)).status_code == 204
    assert [await factors_of(each) for each in (site.client, elsewhere, copy)] == [1, 0, 0]
    await site.sign_in()
    assert await factors_of(site.client) == 1
    await enrol(site)
    assert await factors_of(site.client) == 2


async def test_a_login_keeps_two_factors_while_the_account_has_one_left(two_workers):
    site, _ = await two_workers("ticket")
    await site.sign_in()
    await enrol(site)
    await (device := Device()).add(site.client)
    await device.sign_in(elsewhere := site.browser())
    assert (await remove(site.client, "totp", {})).status_code == 204
    assert [await factors_of(each) for each in (site.client, elsewhere)] == [2, 0]


@both_factors
@pytest.mark.parametrize(("sessions", "call"), [("ticket", "publish"), ("server", "delete_user_sessions")])
async def test_a_set_up_that_cannot_end_other_logins_adds_nothing(
    two_workers, monkeypatch, kind, sessions, call
):
    site, _ = await two_workers(sessions)
    await site.sign_in()
    finish, _ = await begin(kind, site, site.client)
    with monkeypatch.context() as patch:
        patch.setattr(MemoryStore, call, down)
        assert (await finish()).status_code == 503
    assert (await site.sign_in(client=(elsewhere := site.browser()))).status_code == 200
    assert "factor_added" not in [each.kind for each in site.events]
    assert len((await finish()).json()["recovery_codes"]) == 10
    assert [await factors_of(each) for each in (site.client, elsewhere)] == [2, 0]


@both_factors
async def test_a_factor_that_cannot_be_taken_back_shows_its_codes(two_workers, monkeypatch, caplog, kind):
    site, _ = await two_workers("ticket")
    await site.sign_in()
    finish, _ = await begin(kind, site, site.client)
    with monkeypatch.context() as patch:
        for place in ((MemoryStore, "publish"), (SqlTotp, "take_back"), (SqlPasskeys, "remove")):
            patch.setattr(*place, down)
        code = (await finish()).json()["recovery_codes"][0]
    assert "were not ended" in caplog.text
    assert (await site.client.post("/second-factor", json={"code": code})).status_code == 200


async def test_an_app_that_races_a_reset_of_the_password_is_not_kept(two_workers, monkeypatch):
    (site, _), confirm = await two_workers("ticket"), SqlTotp.confirm

    async def reset_and_confirm(*arguments, **named):
        await site.auth.set_password(site.ada.id, "one that only the owner knows")
        return await confirm(*arguments, **named)

    await site.sign_in()
    finish, _ = await begin("totp", site, site.client)
    monkeypatch.setattr(SqlTotp, "confirm", reset_and_confirm)
    assert (await finish()).json().get("error") == "not_signed_in"
    assert (await site.sign_in(password="one that only the owner knows")).status_code == 200


@both_sessions
async def test_no_code_is_spent_while_the_store_is_down(two_workers, monkeypatch, sessions):
    site, _ = await two_workers(sessions)
    await site.sign_in()
    phone = await enrol(site)
    for code in (phone.recovery_codes[0], phone.next_code()):
        await site.sign_in(client=(client := site.browser()))
        with monkeypatch.context() as patch:
            for call in ("read_feed", "create_session"):
                patch.setattr(MemoryStore, call, down)
            assert (await client.post("/second-factor", json={"code": code})).status_code == 503
        assert (await client.post("/second-factor", json={"code": code})).status_code == 200


async def test_looking_for_unlisted_factors_is_one_query_and_no_new_right(
    make_site, postgres_server, postgres_url, limited_role
):
    url, as_owner = limited_role
    await make_site(database=postgres_url).add(email=None)
    as_owner("GRANT SELECT, UPDATE ON ALL TABLES IN SCHEMA public TO {role}")
    site, statements, logged = make_site(database=url), [], len(postgres_server.output())
    assert (await site.sign_in()).status_code == 200

    def note(connection, cursor, statement, *rest):
        statements.append(statement)

    event.listen(Engine, "before_cursor_execute", note)
    try:
        assert await site.auth._impl.factors.methods_of("1") == ()
    finally:
        event.remove(Engine, "before_cursor_execute", note)
    assert len(statements) == 1
    assert as_owner("SELECT count(*) FROM pg_tables WHERE tablename LIKE '%factor%'") == "0"
    assert "ERROR" not in postgres_server.output()[logged:]


@pytest.mark.parametrize("path", ["/second-factor", "/token"])
@pytest.mark.parametrize(("is_renewed", "retry_passes"), [(False, True), (True, False)])
async def test_a_full_store_costs_no_recovery_code(two_workers, monkeypatch, path, is_renewed, retry_passes):
    site, _ = await two_workers("server")
    await site.sign_in()
    code = (await enrol(site)).recovery_codes[0]
    await site.sign_in(client=(client := site.browser()))

    async def full(*arguments, **named):
        if is_renewed:
            await site.auth._impl.factors.renew_recovery_codes(site.ada.id)
        await down()

    fields = {**FORM, "code": code, "otp": code}
    with monkeypatch.context() as patch:
        patch.setattr(MemoryStore, "create_session", full)
        assert (await client.post(path, json=fields)).status_code == 503
    assert (await client.post(path, json=fields)).is_success is retry_passes


@both_factors
@pytest.mark.parametrize(("sessions", "call"), [("ticket", "publish"), ("server", "delete_user_sessions")])
async def test_a_removal_that_cannot_end_other_logins_removes_nothing(
    two_workers, monkeypatch, kind, sessions, call
):
    site, _ = await two_workers(sessions)
    await site.sign_in()
    finish, removal = await begin(kind, site, site.client)
    code = (await finish()).json()["recovery_codes"][0]
    await site.sign_in(client=(lost := site.browser()))
    await lost.post("/second-factor", json={"code": code})
    missing = ("passkeys", {"id": "x"}) if kind == "totp" else ("totp", {})
    assert (await remove(site.client, *missing)).status_code == 404
    with monkeypatch.context() as patch:
        patch.setattr(MemoryStore, call, down)
        assert (await remove(site.client, *removal)).status_code == 503
    assert [await factors_of(each) for each in (site.client, lost)] == [2, 2]
    assert (await remove(site.client, *removal)).status_code == 204
    assert [await factors_of(each) for each in (site.client, lost)] == [1, 0]


@both_sessions
@pytest.mark.parametrize("failing", ["table", "store"])
async def test_an_outage_within_a_removal_gets_a_true_answer(two_workers, monkeypatch, sessions, failing):
    (site, _), real = await two_workers(sessions), SqlTotp.remove
    await site.sign_in()
    phone = await enrol(site)
    await site.sign_in(client=(lost := site.browser()))
    await lost.post("/second-factor", json={"code": phone.next_code()})

    async def remove_and_lose_the_store(*arguments):
        for call in ("publish", "delete_user_sessions"):
            patch.setattr(MemoryStore, call, down)
        return await real(*arguments)

    with monkeypatch.context() as patch:
        patch.setattr(SqlTotp, "remove", down if failing == "table" else remove_and_lose_the_store)
        status = (await remove(site.client, "totp", {})).status_code
    is_left = bool(await site.auth._impl.factors.methods_of(site.ada.id))
    assert (status, is_left) == ((503, True) if failing == "table" else (204, False))
    assert [await factors_of(each) > 0 for each in (site.client, lost)] == [True, False]

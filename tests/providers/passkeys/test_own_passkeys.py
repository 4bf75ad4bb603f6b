"""Adding, naming and removing passkeys."""

import asyncio

import pytest

from starlette_authz import AccountPages, EmailLogin, Passkeys
from starlette_authz.providers.passkeys import account
from starlette_authz.stores.sql.passkeys import SqlPasskeys
from starlette_authz.testing import login_as
from tests.support.accounts import Directory, text_of
from tests.support.apps import PASSWORD
from tests.support.passkeys import PRESENT, Device

PATH = "/account/passkeys"
ADD, OPTIONS, RENAME, REMOVE = (f"{PATH}/{each}" for each in ("add", "add/options", "rename", "remove"))


async def names(client):
    return [each["name"] for each in (await client.get(PATH)).json()["passkeys"]]


def refusal(answer):
    return answer.status_code, answer.json()["error"]


async def test_the_first_passkey_brings_recovery_codes_and_ends_the_other_logins(make_site):
    site = make_site(providers=[Passkeys()])
    ada, other, first = await site.add(), site.browser(), Device()
    await site.sign_in(client=other)
    await site.sign_in()
    added = (await first.add(site.client, name=" phone ")).json()
    details = {"id": first.id, "name": "phone", "created_at": site.clock(), "last_used_at": None}
    assert (added["passkey"], len(added["recovery_codes"])) == (details, 10)
    assert (await site.who(), await site.who(other)) == ("ada", "")
    assert '"phone" was added' in text_of(await site.mail())
    assert ("factor_added", ada.id) in [(event.kind, event.user_id) for event in site.events]

    options = (await site.client.post(OPTIONS)).json()
    assert [each["id"] for each in options["excludeCredentials"]] == [first.id]
    assert options["user"] == {"id": first.handle, "name": "ada", "displayName": "ada"}
    assert {options["authenticatorSelection"][key] for key in ("residentKey", "userVerification")} == {
        "required"
    }
    site.clock.advance(seconds=1)
    assert (await Device().add(site.client)).json()["recovery_codes"] == []
    assert await names(site.client) == ["phone", "Passkey"]


async def test_a_login_with_one_factor_changes_nothing(site):
    login_as(client := site.browser(), site.auth, site.ada)
    for path in (OPTIONS, RENAME, REMOVE):
        answer = await client.post(
            path, json={"id": site.device.id, "name": "x", "current_password": PASSWORD}
        )
        assert refusal(answer) == (401, "second_factor_required")
    assert (await client.post(ADD, json=await Device().answer(site.client, ADD))).status_code == 400
    assert await names(site.client) == ["phone"]


async def test_options_from_before_the_first_factor_do_not_add_a_second(make_site, monkeypatch):
    site = make_site(providers=[Passkeys()])
    await site.add()
    await site.sign_in()
    late = await Device().answer(site.client, ADD)
    # As in the moment before the first factor has ended the other logins.
    monkeypatch.setattr(account, "go_on_with_factor", lambda *arguments, **named: asyncio.sleep(0))
    await Device().add(site.client)
    assert refusal(await site.client.post(ADD, json=late)) == (401, "second_factor_required")


async def test_a_passkey_that_races_a_reset_of_the_password_is_not_kept(site, monkeypatch):
    add = SqlPasskeys.add

    async def reset_and_add(*arguments):
        await site.auth.set_password(site.ada.id, "one that only the owner knows")
        return await add(*arguments)

    monkeypatch.setattr(SqlPasskeys, "add", reset_and_add)
    assert refusal(await (late := Device()).add(site.client)) == (401, "not_signed_in")
    assert (await late.sign_in(site.browser())).status_code == 400


async def test_a_change_needs_a_recent_sign_in_or_the_password(site):
    site.clock.advance(minutes=11)
    for path, status in [(OPTIONS, 200), (REMOVE, 204)]:
        body = {"id": site.device.id}
        assert refusal(await site.client.post(path, json=body)) == (401, "sign_in_again")
        assert (await site.client.post(path, json={**body, "current_password": "wrong"})).status_code == 422
        assert (
            await site.client.post(path, json={**body, "current_password": PASSWORD})
        ).status_code == status


async def test_a_passkey_that_could_not_sign_in_is_not_kept(site):
    broken, long = Device(), Device()
    broken.cose_key = lambda: {**Device().cose_key(), -2: b"\1" * 32}
    long.raw_id = bytes(1024)
    for device, changes in [(Device(), {"flags": PRESENT}), (broken, {}), (long, {})]:
        assert refusal(await device.sign_in(site.client, ADD, **changes)) == (400, "invalid_passkey")
    assert await names(site.client) == ["phone"]


async def test_another_account_cannot_take_rename_or_remove_a_passkey(site):
    login_as(bob := site.browser(), site.auth, await site.add("bob", None), mfa=True)
    (twin := Device()).raw_id = site.device.raw_id
    assert refusal(await twin.add(bob)) == (409, "passkey_taken")
    for path in (RENAME, REMOVE):
        assert refusal(await bob.post(path, json={"id": site.device.id, "name": "x"})) == (404, "not_found")
    assert (await site.device.sign_in(site.browser())).json()["user"]["name"] == "ada"


async def test_the_number_of_passkeys_is_limited(site, monkeypatch):
    monkeypatch.setattr(account, "MAX_PASSKEYS", 2)
    late = await Device().answer(site.client, ADD)
    await Device().add(site.client)
    assert refusal(await site.client.post(OPTIONS)) == (409, "too_many_passkeys")
    assert refusal(await site.client.post(ADD, json=late)) == (409, "too_many_passkeys")


async def test_a_name_is_checked_and_stays_text(enrol):
    site = await enrol(features=[AccountPages()])
    for name in ("", " ", "a\nb", "a\0", "a" * 101):
        assert (await site.client.post(RENAME, json={"id": site.device.id, "name": name})).status_code == 422
    assert (await site.client.post(OPTIONS, json={"name": "a\nb"})).json()["field"] == "name"
    assert (await site.client.post(RENAME, json={"id": site.device.id, "name": "<i>🔑"})).status_code == 204
    for path in ("/account", PATH):
        page = await site.client.get(path, headers={"accept": "text/html"})
        assert "<bdi>&lt;i&gt;🔑</bdi>" in page.text
        assert "script-src 'self'" in page.headers["content-security-policy"]


async def test_passkeys_without_a_name_can_be_told_apart(site):
    for _ in range(3):
        site.clock.advance(seconds=1)
        await Device().add(site.client)
    assert await names(site.client) == ["phone", "Passkey", "Passkey 2", "Passkey 3"]


async def test_a_device_can_replace_the_passkey_that_was_removed(site):
    await site.client.post(REMOVE, json={"id": site.device.id})
    await (again := Device()).add(site.client)
    assert again.handle == site.device.handle


@pytest.mark.parametrize("server_sessions", [False, True])
@pytest.mark.parametrize("path", ["/passkeys/login", "/passkeys/second-factor"])
async def test_a_login_that_races_the_removal_of_its_passkey_is_not_kept(
    enrol, monkeypatch, path, server_sessions
):
    site, note_use = await enrol(server_sessions=server_sessions), SqlPasskeys.note_use

    async def note_use_and_remove(*arguments):
        noted = await note_use(*arguments)
        assert (await site.client.post(REMOVE, json={"id": site.device.id})).status_code == 204
        site.clock.advance(seconds=1)
        return noted

    monkeypatch.setattr(SqlPasskeys, "note_use", note_use_and_remove)
    await (lost := site.browser()).post("/login", json={"username": "ada", "password": PASSWORD})
    assert (await site.device.sign_in(lost, path)).status_code in (400, 401)
    assert (await site.who(), await site.who(lost)) == ("ada", "")


async def test_removing_a_passkey_ends_the_logins_of_its_device(site):
    await site.device.sign_in(lost := site.browser())
    await site.mail()
    assert (await site.client.post(REMOVE, json={"id": site.device.id})).status_code == 204
    assert (await site.who(), await site.who(lost)) == ("ada", "")
    assert '"phone" was removed' in text_of(await site.mail())
    assert (await site.device.sign_in(lost)).status_code == 400
    assert (await site.sign_in(client=lost)).status_code == 200
    assert await site.auth._impl.factors.table.count_recovery_codes(site.ada.id) == 0


@pytest.mark.parametrize(
    ("other_way", "statuses"), [(None, [204, 409]), ("mail", [204, 204]), ("link", [204, 204])]
)
async def test_the_last_way_in_cannot_be_removed(make_site, other_way, statuses):
    site = make_site(providers=[Passkeys(), Directory({}), *([EmailLogin()] if other_way == "mail" else [])])
    ada, devices = await site.add(password_hash=None), [Device(), Device()]
    if other_way == "link":
        await site.users.link(ada.id, "corp", "ADA")
    login_as(site.client, site.auth, ada)
    for each in devices:
        await each.add(site.client)
    assert [
        (await site.client.post(REMOVE, json={"id": each.id})).status_code for each in devices
    ] == statuses


async def test_a_passkey_does_not_let_an_account_leave_its_only_provider(make_site):
    directory = Directory({"eve": PASSWORD}, create_accounts=True)
    site = make_site(providers=[Passkeys(), directory], features=[AccountPages()])
    await site.sign_in("eve")
    await Device().add(site.client)
    answer = await site.client.post("/account/providers/unlink", json={"provider": "corp", "subject": "EVE"})
    assert refusal(answer) == (409, "last_way_in")

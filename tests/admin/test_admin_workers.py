"""Two workers on one database: what one writes, the other reads, and neither undoes the other."""

import asyncio

import pytest

from starlette_authz import Unavailable, role
from starlette_authz.base import poller as poller
from starlette_authz.sql import SqlPolicy, SqlStore, SqlUsers
from tests.support.newsroom import Newsroom

ROUNDS = 5


@pytest.fixture
async def workers(sql_url, monkeypatch):
    # Neither polls by itself, so a worker knows of the other's change only if it asks.
    monkeypatch.setattr(poller, "POLL_INTERVAL", 600)
    monkeypatch.setattr(poller, "MAX_LAG", 600)
    one, other = (
        Newsroom(SqlUsers(sql_url), SqlPolicy(sql_url), store=SqlStore(sql_url), sessions="ticket")
        for _ in range(2)
    )
    async with one.auth:
        await one.fill()
        other.people = one.people
        async with other.auth:
            yield one, other


@pytest.fixture
async def clients(workers):
    return [await worker.client("ada") for worker in workers]


async def statuses(*attempts):
    return sorted(response.status_code for response in await asyncio.gather(*attempts))


async def test_a_removal_and_an_addition_both_hold(workers, clients):
    users, user_id = workers[0].users, workers[0].people["dara"].id
    for _ in range(ROUNDS):
        await users.set_roles(user_id, ["admin"])
        assert await statuses(
            clients[0].attempt("users/remove-role", user_id=user_id, role="admin"),
            clients[1].attempt("users/add-role", user_id=user_id, role="reader"),
        ) == [204, 204]
        assert (await users.by_id(user_id)).user.roles == ("reader",)


@pytest.mark.parametrize(
    ("on_account", "assigned"),
    [(["admin", "deputy"], []), ([], ["admin", "deputy"]), (["admin"], ["deputy"])],
    ids=["account", "graph", "one-of-each"],
)
async def test_an_administrator_cannot_give_up_both_ways_in_at_once(workers, on_account, assigned):
    room = workers[0]
    await room.rbac.add(role("deputy", ["admin"]))
    for number in range(ROUNDS):
        user = room.people["eve"] = await room.users.create(f"eve-{number}", None, on_account)
        for name in assigned:
            await room.rbac.assign(user.id, name)
        await workers[1].rbac._impl.replica.catch_up()
        clients = [await worker.client("eve") for worker in workers]
        removals = [("users/remove-role", {"role": name}) for name in on_account]
        removals += [("roles/revoke", {"name": name}) for name in assigned]
        attempts = (
            client.attempt(name, user_id=user.id, **fields)
            for client, (name, fields) in zip(clients, removals, strict=True)
        )
        assert 409 in await statuses(*attempts)
        await room.rbac._impl.replica.catch_up()
        assert room.rbac.can((await room.users.by_id(user.id)).user, "admin")


async def test_a_link_stays_if_the_other_way_in_goes_during_its_removal(workers, monkeypatch):
    room = workers[0]
    await room.rbac.add(role("deputy", ["admin"]))
    user = room.people["eve"] = await room.users.create("eve", None, ["admin", "deputy"])
    one, other = [await worker.client("eve") for worker in workers]
    require_of = room.rbac._impl.require_of

    async def overtaken(*arguments):
        await other.do("users/remove-role", user_id=user.id, role="admin")
        await require_of(*arguments)

    monkeypatch.setattr(room.rbac._impl, "require_of", overtaken)
    assert (await one.attempt("roles/remove-child", parent="deputy", child="admin")).status_code == 409
    assert room.rbac.can((await room.users.by_id(user.id)).user, "admin")


async def test_an_administrator_cannot_unlink_both_identities_at_once(workers):
    room = workers[0]
    for number in range(ROUNDS):
        user = room.people["eve"] = await room.users.create(f"eve-{number}", None, "admin")
        subjects = [f"a-{number}", f"b-{number}"]
        for subject in subjects:
            await room.users.link(user.id, "corp", subject)
        clients = [await worker.client("eve") for worker in workers]
        await statuses(
            *(
                client.attempt("users/unlink", user_id=user.id, provider="corp", subject=subject)
                for client, subject in zip(clients, subjects, strict=True)
            )
        )
        assert len(await room.users.links(user.id)) == 1


@pytest.mark.parametrize(
    ("name", "fields"),
    [
        ("roles/assign", {"name": "editor"}),
        ("entries/set", {"key": "sport", "action": "edit", "effect": "allow"}),
    ],
)
async def test_a_grant_that_crosses_a_deletion_leaves_nothing(workers, clients, monkeypatch, name, fields):
    room, user_id = workers[0], workers[0].people["cleo"].id
    by_name = room.users.by_name

    async def found_and_then_deleted(user_name):
        account = await by_name(user_name)
        await clients[1].do("users/delete", user_id=user_id)
        return account

    monkeypatch.setattr(room.users, "by_name", found_and_then_deleted)
    assert (await clients[0].attempt(name, user_name="cleo", **fields)).status_code == 404
    assert (room.rbac.assignments(user_id), room.acl.entries("sport")) == ({}, [])


async def test_what_one_worker_wrote_the_other_shows_at_once(clients):
    one, other = clients
    for form in ({"do": "roles/create", "name": "intern"}, {"do": "objects/create", "key": "weather"}):
        redirect = await one.post("/access/users", data=form)
        assert (await other.get(redirect.headers["location"])).status_code == 200
    await one.do("classes/add-member", class_name="daily", key="weather")
    assert (await other.read("classes/members", class_name="daily"))["total_rows"] == 1
    await one.do("roles/assign", name="intern", user_name="bob")
    await other.do("roles/delete", name="intern")
    question = {"user_name": "bob", "action": "read", "key": "sport"}
    assert (await one.do("ask/check", **question))["allowed"]
    await other.do("entries/set", **question, effect="deny")
    assert not (await one.do("ask/check", **question))["allowed"]


@pytest.mark.parametrize(
    ("name", "question", "field"),
    [("ask/token", {}, "valid"), ("ask/check", {"permission": "readPost"}, "allowed")],
)
async def test_a_sign_out_on_one_worker_is_known_to_the_next_question(
    workers, clients, name, question, field
):
    cookie = (await workers[0].client("bob")).cookies["authz"]
    assert (await clients[1].do(name, token=cookie, **question))[field]
    await clients[0].do("users/sign-out", user_id=workers[0].people["bob"].id)
    assert not (await clients[1].do(name, token=cookie, **question))[field]


async def test_a_question_does_not_wait_for_a_storage_that_is_known_to_be_down(workers, clients, monkeypatch):
    reads = []

    async def fail(storage, log, mark):
        reads.append(log)
        raise Unavailable("the database did not answer")

    monkeypatch.setattr("starlette_authz.stores.sql.policy.SqlStorage.read", fail)
    question = {"user_name": "bob", "permission": "reader"}
    assert (await clients[0].attempt("ask/check", **question)).json()["allowed"]
    assert reads
    reads.clear()
    assert (await clients[0].attempt("ask/check", **question)).json()["allowed"]
    assert reads == []

"""Logins end when they should, even as settings change, clocks differ and stores misbehave."""

import json

import pytest

from starlette_authz import MemoryStore
from starlette_authz.sessions.keys import Keyring, Sealer
from tests.support.apps import SECRET, Table, client_of, make_auth, make_client, sign_in, who
from tests.support.clock import Clock


def new_cookie(client):
    return sign_in(client_of(client.app)).cookies["authz"]


def test_cap_shorter_than_the_timeout_holds(quick_kind, clock):
    client = make_client(make_auth(max_lifetime=60, clock=clock, **quick_kind))
    sign_in(client)
    clock.advance(59)
    assert who(client) == "ada"
    clock.advance(1)
    assert who(client) == ""


def test_lowered_cap_applies_at_the_next_renewal(quick_kind, clock):
    cookie = new_cookie(make_client(make_auth(clock=clock, **quick_kind)))
    stricter = make_client(make_auth(max_lifetime=600, clock=clock, **quick_kind))
    assert who(stricter, cookie) == "ada"
    clock.advance(minutes=15)
    assert who(stricter, cookie) == ""


def test_user_store_that_answers_with_another_account_ends_the_login(quick_kind, clock):
    users = Table()
    client = make_client(make_auth(users=users, clock=clock, **quick_kind))
    sign_in(client, "bob")
    users.accounts["2"] = users.accounts["1"]
    clock.advance(minutes=15)
    assert who(client) == ""


@pytest.mark.parametrize(("version", "name"), [(1, "ada"), (2, "")])
def test_ticket_of_a_newer_version_is_a_guest(version, name):
    client, sealer = make_client(make_auth()), Sealer(Keyring(SECRET), "ticket/cookie")
    fields = json.loads(sealer.open(new_cookie(client).encode()))
    assert who(client, sealer.seal(json.dumps([version, *fields[1:]]).encode()).decode()) == name


def test_revocation_holds_when_the_clock_is_set_back(clock):
    client = make_client(make_auth(clock=clock))
    cookie = sign_in(client).cookies["authz"]
    client.post("/logout")
    clock.advance(minutes=32)
    # Any sign-out sweeps the revocations that have expired.
    sign_in(client, "bob")
    client.post("/logout")
    clock.advance(minutes=-4)
    assert who(client, cookie) == ""


async def test_worker_with_a_slow_clock_ends_a_login_that_followed_a_fast_ones_sign_out(clock):
    shared = {"store": MemoryStore(), "sessions": "ticket"}
    async with make_auth(clock=Clock(clock() + 60), **shared) as fast:
        await fast.logout_everywhere("1")
    async with make_auth(clock=clock, **shared) as slow:
        client = make_client(slow)
        cookie = new_cookie(client)
        assert who(client, cookie) == "ada"
        await slow.logout_everywhere("1")
        assert who(client, cookie) == ""


async def test_earlier_revocation_that_arrives_late_revives_nothing(clock):
    store = MemoryStore()
    shared = {"store": store, "sessions": "ticket", "clock": clock}
    async with make_auth(**shared) as auth:
        await auth.logout_everywhere("1")
        (earlier,) = (await store.read_feed("", now=clock())).notices
        cookie = new_cookie(make_client(auth))
        await auth.logout_everywhere("1")
    await store.publish(earlier, now=clock())
    assert who(make_client(make_auth(**shared)), cookie) == ""


@pytest.mark.parametrize("sessions", ["ticket", "server"])
async def test_signing_out_again_with_a_dead_cookie_adds_nothing_to_the_feed(sessions, clock):
    store = MemoryStore()
    client = make_client(make_auth(store=store, sessions=sessions, clock=clock))
    headers = {"cookie": f"authz={new_cookie(client)}"}
    for _ in range(4):
        assert client.post("/logout", headers=headers).status_code == 303
    assert len((await store.read_feed("", now=clock())).notices) == 1

"""Cookies, tokens and session records of format 1 open in every release."""

import json
from pathlib import Path

import pytest

from starlette_authz import Account, BearerTokens, MemoryStore, Users
from starlette_authz.sessions.keys import Keyring, Sealer
from starlette_authz.sessions.store import Revocation, StoredSession
from starlette_authz.sessions.ticket import decode_login
from tests.support.apps import ADA, SECRET, client_of, make_auth, make_client, sign_in, who
from tests.support.clock import Clock

SAMPLES = Path(__file__).parents[1] / "samples"
SAMPLE = json.loads((SAMPLES / "logins_1.json").read_text())
NOW = SAMPLE["issued_at"]


def client_at(minutes, **settings):
    users = Users([Account(ADA, SAMPLE["password_hash"])])
    clock = Clock(NOW + 60 * minutes)
    return make_client(
        make_auth(SAMPLE["secret"], users=users, providers=[BearerTokens()], clock=clock, **settings)
    )


@pytest.mark.parametrize("minutes", [1, 20])
async def test_samples_open_and_still_match_their_account(minutes):
    client = client_at(minutes)
    assert who(client, SAMPLE["encrypted_cookie"]) == who(client, SAMPLE["readable_cookie"]) == "ada"
    assert who(client, authorization=f"Bearer {SAMPLE['token']}") == "ada"

    store = MemoryStore()
    record = StoredSession(SAMPLE["session_ticket"].encode(), {})
    await store.create_session(SAMPLE["session_key"], record, user_id="1", now=NOW, expires_at=NOW + 1800)
    assert who(client_at(minutes, store=store), SAMPLE["session_cookie"]) == "ada"


async def test_token_of_a_server_session_opens():
    sample, store = json.loads((SAMPLES / "logins_1_session_token.json").read_text()), MemoryStore()
    record = StoredSession(sample["session_ticket"].encode(), {})
    await store.create_session(sample["session_key"], record, user_id="1", now=NOW, expires_at=NOW + 3600)
    assert who(client_at(20, store=store), authorization=f"Bearer {sample['token']}") == "ada"


def test_record_opens_whole():
    login = decode_login(SAMPLE["session_ticket"].encode())
    assert (login.user, login.source, login.address, login.browser) == (
        ADA,
        "password",
        "192.0.2.1",
        "testclient",
    )
    assert (login.issued_at, login.expires_at, login.ends_at) == (NOW, NOW + 1800, NOW + 12 * 3600)


async def test_stored_sign_out_notice_still_revokes():
    store = MemoryStore()
    await store.publish(Revocation("u", "1", 1_800_000_000_123, NOW + 600), now=NOW)
    assert who(client_at(1, store=store, sessions="ticket"), SAMPLE["encrypted_cookie"]) == ""


@pytest.mark.parametrize("record", [SAMPLE["session_ticket"].replace("[1,", "[2,", 1), "", "{}", "[1]", "7"])
def test_newer_or_damaged_record_is_nobody(record):
    assert decode_login(record.encode()) is None


def new_cookie(client):
    return sign_in(client_of(client.app)).cookies["authz"]


@pytest.mark.parametrize(("version", "name"), [(1, "ada"), (2, "")])
def test_ticket_of_a_newer_version_is_a_guest(version, name):
    client, sealer = make_client(make_auth()), Sealer(Keyring(SECRET), "ticket/cookie")
    fields = json.loads(sealer.open(new_cookie(client).encode()))
    assert who(client, sealer.seal(json.dumps([version, *fields[1:]]).encode()).decode()) == name

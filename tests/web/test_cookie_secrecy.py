"""What a cookie gives away, and when an earlier one stops working."""

import base64

import pytest

from starlette_authz import Cookie, MemoryStore, User
from starlette_authz.sessions.backend import Opened
from starlette_authz.sessions.keys import NONCE_BYTES
from starlette_authz.sessions.ticket import Login
from tests.support.apps import PASSWORD, client_of, make_app, make_auth, make_client, sign_in, who


def payloads(app, count):
    cookies = [sign_in(client_of(app)).cookies["authz"] for _ in range(count)]
    return [base64.urlsafe_b64decode(cookie.partition(".")[0][1:] + "==") for cookie in cookies]


def test_no_two_tickets_share_a_nonce():
    assert len({payload[:NONCE_BYTES] for payload in payloads(make_app(make_auth()), 5)}) == 5


def test_the_repr_of_an_opened_login_leaves_out_its_cookie():
    assert "sealed" not in repr(Opened(Login("7", User("1"), 0, 0, 1, 1, "app"), b"sealed"))


async def test_session_id_is_random_and_the_store_never_sees_it(clock):
    store = MemoryStore()
    ids = payloads(make_app(make_auth(store=store, clock=clock)), 8)
    varying_bytes = sum(len(set(column)) > 1 for column in zip(*ids, strict=True))
    assert varying_bytes * 8 >= 192
    stored = await store.user_sessions("1", now=clock())
    assert len(stored) == 8
    for secret in ids:
        for spelling in (secret.hex(), base64.urlsafe_b64encode(secret).decode()):
            assert spelling[8:20] not in repr(stored)


@pytest.mark.parametrize("settings", [{"name": "__Host-a"}, {"name": "__Secure-a"}, {"same_site": "none"}])
def test_cookie_that_needs_secure_has_it_on_localhost_too(settings):
    client = make_client(make_auth(cookie=Cookie(**settings)), base_url="http://localhost")
    assert "Secure" in sign_in(client).headers["set-cookie"].split("; ")


def test_signing_in_again_ends_the_earlier_cookie(quick_kind):
    client = make_client(make_auth(**quick_kind))
    earlier = sign_in(client).cookies["authz"]
    assert who(client, earlier) == "ada"
    later = sign_in(client).cookies["authz"]
    assert (who(client, earlier), who(client, later)) == ("", "ada")


def test_get_signs_nobody_in_or_out():
    client = make_client(make_auth())
    client.get("/login", params={"username": "ada", "password": PASSWORD})
    assert who(client) == ""
    sign_in(client)
    client.get("/logout")
    assert who(client) == "ada"

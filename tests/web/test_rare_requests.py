"""Checks that only an unusual combination of credentials, apps or faults reaches."""

import gc
import html
import re
import tracemalloc
from dataclasses import replace
from functools import partial

import pytest
from starlette.routing import Mount, Route, WebSocketRoute
from starlette.websockets import WebSocketDisconnect

from starlette_authz import BasicAuth, BearerJwt, Rbac, Rules, User, allow, deny, requires, role
from tests.support.apps import (
    PASSWORD,
    SECRET,
    Table,
    call,
    echo,
    make_app,
    make_auth,
    make_client,
    ok,
    sign_in,
)
from tests.support.processes import wait_until


def close_code(socket):
    """Return None while the socket still echoes, so that one that stays open cannot hang a test."""
    socket.send_text("ping")
    return socket.receive().get("code")


def jwt_client(issuer, clock, *routes):
    auth = make_auth(users=None, providers=[BearerJwt(issuer=issuer.url, audience="api")], clock=clock)
    return make_client(auth, *routes, headers={"authorization": f"Bearer {issuer.token(exp=clock() + 60)}"})


def test_outside_token_is_never_a_fresh_sign_in(issuer, clock):
    client = jwt_client(issuer, clock, Route("/sensitive", requires(fresh=300)(ok)))
    assert (client.get("/desk").status_code, client.get("/sensitive").status_code) == (200, 401)


def test_socket_ends_with_its_outside_token(issuer, clock):
    with jwt_client(issuer, clock) as client, client.websocket_connect("/socket") as socket:
        socket.send_text("in time")
        assert socket.receive_text().endswith("in time")
        clock.advance(minutes=2)
        socket.send_text("too late")
        with pytest.raises(WebSocketDisconnect) as closed:
            socket.receive_text()
    assert closed.value.code == 1008


def test_mounted_app_with_an_auth_of_its_own_applies_its_rules():
    inner = make_app(make_auth(SECRET.upper(), rules=Rules([deny("/secret")], default="allow")))
    client = make_client(make_auth(), Mount("/open/inner", inner))
    assert [client.get(f"/open/inner/{page}").status_code for page in ("other", "secret")] == [200, 303]


@pytest.mark.parametrize(("site", "status"), [("same-origin", 200), ("cross-site", 403)])
def test_forwarded_post_with_basic_credentials_is_checked_for_its_origin(site, status):
    auth = make_auth(providers=[BasicAuth()])
    client = make_client(auth, Route("/auth/check", auth.forward_auth))
    headers = {"x-forwarded-uri": "/desk", "x-forwarded-method": "POST", "sec-fetch-site": site}
    assert client.get("/auth/check", headers=headers, auth=("ada", PASSWORD)).status_code == status


def test_guard_that_guests_pass_does_not_take_an_unreadable_login_for_a_guest(clock):
    users = Table()
    auth = make_auth(users=users, rbac=Rbac([role("reader")], default_roles="reader"), clock=clock)
    client = make_client(auth, Route("/open/read", requires(roles="reader")(ok)))
    assert client.get("/open/read").status_code == 200
    sign_in(client)
    users.accounts = None
    clock.advance(minutes=15)
    assert client.get("/open/read").status_code == 503


async def test_long_cookie_headers_of_a_signed_in_user_are_not_kept():
    client = make_client(make_auth())
    ours = b"authz=" + sign_in(client).cookies["authz"].encode()
    tracemalloc.start()
    try:
        for number in range(50):
            header = b"%s; padding%d=%s" % (ours, number, b"x" * 50_000)
            assert (await call(client.app, "/admin", headers=[(b"cookie", header)]))[0] == 200
        gc.collect()
        kept = tracemalloc.get_traced_memory()[0]
    finally:
        tracemalloc.stop()
    assert kept < 1_000_000


def test_target_that_looks_like_an_entity_stays_text_on_the_login_page():
    target = "/desk?a=1&lt;b"
    page = make_client(make_auth()).get("/login", params={"next": target}).text
    assert html.unescape(re.search(r'name="next" value="(.*?)"', page)[1]) == target


def test_socket_answers_nothing_after_a_sign_out():
    with make_client(make_auth()) as client:
        sign_in(client)
        with client.websocket_connect("/socket") as socket:
            client.post("/logout")
            socket.send_text("too late")
            with pytest.raises(WebSocketDisconnect) as closed:
                socket.receive_text()
    assert closed.value.code == 1008


def test_message_that_comes_after_a_sign_out_never_reaches_the_endpoint():
    heard = []

    async def listen(websocket):
        await websocket.accept()
        heard.append(await websocket.receive_text())
        await websocket.send_text("heard")
        heard.append((await websocket.receive()).get("text"))

    with make_client(make_auth(), WebSocketRoute("/listen", listen)) as client:
        sign_in(client)
        with client.websocket_connect("/listen") as socket:
            socket.send_text("in time")
            assert socket.receive_text() == "heard"
            client.post("/logout")
            socket.send_text("too late")
            assert socket.receive()["code"] == 1008
    assert heard[0] == "in time"
    assert "too late" not in heard


@pytest.mark.parametrize("path", ["/admin/live", "/live"])
def test_busy_socket_closes_when_its_role_is_taken_away(path):
    users = Table()
    auth = make_auth(users=users)
    routes = WebSocketRoute("/admin/live", echo), WebSocketRoute("/live", requires(roles="admin")(echo))
    with make_client(auth, *routes) as client:
        sign_in(client)
        with client.websocket_connect(path) as socket:
            assert close_code(socket) is None
            users.accounts["1"] = replace(users.accounts["1"], user=User("1", "ada"))
            client.portal.call(auth.refresh_user, "1")
            assert wait_until(lambda: close_code(socket)) == 1008


def test_proxy_is_told_of_an_outage_unless_the_path_is_open_to_everyone(clock):
    def ask(uri):
        return client.get("/auth/check", headers={"x-forwarded-uri": uri, "x-forwarded-method": "GET"})

    users = Table()
    rules = Rules([allow("/open"), allow("/guests", users="?"), allow("/desk", users="@")])
    auth = make_auth(users=users, rules=rules, clock=clock)
    client = make_client(auth, Route("/auth/check", auth.forward_auth))
    sign_in(client)
    users.accounts = None
    clock.advance(minutes=15)
    assert [ask(uri).status_code for uri in ("/desk", "/guests", "/open")] == [503, 503, 200]
    assert ask("/open").headers["x-auth-user"] == ""


def test_sign_out_reaches_a_socket_whose_idle_login_is_no_longer_stored(quick_kind, clock):
    with make_client(make_auth(clock=clock, **quick_kind)) as client:
        sign_in(client)
        key = client.get("/").json()["ticket"]
        with client.websocket_connect("/socket") as socket:
            if store := quick_kind["store"]:
                # As Redis does when the key expires.
                assert client.portal.call(partial(store.delete_session, key, user_id="1"))
            clock.advance(hours=1)
            assert close_code(socket) is None
            client.post("/logout")
            assert wait_until(lambda: close_code(socket)) == 1008

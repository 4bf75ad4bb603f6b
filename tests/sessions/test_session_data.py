import asyncio

import httpx2
import pytest
from starlette.background import BackgroundTask
from starlette.middleware import Middleware
from starlette.middleware.sessions import SessionMiddleware
from starlette.responses import Response
from starlette.routing import Route

from starlette_authz import MemoryStore, Unavailable
from tests.support.apps import SECRET, client_of, make_app, make_auth, make_client, sign_in, who

URL = "/open/session"


def test_guest_data_carries_over_under_a_new_id(server_kind):
    client = make_client(make_auth(**server_kind))
    assert "set-cookie" not in client.get(URL).headers
    planted = client.post(URL, json={"cart": [1]}).cookies["authz"]
    assert client.get("/").json()["ticket"] is None
    sign_in(client)
    assert client.get(URL).json() == {"cart": [1]}
    assert who(client, planted) == ""
    assert client_of(client.app).get(URL, headers={"cookie": f"authz={planted}"}).json() == {}


@pytest.mark.parametrize(("name", "kept"), [("ada", {"draft": "x"}), ("bob", {})])
def test_only_the_same_user_keeps_the_data(server_kind, name, kept):
    client = make_client(make_auth(**server_kind))
    first = sign_in(client).cookies["authz"]
    client.post(URL, json={"draft": "x"})
    sign_in(client, name)
    assert (client.get(URL).json(), who(client, first)) == (kept, "")


def test_nested_late_and_removing_changes_are_saved(server_kind):
    def change(request):
        request.session["cart"].append(2)
        del request.session["old"]
        return Response(background=BackgroundTask(request.session.update, late=True))

    client = make_client(make_auth(**server_kind), Route("/open/change", change))
    client.post(URL, json={"cart": [1], "old": 0, "né\x00": "é"})
    assert "set-cookie" not in client.get("/open/change").headers
    assert client.get(URL).json() == {"cart": [1, 2], "late": True, "né\x00": "é"}


def test_message_written_after_logout_starts_a_guest_session(server_kind):
    auth = make_auth(**server_kind)

    async def leave(request):
        await auth.logout(request)
        request.session["flash"] = "bye"
        return Response()

    client = make_client(auth, Route("/leave", leave))
    sign_in(client)
    client.post(URL, json={"private": 1})
    client.get("/leave")
    assert (who(client), client.get(URL).json()) == ("", {"flash": "bye"})


def test_guest_session_slides_and_expires(server_kind, clock):
    client = make_client(make_auth(clock=clock, max_lifetime=1800, **server_kind))
    client.post(URL, json={"a": 1})
    for minutes, data in ((20, {"a": 1}), (20, {"a": 1}), (30, {})):
        clock.advance(minutes=minutes)
        assert client.get(URL).json() == data


def test_size_limit_refuses_and_keeps_what_was_there(server_kind):
    client = make_client(make_auth(**server_kind))
    assert client.post(URL, json={"a": "x" * 60_000}).status_code == 200
    assert client.post(URL, json={"b": "x" * 6_000}).status_code == 413
    assert list(client.get(URL).json()) == ["a"]


async def test_parallel_requests_keep_each_others_keys(server_kind):
    both_have_read = asyncio.Barrier(2)

    async def write(request):
        await both_have_read.wait()
        request.session[request.path_params["key"]] = 1
        return Response()

    async with make_auth(**server_kind) as auth:
        transport = httpx2.ASGITransport(make_app(auth, Route("/set/{key}", write)))
        async with httpx2.AsyncClient(transport=transport, base_url="http://testserver") as client:
            await sign_in(client)
            await asyncio.gather(client.get("/set/a"), client.get("/set/b"))
            assert (await client.get(URL)).json() == {"a": 1, "b": 1}


def test_tickets_leave_the_session_to_starlette():
    middleware = [Middleware(SessionMiddleware, secret_key=SECRET)]
    client = client_of(make_app(make_auth(store=MemoryStore(), sessions="ticket"), middleware=middleware))
    sign_in(client)
    assert list(client.post(URL, json={"a": 1}).cookies) == ["session"]
    assert (who(client), client.get(URL).json()) == ("ada", {"a": 1})


def test_sign_in_that_the_store_refuses_loses_nothing(monkeypatch):
    async def refuse(*arguments, **settings):
        raise Unavailable("full")

    store = MemoryStore()
    client = make_client(make_auth(store=store))
    client.post(URL, json={"cart": [1]})
    monkeypatch.setattr(store, "create_session", refuse)
    assert sign_in(client).status_code == 503
    assert client.get(URL).json() == {"cart": [1]}

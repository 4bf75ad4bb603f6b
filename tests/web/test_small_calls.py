"""`current_user`, `has_role`, the parts of an `Auth`, wrapped secrets, and a `User` as a response."""

import asyncio
import contextvars
import gc
import weakref
from types import SimpleNamespace

import httpx
import pytest
from fastapi import FastAPI
from pydantic import BaseModel, SecretStr
from starlette.applications import Starlette
from starlette.background import BackgroundTask
from starlette.datastructures import Secret
from starlette.responses import JSONResponse, Response
from starlette.routing import Mount, Route, WebSocketRoute

from starlette_authz import GUEST, Acl, Auth, ConfigError, Oidc, Rbac, User, role
from starlette_authz.fastapi import CurrentUser, OptionalUser
from tests.support.apps import (
    ADA,
    BOB,
    SECRET,
    Table,
    client_of,
    http_scope,
    make_app,
    make_auth,
    make_client,
    sign_in,
    who,
)


def test_current_user_is_known_throughout_a_request(quick_kind):
    auth, seen = make_auth(**quick_kind), []

    def note():
        seen.append(auth.current_user().name)

    def in_thread(request):
        note()
        return Response(background=BackgroundTask(note))

    async def socket(websocket):
        await websocket.accept()
        note()
        await websocket.send_text("noted")

    async def switch(request):
        await auth.login(request, BOB)
        note()
        await auth.logout(request)
        note()
        return Response()

    inner = Mount("/in", Starlette(routes=[Route("/", in_thread)]))
    client = make_client(auth, inner, WebSocketRoute("/ws", socket), Route("/switch", switch))
    sign_in(client)
    client.get("/in/")
    with client.websocket_connect("/ws") as connection:
        connection.receive_text()
    client.get("/switch")
    assert seen == ["ada", "ada", "ada", "bob", ""]
    assert auth.current_user() is GUEST


async def test_current_user_is_never_another_requests():
    auth, both, contexts = make_auth(), asyncio.Barrier(2), []

    async def endpoint(request):
        await auth.login(request, {"ada": ADA, "bob": BOB}[request.path_params["name"]])
        await both.wait()
        contexts.append(contextvars.copy_context())
        return JSONResponse(auth.current_user().name)

    transport = httpx.ASGITransport(make_app(auth, Route("/open/{name}", endpoint)))
    async with httpx.AsyncClient(transport=transport, base_url="http://testserver") as client:
        answers = await asyncio.gather(client.get("/open/ada"), client.get("/open/bob"))
    assert [each.json() for each in answers] == ["ada", "bob"]
    # As in a task that a request started, and that outlives it.
    assert [context.run(auth.current_user) for context in contexts] == [GUEST, GUEST]


def test_each_auth_names_its_own_current_user():
    outer, inner, unused = make_auth(), Auth(SECRET[::-1]), make_auth()

    def endpoint(request):
        return JSONResponse([each.current_user().name for each in (outer, inner, unused)])

    client = make_client(outer, Mount("/in", make_app(inner, Route("/who", endpoint))))
    sign_in(client)
    assert client.get("/in/who").json() == ["ada", "", ""]


def test_has_role_follows_the_graph():
    auth = make_auth(rbac=Rbac([role("member"), role("admin", "member")]))
    assert [auth.has_role(ADA, name) for name in ("admin", "member", "Admin", "x")] == [
        True,
        True,
        False,
        False,
    ]
    assert [auth.has_role(user, "admin") for user in (BOB, GUEST)] == [False, False]
    assert [make_auth().has_role(ADA, name) for name in ("admin", "member")] == [True, False]


@pytest.mark.parametrize("user", [None, "1", SimpleNamespace(id=1, roles=["admin"])])
def test_has_role_takes_only_a_user(user):
    with pytest.raises(ConfigError, match="takes a User"):
        make_auth().has_role(user, "admin")


def test_parts_are_those_given_and_read_only():
    rbac = Rbac([])
    parts = {"users": Table(), "rbac": rbac, "acl": Acl(rbac)}
    auth = make_auth(**parts)
    for name, part in parts.items():
        assert getattr(auth, name) is part
        assert getattr(Auth(SECRET), name) is None
        with pytest.raises(AttributeError):
            setattr(auth, name, part)


@pytest.mark.parametrize("wrap", [SecretStr, Secret])
def test_wrapped_secret_is_the_same_key(wrap):
    value = sign_in(make_client(make_auth())).cookies["authz"]
    for secret in (wrap(SECRET), ["n" * 32, wrap(SECRET)]):
        assert who(make_client(make_auth(secret)), value) == "ada"
    with pytest.raises(ConfigError, match="32 or more") as caught:
        make_auth(wrap("hunter2"))
    assert "hunter2" not in str(caught.value)


@pytest.mark.parametrize(("wrap", "fix"), [(SecretStr, "get_secret_value()"), (Secret, "str(value)")])
def test_wrapped_secret_of_a_provider_is_not_taken_for_a_missing_one(wrap, fix):
    with pytest.raises(ConfigError, match="client_secret") as caught:
        Oidc("corp", issuer="https://id.example.org", client_id="shop", client_secret=wrap("hunter2"))
    assert fix in str(caught.value)
    assert "hunter2" not in str(caught.value)


def test_endpoint_returns_a_user_without_its_data_and_takes_none_from_a_body():
    app = FastAPI()
    make_auth().install(app)

    @app.get("/me")
    def me(user: CurrentUser) -> User:
        return user

    @app.get("/open/all")
    def several(user: OptionalUser) -> list[User | None]:
        return [user]

    class Note(BaseModel):
        author: User

    @app.post("/notes")
    def write(note: Note) -> str:
        return note.author.name

    client, ada = client_of(app), {"id": "1", "name": "ada", "roles": ["admin"]}
    assert client.get("/open/all").json() == [None]
    sign_in(client)
    assert (client.get("/me").json(), client.get("/open/all").json()) == (ada, [ada])
    assert client.post("/notes", json={"author": ada}).status_code == 422
    schema = app.openapi()
    answer = schema["paths"]["/me"]["get"]["responses"]["200"]["content"]["application/json"]["schema"]
    model = schema["components"]["schemas"][answer["$ref"].rpartition("/")[2]]
    assert list(model["properties"]) == model["required"] == list(ada)


async def test_a_copy_of_the_context_does_not_keep_the_servers_channels():
    contexts = []

    async def receive():
        return {"type": "http.request"}

    async def send(message):
        contexts.append(contextvars.copy_context())  # As a keep-alive timer does.

    await make_app(make_auth())(http_scope("/open"), receive, send)
    channels = weakref.ref(receive), weakref.ref(send)
    del receive, send
    gc.collect()
    assert len(contexts) == 2
    assert [channel() for channel in channels] == [None, None]

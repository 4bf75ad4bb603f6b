"""A small protected app, built the same way for many tests."""

import argon2
from starlette.applications import Starlette
from starlette.responses import JSONResponse, PlainTextResponse
from starlette.routing import Route, WebSocketRoute
from starlette.testclient import TestClient

from starlette_authz import Account, Auth, Rules, User, allow, only

SECRET = "a secret for tests, of at least thirty-two characters"
PASSWORD = "correct horse"
# Far below the real cost: these tests are not about hashing. The salt is fixed so that
# worker processes agree on the hash, as they do with a file or a database.
CHEAP_HASH = argon2.PasswordHasher(time_cost=1, memory_cost=8, parallelism=1).hash(PASSWORD, salt=b"one salt")
ADA = User("1", "ada", roles="admin", data={"desk": "news", "tags": ["a"]})
BOB = User("2", "bob", roles="member")
METHODS = ["GET", "POST", "PUT", "DELETE", "OPTIONS"]


class Table:
    """An app's own user store, which a test can change and which counts its reads."""

    def __init__(self):
        self.accounts = {user.id: Account(user, CHEAP_HASH) for user in (ADA, BOB)}
        self.reads = 0

    async def by_name(self, name):
        return next((each for each in self.accounts.values() if each.user.name == name), None)

    async def by_id(self, user_id):
        self.reads += 1
        return self.accounts.get(user_id)


def usual_rules():
    return Rules([allow("/", "/open/**"), only("/admin/**", roles="admin"), allow("/**", users="@")])


def make_auth(secret=SECRET, **settings):
    return Auth(secret, **{"users": Table(), "rules": usual_rules(), **settings})


async def describe(request):
    user, ticket = request.user, request.auth.ticket
    return JSONResponse({"name": user.name, "roles": user.roles, "ticket": ticket and ticket.id})


async def session(request):
    if request.method == "POST":
        request.session.update(await request.json())
    return JSONResponse(request.session)


async def echo(websocket):
    await websocket.accept()
    async for text in websocket.iter_text():
        await websocket.send_text(f"{websocket.user.name}: {text}")


async def ok(request):
    return PlainTextResponse("ok")


def make_app(auth, *routes, **settings):
    usual = [
        Route("/open/session", session, methods=METHODS),
        WebSocketRoute("/socket", echo),
        Route("/{rest:path}", describe, methods=METHODS),
    ]
    app = Starlette(routes=[*routes, *usual], **settings)
    auth.install(app)
    return app


def client_of(app, **settings):
    return TestClient(app, follow_redirects=False, **settings)


def make_client(auth, *routes, **settings):
    return client_of(make_app(auth, *routes), **settings)


def sign_in(client, name="ada", path="/login", headers=None, **fields):
    return client.post(path, data={"username": name, "password": PASSWORD, **fields}, headers=headers)


def who(client, cookie=None, **headers):
    """Return the name that the app sees, or "" for a guest. With `cookie`, that value is sent instead."""
    if cookie is not None:
        client, headers["cookie"] = client_of(client.app), f"authz={cookie}"
    response = client.get("/open/me", headers=headers)
    assert response.status_code == 200
    return response.json()["name"]


async def call(app, path, *, method="GET", headers=(), **scope):
    """Send a request as it is, past the tidying of a client. Return the status, headers and body."""
    messages = []

    async def receive():
        return {"type": "http.request", "body": b""}

    async def send(message):
        messages.append(message)

    await app(http_scope(path, method=method, headers=headers, **scope), receive, send)
    body = b"".join(message.get("body", b"") for message in messages[1:])
    return messages[0]["status"], {k.decode(): v.decode() for k, v in messages[0]["headers"]}, body


def http_scope(path, *, method="GET", headers=(), **scope):
    return {
        "type": "http",
        "method": method,
        "scheme": "http",
        "path": path,
        "query_string": b"",
        "headers": list(headers),
        "client": ("127.0.0.1", 1),
        **scope,
    }

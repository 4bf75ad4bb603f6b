"""Random apps, each with a twin that has the same routes and no protection."""

import random

from fastapi import APIRouter, FastAPI
from starlette import authentication
from starlette.applications import Starlette
from starlette.endpoints import HTTPEndpoint
from starlette.middleware import Middleware
from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Mount, Route, WebSocketRoute
from starlette.websockets import WebSocket

from starlette_authz import (
    Auth,
    AuthMiddleware,
    Rbac,
    Rules,
    allow,
    deny,
    only,
    operation,
    requires,
    role,
    task,
)
from starlette_authz.fastapi import Requires
from tests.support.apps import SECRET, http_scope

ROLES = ["admin", "editor", "author", "night"]
WORDS = ["a", "b", "A", "7", "login", "x.js"]
CONDITIONS = {
    "is_ada": lambda user: user.name == "ada",
    "is_local": lambda request: request.client.host == "10.0.0.1",
    "is_owner": lambda user, thing: user.name == thing,
}


def make_rbac():
    return Rbac(
        [
            operation("edit"),
            task("editOwn", ["edit"], when="is_owner"),
            role("author", ["editOwn"]),
            role("editor", ["edit"]),
            role("admin", ["editor"]),
            role("night", ["editor"], when="is_ada"),
        ],
        CONDITIONS,
    )


def random_path(rng, pieces, ends=()):
    parts = [rng.choice(pieces).replace("#", f"p{rng.getrandbits(40)}") for _ in range(rng.randint(0, 2))]
    return "/" + "/".join([*parts, rng.choice(ends)] if ends and rng.random() < 0.4 else parts)


def random_rule(rng):
    who = rng.choice(
        [{}, {"users": "@"}, {"users": "?"}, {"users": "ada"}, {"users": "bob", "roles": "editor"}]
        + [{"roles": name} for name in (*ROLES, "Admin", "edit")]
        + [{"users": "ada", "roles": "editor", "match": "all"}]
    )
    extras = [
        {"methods": "GET"},
        {"methods": "POST"},
        {"ips": "10.*"},
        {"when": "is_ada"},
        {"when": "is_local"},
    ]
    path = random_path(rng, [*WORDS, "*", "{#:int}", "*.js"], ["**"])
    return rng.choice([allow, allow, deny, only])(path, **who, **rng.choice([*extras, *[{}] * 6]))


def load_thing():
    return "ada"


class Builder:
    """Two builders with one seed make the same routes."""

    def __init__(self, seed, *, is_protected):
        self.rng = rng = random.Random(seed)
        self.is_protected = is_protected
        self.count = 0
        self.rbac = make_rbac() if rng.random() < 0.6 else None
        rules = [random_rule(rng) for _ in range(rng.randint(0, 7))]
        rules = Rules(rules, rng.choice(["allow", "allow", "deny"]), rng.random() < 0.2, CONDITIONS)
        self.auth = Auth(SECRET, rules=rules, rbac=self.rbac)

    def app(self):
        core = self.fastapi(0) if self.rng.random() < 0.4 else Starlette(routes=self.routes(0))
        style = self.rng.choice(["installed", "wrapped", "by hand", "mounted"])
        if self.is_protected and style == "wrapped":
            return AuthMiddleware(core, self.auth)
        if self.is_protected and style == "by hand":
            core.user_middleware.append(Middleware(AuthMiddleware, self.auth))
        elif self.is_protected:
            self.auth.install(core)
        return Starlette(routes=[Mount("/a", core)]) if style == "mounted" else core

    def template(self):
        path = random_path(self.rng, [*WORDS, "{#}", "{#:int}", "{#}.js"], ["{rest:path}"])
        return path + "/" if self.rng.random() < 0.1 and path != "/" else path

    def guard_arguments(self):
        choices = [{}, {"roles": self.rng.sample(ROLES, 2)}, {"roles": "editor"}]
        if self.rbac:
            choices += [{"permission": "edit"}, {"permission": "edit", "load": {"thing": load_thing}}]
        return self.rng.choice(choices)

    def guarded(self, function):
        ours = requires(**self.guard_arguments())
        theirs = authentication.requires(self.rng.choice(["authenticated", "editor", ["admin", "author"]]))
        for guard in self.rng.choice([[], [], [], [ours], [theirs], [ours, theirs], [theirs, ours]]):
            function = guard(function) if self.is_protected else function
        return function

    def name(self):
        self.count += 1
        return f"r{self.count}"

    def endpoint(self, name):
        async def endpoint(request: Request):
            request.scope["reached"].append(name)
            return Response()

        return self.guarded(endpoint)

    def socket(self, name):
        async def socket(websocket: WebSocket):
            websocket.scope["reached"].append(name)
            await websocket.close()

        return self.guarded(socket)

    def view(self, name):
        def handler():
            async def handle(self, request):
                request.scope["reached"].append(name)
                return Response()

            return self.guarded(handle)

        return type(
            "View", (HTTPEndpoint,), {each: handler() for each in self.rng.sample(["get", "head", "post"], 2)}
        )

    def prefix(self):
        return random_path(self.rng, [*WORDS, "{#}"]).rstrip("/")

    def methods(self):
        return self.rng.choice([["GET"], ["POST"], ["GET", "POST"]])

    def routes(self, depth):
        return [self.route(depth) for _ in range(self.rng.randint(2, 5))]

    def route(self, depth):
        kind, name = self.rng.random(), self.name()
        if kind < 0.15 and depth < 2:
            return Mount(self.prefix(), routes=self.routes(depth + 1))
        if kind < 0.2 and depth < 2:
            return Mount(self.prefix(), self.fastapi(depth + 1))
        if kind < 0.35:
            return WebSocketRoute(self.template(), self.socket(name), name=name)
        if kind < 0.5:
            return Route(self.template(), self.view(name), name=name)
        return Route(self.template(), self.endpoint(name), methods=self.methods(), name=name)

    def dependencies(self):
        dependency, is_used = Requires(**self.guard_arguments()), self.rng.random() < 0.3
        return [dependency] if is_used and self.is_protected else []

    def fastapi(self, depth):
        app = FastAPI(openapi_url=None)
        self.fill(app.router, depth)
        return app

    def fill(self, router, depth):
        for _ in range(self.rng.randint(2, 4)):
            kind, name, needs = self.rng.random(), self.name(), {"dependencies": self.dependencies()}
            if kind < 0.25 and depth < 2:
                inner = APIRouter(dependencies=self.dependencies())
                self.fill(inner, depth + 1)
                router.include_router(inner, prefix=self.prefix(), **needs)
            elif kind < 0.35 and depth < 2:
                router.mount(self.prefix() or "/b", Starlette(routes=self.routes(depth + 1)))
            elif kind < 0.5:
                router.add_api_websocket_route(self.template(), self.socket(name), name=name, **needs)
            else:
                router.add_api_route(
                    self.template(), self.endpoint(name), methods=self.methods(), name=name, **needs
                )


async def reached_by(app, method, path, cookie=None, ip="10.0.0.1"):
    """Send a request, and return the name of the endpoint that ran, or None."""
    reached = []
    headers = [(b"cookie", cookie.encode())] if cookie else []
    scope = http_scope(path, method=method, headers=headers, client=(ip, 1), reached=reached)
    if method == "WEBSOCKET":
        del scope["method"]
        scope |= {"type": "websocket", "scheme": "ws"}

    async def receive():
        return {"type": "websocket.connect" if method == "WEBSOCKET" else "http.request"}

    async def send(message):
        pass

    await app(scope, receive, send)
    return reached[0] if reached else None

"""Guards and refusals that stand one step away from the route."""

import contextlib
import functools

import pytest
from fastapi import Depends, FastAPI, HTTPException, Request
from sqlalchemy.orm import Session
from starlette.applications import Starlette
from starlette.middleware.gzip import GZipMiddleware
from starlette.routing import Mount, Route, Router, request_response

from starlette_authz import Auth, requires
from starlette_authz.route_audit import audit_routes, explain_request
from starlette_authz.route_audit.snapshot import compare, snapshot_of
from tests.support.apps import SECRET, client_of, ok

for_admins = requires(roles="admin")(ok)


@pytest.fixture
def changes(tmp_path):
    def between(before, now):
        (snapshot := tmp_path / "routes.json").write_text(snapshot_of(audit_routes(before)))
        return compare(snapshot, now, audit_routes(now)).changes

    return between


def build(*routes):
    Auth(SECRET).install(app := Starlette(routes=routes))
    return app


def api(*dependencies):
    app = FastAPI(openapi_url=None)
    app.get("/x", dependencies=list(map(Depends, dependencies)))(lambda: None)
    Auth(SECRET).install(app)
    return app


def statuses(*apps):
    return [client_of(app).get("/x").status_code for app in apps]


@pytest.mark.parametrize(
    "place",
    [
        lambda page: Route("/x", Starlette(routes=[Route("/x", page)])),
        lambda page: Route("/{rest:path}", GZipMiddleware(Router([Mount("", routes=[Route("/x", page)])]))),
        lambda page: Route("/x", GZipMiddleware(request_response(page))),
        lambda page: Mount("", Router(default=Router([Route("/x", page)]))),
    ],
)
def test_a_guard_in_an_app_that_is_an_endpoint(changes, place):
    before, now = build(place(for_admins)), build(place(ok))
    assert statuses(before, now) == [303, 200]
    assert [explain_request(app, "GET", "/x").access for app in (before, now)] == ["conditional", "allowed"]
    assert changes(before, now)
    assert changes(before, build(place(requires(roles="admin,intern")(ok))))
    assert not changes(before, build(place(for_admins)))


def test_a_guard_around_a_mounted_app(changes):
    inner = Starlette(routes=[Route("/x", ok)])
    before, now = build(Mount("", requires(roles="admin")(inner))), build(Mount("", inner))
    assert statuses(before, now) == [303, 200]
    assert any(each.startswith("GET /x: guest denied -> allowed") for each in changes(before, now))


def test_a_guarded_function_that_the_endpoint_calls(changes):
    async def calls_it(request):
        return await for_admins(request)

    async def shares_its_name(request):
        return await request.state.for_admins(request)

    assert changes(build(Route("/x", calls_it)), build(Route("/x", ok)))
    assert not changes(build(Route("/x", shares_its_name)), build(Route("/x", ok)))


def refuse(*_):
    raise HTTPException(403)


class Refuser:
    __call__ = refuse


class RefusesAtOnce:
    __init__ = refuse


class RefusesToBeMade:
    def __new__(cls):
        refuse()


@contextlib.contextmanager
def refusing():
    yield refuse()


PARTIAL, OBJECT, CHECKS, CACHED = functools.partial(refuse), Refuser(), [refuse], functools.cache(refuse)


def inner_function():
    def leave():
        raise HTTPException(403)

    leave()


def assertion(request: Request):
    assert request.user.is_authenticated


@pytest.mark.parametrize(
    "dependency",
    [
        inner_function,
        assertion,
        RefusesToBeMade,
        lambda: PARTIAL(),
        lambda: OBJECT(),
        lambda: CACHED(),
        lambda: RefusesAtOnce(),
        lambda: refusing().__enter__(),
        lambda: [check() for check in CHECKS],
    ],
)
def test_a_dependency_that_refuses_through_a_helper(changes, dependency):
    assert changes(api(dependency), api())


def test_a_class_of_a_library_is_no_refusal(changes):
    assert not changes(api(lambda: Session()), api())


def test_a_loader_that_can_refuse(changes):
    before, now = (build(Route("/x", requires(load=load)(ok))) for load in ({"post": refuse}, None))
    assert changes(before, now)

"""FastAPI runs no dependency for a plain route or a mount, whatever its router was given."""

from typing import Annotated, Any

import pytest
from fastapi import APIRouter, Depends, FastAPI
from pydantic import PlainValidator
from starlette.routing import Route, Router

from starlette_authz import Auth, ConfigError, Rbac, User, Users, requires, role
from starlette_authz.admin import admin_app
from starlette_authz.fastapi import CurrentUser, OptionalUser, Requires, current_user
from starlette_authz.route_audit import audit_routes
from tests.support.apps import SECRET, client_of, echo, ok
from tests.support.changed_apps import AsgiEndpoint, function_middleware, harmless


def takes_the_user(user: CurrentUser):
    return user


def on_the_app(dependencies, add):
    add(app := FastAPI(dependencies=dependencies), "/r/x")
    return app


def on_the_router(dependencies, add):
    add(router := APIRouter(dependencies=dependencies), "/x")
    (app := FastAPI()).include_router(router, prefix="/r")
    return app


def on_an_outer_inclusion(dependencies, add):
    add(inner := APIRouter(), "/x")
    (outer := APIRouter()).include_router(inner, prefix="/r")
    (app := FastAPI()).include_router(outer, dependencies=dependencies)
    return app


def on_a_mounted_app(dependencies, add):
    add(inner := FastAPI(dependencies=dependencies), "/x")
    (app := FastAPI()).mount("/r", function_middleware(inner))
    return app


def warnings_at_start(app, caplog, auth=None):
    (auth or Auth(SECRET, users=Users())).install(app)
    with client_of(app):
        return [message for message in caplog.messages if "FastAPI skips" in message]


@pytest.mark.parametrize("place", [on_the_app, on_the_router, on_an_outer_inclusion, on_a_mounted_app])
@pytest.mark.parametrize("guard", [Requires(roles="admin"), Depends(current_user), Depends(takes_the_user)])
@pytest.mark.parametrize(
    "add",
    [
        lambda router, path: router.add_route(path, ok),
        lambda router, path: router.add_route(path, AsgiEndpoint()),
        lambda router, path: router.mount(path, AsgiEndpoint()),
        lambda router, path: router.mount(path, Router([Route("/", ok)])),
    ],
)
def test_a_skipped_guard_is_named(caplog, place, guard, add):
    app = place([guard], add)
    [warning] = warnings_at_start(app, caplog)
    assert warning.startswith("/r/x: ")
    assert client_of(app).get("/r/x/", follow_redirects=True).text in ("ok", "")
    audit = audit_routes(app)
    assert warning in audit.warnings
    assert {row.guest.access for row in audit.rows if row.path.startswith("/r/x")} == {"allowed"}


def test_websockets_hosts_and_weaker_guards(caplog):
    app = FastAPI(dependencies=[Requires(roles="admin")])
    app.router.add_websocket_route("/socket", echo)
    app.host("a.example", AsgiEndpoint())
    app.add_route("/weaker", requires()(ok))
    places = [warning.partition(":")[0] for warning in warnings_at_start(app, caplog)]
    assert places == ["/socket", "a.example", "/weaker"]


def test_what_is_guarded_or_meant_to_be_open_is_not_named(caplog):
    auth = Auth(SECRET, users=Users(), rbac=Rbac([role("admin")]))
    app = FastAPI(dependencies=[Requires(roles="admin")])
    app.get("/api")(lambda: None)
    app.websocket("/socket")(lambda: None)
    app.add_route("/same", requires(roles="admin", fresh=60)(ok))
    app.add_route("/check", auth.forward_auth)
    app.mount("/access", admin_app(auth, roles="admin"))
    assert warnings_at_start(app, caplog, auth) == []


def test_a_dependency_that_is_no_guard_is_not_named(caplog):
    app = on_the_router([Depends(harmless)], lambda router, path: router.add_route(path, ok))
    assert warnings_at_start(app, caplog) == []


def test_an_app_of_another_framework_is_left_alone(caplog):
    class Proxy(AsgiEndpoint):
        __dict__ = property(lambda self: 1 / 0)

    foreign, holder = AsgiEndpoint(), AsgiEndpoint()
    foreign.routes, foreign.dependencies, holder.current = [object()], {"db": None}, Proxy()
    (app := FastAPI()).mount("/foreign", foreign)
    app.mount("/holder", holder)
    assert warnings_at_start(app, caplog) == []


def with_parameter(annotation, default, *, is_nested):
    def function(user=default):
        return None

    function.__annotations__["user"] = annotation
    app = FastAPI()
    app.post("/x")((lambda found=Depends(function): None) if is_nested else function)  # noqa: B008
    return app


@pytest.mark.parametrize("is_nested", [False, True])
@pytest.mark.parametrize(
    ("annotation", "default"),
    [(CurrentUser | None, None), (OptionalUser | None, None), (User, CurrentUser), (User, requires())],
)
def test_a_user_that_would_come_from_the_request_stops_start_up(caplog, annotation, default, is_nested):
    with pytest.raises(ConfigError, match="/x: FastAPI reads 'user' from the request"):
        warnings_at_start(with_parameter(annotation, default, is_nested=is_nested), caplog)


@pytest.mark.parametrize("is_nested", [False, True])
@pytest.mark.parametrize(
    ("annotation", "default", "is_named"),
    [
        (Any, CurrentUser, True),
        (Any, requires(roles="admin"), True),
        (Annotated[None, Requires], None, True),
        (Annotated[Any, requires(roles="admin")], None, True),
        (Annotated[Any, Requires(roles="admin")] | None, None, True),
        (User, Depends(), True),
        (Any, Depends(lambda: Requires(roles="admin")), True),
        (User, Requires(roles="admin"), False),
        (OptionalUser, None, False),
        (type[User], User, False),
        (Annotated[str | None, harmless], None, False),
    ],
)
def test_a_guard_that_is_taken_for_a_parameter_is_named(caplog, annotation, default, is_named, is_nested):
    warnings_at_start(app := with_parameter(annotation, default, is_nested=is_nested), caplog)
    assert (client_of(app).post("/x?id=1").status_code == 200) or not is_named
    assert ("user: CurrentUser" in caplog.text) is is_named


@pytest.mark.parametrize("shape", [lambda each: each, lambda each: each | None, lambda each: list[each]])
def test_a_user_that_the_app_looks_up_from_a_parameter_is_no_mistake(caplog, shape):
    annotation = shape(Annotated[User, PlainValidator(lambda name: User(name))])
    assert warnings_at_start(with_parameter(annotation, None, is_nested=False), caplog) == []

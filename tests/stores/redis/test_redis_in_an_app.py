"""What a visitor sees of Redis's faults."""

import pytest
from starlette.applications import Starlette
from starlette.responses import PlainTextResponse
from starlette.routing import Route
from starlette.testclient import TestClient

from starlette_authz import Auth, RedisStore, Rules, User, allow
from tests.support.processes import wait_until


def make_app(url, sessions):
    rules = Rules([allow("/enter", "/public"), allow("/private", users="@")])
    auth = Auth("k" * 32, store=RedisStore(url, timeout=0.5), sessions=sessions, rules=rules, login_url=None)

    async def page(request):
        if request.url.path == "/enter":
            await auth.login(request, User("ada"))
        return PlainTextResponse(request.user.id)

    app = Starlette(routes=[Route("/{page}", page)])
    auth.install(app)
    return app


@pytest.mark.parametrize("sessions", ["server", "ticket"])
@pytest.mark.parametrize(("fault", "repair"), [("freeze", "thaw"), ("kill", "start")])
def test_an_outage_signs_nobody_out_with_a_loop_per_request(redis_server, sessions, fault, repair):
    client = TestClient(make_app(redis_server.url, sessions), base_url="https://testserver")
    client.get("/enter")
    assert client.get("/private").text == "ada"

    getattr(redis_server, fault)()
    # A ticket is trusted until the worker's copy of the feed is stale.
    wait_until(lambda: client.get("/private").status_code != 200)
    refused, public = client.get("/private"), client.get("/public")
    assert (refused.status_code, refused.headers["retry-after"]) == (503, "1")
    assert (public.status_code, public.text) == (200, "")
    assert "set-cookie" not in {*refused.headers, *public.headers}

    getattr(redis_server, repair)()
    assert client.get("/private").text == "ada"

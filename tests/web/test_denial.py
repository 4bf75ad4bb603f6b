import pytest
from starlette.applications import Starlette
from starlette.exceptions import HTTPException
from starlette.middleware import Middleware
from starlette.middleware.base import BaseHTTPMiddleware
from starlette.responses import PlainTextResponse
from starlette.routing import Mount, Route, WebSocketRoute
from starlette.websockets import WebSocketDisconnect

from starlette_authz import AccessDenied, AuthMiddleware, Decision, Rules, only, requires
from starlette_authz.testing import login_as
from tests.support.apps import BOB, call, client_of, echo, make_app, make_auth, make_client, ok, sign_in

HTML = "text/html,application/xhtml+xml,*/*;q=0.8"


@pytest.mark.parametrize(
    ("headers", "status"),
    [
        ({}, 303),
        ({"accept": HTML}, 303),
        ({"accept": "application/json", "authorization": "Other x", "sec-fetch-mode": "navigate"}, 303),
        ({"accept": "application/json, text/plain, */*"}, 401),
        ({"accept": "application/problem+json"}, 401),
        ({"authorization": "Other x"}, 401),
        ({"x-requested-with": "XMLHttpRequest"}, 401),
        ({"sec-fetch-mode": "cors"}, 401),
    ],
)
def test_browsers_are_redirected_and_programs_get_401(headers, status):
    response = make_client(make_auth()).get("/members", headers=headers)
    assert response.status_code == status
    if status == 401:
        assert response.json() == {"detail": "Not signed in."}
        assert response.headers["www-authenticate"]


@pytest.mark.parametrize(
    ("page", "target"),
    [
        ("http://testserver/desk?tab=2", "/desk%3Ftab%3D2"),
        ("http://other.example/x", "/part"),
        ("http://[", "/part"),
    ],
)
def test_htmx_returns_to_the_page_around_the_fragment(page, target):
    response = make_client(make_auth()).get("/part", headers={"hx-request": "true", "hx-current-url": page})
    assert (response.status_code, response.headers["hx-redirect"]) == (401, f"/login?next={target}")


@pytest.mark.parametrize("path", ["/shop/cart", "/cart"])
async def test_redirect_is_relative_and_keeps_prefix_and_query(path):
    _, headers, _ = await call(make_app(make_auth()), path, root_path="/shop", query_string=b"id=3")
    assert headers["location"] == "/shop/login?next=/shop/cart%3Fid%3D3"


def test_awkward_url_survives_the_round_trip():
    client = make_client(make_auth())
    url = "/caf%C3%A9/a%20b%3F?q=1%262&r=%C3%A9"
    assert sign_in(client, path=client.get(url).headers["location"]).headers["location"] == url


def test_next_never_names_a_posted_url():
    client = make_client(make_auth())
    assert client.post("/orders").headers["location"] == "/login"
    assert sign_in(client, next="/logout").headers["location"] == "/"


@pytest.mark.parametrize(
    "target",
    [
        "//a.example",
        "/\\a.example",
        "/\t/a.example",
        "/a\r\nb: c",
        "https://a.example",
        "http://testserver/x",
        "javascript:alert(1)",
        " //a.example",
        "/.//a.example",
        "/%2e//a.example",
        "relative",
        "",
        "/" + "a" * 3000,
    ],
)
def test_unsafe_next_means_the_default_page(target):
    auth = make_auth()
    asker = Route("/open/where", lambda request: PlainTextResponse(auth.return_url(request, "/home")))
    client = make_client(auth, asker)
    assert sign_in(client, next=target).headers["location"] == "/"
    assert client.get("/open/where", params={"next": target}).text == "/home"


@pytest.mark.parametrize(
    ("settings", "location"),
    [
        ({"login_url": "/enter?lang=en", "return_param": "back"}, "/enter?lang=en&back=/desk"),
        ({"login_url": "https://id.example/in"}, "https://id.example/in?next=/desk"),
        ({"login_url": "door"}, "/my/door?next=/desk"),
        ({"login_url": None}, None),
    ],
)
def test_forms_of_login_url(settings, location):
    client = make_client(make_auth(**settings), Route("/my/door", ok, name="door"))
    response = client.get("/desk")
    assert (response.status_code, response.headers.get("location")) == (303 if location else 401, location)
    if location and location.startswith("/"):
        assert client.get(location).status_code == 200


def enforcing(request):
    Decision(False, "a private reason").enforce()


def refusers():
    guarded = Route("/in/x", requires(roles="admin")(ok))
    passing_on = Middleware(BaseHTTPMiddleware, dispatch=lambda request, call_next: call_next(request))
    own_format = {HTTPException: _in_own_format}
    return {
        "guard": guarded,
        "enforce": Route("/in/x", enforcing),
        "mounted": Mount("/in", Starlette(routes=[Route("/x", enforcing)])),
        "mounted-behind-middleware": Mount(
            "/in", Starlette(routes=[Route("/x", enforcing)], middleware=[passing_on])
        ),
        "mounted-with-handler": Mount(
            "/in", Starlette(routes=[Route("/x", enforcing)], exception_handlers=own_format)
        ),
    }


async def _in_own_format(request, error):
    return PlainTextResponse("oops", 200)


@pytest.mark.parametrize("refuser", refusers())
@pytest.mark.parametrize("user", [None, BOB])
@pytest.mark.parametrize("accept", [HTML, "application/json"])
def test_one_response_whoever_denied(refuser, user, accept):
    def answer(auth, *routes):
        client = make_client(auth, *routes)
        if user:
            login_as(client, auth, user)
        response = client.get("/in/x?a=1", headers={"accept": accept})
        return response.status_code, dict(response.headers), response.text

    by_rule = answer(make_auth(rules=Rules([only("/in/**", roles="admin")])))
    assert answer(make_auth(rules=None), refusers()[refuser]) == by_rule
    assert "admin" not in by_rule[2]


def test_denial_that_the_app_catches_is_left_alone():
    def forgiving(request):
        try:
            enforcing(request)
        except AccessDenied:
            return PlainTextResponse("preview")

    assert make_client(make_auth(), Route("/open/x", forgiving)).get("/open/x").text == "preview"


def test_denial_is_answered_in_an_app_without_exception_handling():
    async def bare(scope, receive, send):
        enforcing(None)

    assert client_of(AuthMiddleware(bare, auth=make_auth(rules=None))).get("/x").status_code == 303


@pytest.mark.parametrize("is_async", [False, True])
def test_on_denied_may_answer_or_decline(is_async):
    def hide(request, decision):
        return PlainTextResponse(decision.reason, 404) if request.user.is_authenticated else None

    async def hide_later(request, decision):
        return hide(request, decision)

    client = make_client(make_auth(on_denied=hide_later if is_async else hide), Route("/x", enforcing))
    assert client.get("/admin").status_code == 303
    sign_in(client, "bob")
    assert client.get("/admin").status_code == 404
    assert client.get("/x").text == "a private reason"


@pytest.mark.parametrize("path", ["/socket", "/open/guarded"])
def test_websocket_handshake_is_refused(path):
    client = make_client(make_auth(), WebSocketRoute("/open/guarded", requires()(echo)))
    with pytest.raises(WebSocketDisconnect) as refusal, client.websocket_connect(path):
        pass
    assert refusal.value.code == 1008
    sign_in(client)
    with client.websocket_connect(path) as socket:
        socket.send_text("hi")
        assert socket.receive_text() == "ada: hi"


def test_on_denied_may_raise_an_http_error():
    def hide(request, decision):
        raise HTTPException(404)

    assert make_client(make_auth(on_denied=hide)).get("/admin").status_code == 404

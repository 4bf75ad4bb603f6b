import http.client
import re
from pathlib import Path

import httpx2
import pytest
from starlette.routing import Route

from starlette_authz import Rbac, Rules, User, allow, deny, operation, role
from starlette_authz.testing import login_as
from tests.support.apps import make_auth, make_client, sign_in
from tests.support.processes import Server, find_program, free_port
from tests.support.worker_app import worker


def checker(**settings):
    auth = make_auth(**settings)
    return auth, make_client(auth, Route("/auth/check", auth.forward_auth))


def ask(client, uri, method="GET", pair="forwarded", **headers):
    return client.get("/auth/check", headers={f"x-{pair}-uri": uri, f"x-{pair}-method": method, **headers})


@pytest.mark.parametrize(("pair", "status"), [("forwarded", 303), ("original", 401)])
def test_guest_is_denied_in_the_form_the_proxy_can_use(pair, status):
    response = ask(checker()[1], "/admin?a=1", pair=pair)
    assert (response.status_code, response.headers["location"]) == (status, "/login?next=/admin%3Fa%3D1")


def test_identity_travels_as_text():
    auth, client = checker()
    assert ask(client, "/").headers["x-auth-user"] == ""
    login_as(client, auth, User("7", "Zoë\r\nX: 1", roles=["a,admin", "b"]))
    headers = ask(client, "/desk").headers
    assert [headers[f"x-auth-{name}"] for name in ("user-id", "user", "roles")] == [
        "7",
        "Zo%C3%AB%0D%0AX:%201",
        "a%2Cadmin,b",
    ]


@pytest.mark.parametrize(
    ("uri", "status"),
    [
        ("/%61dmin", 403),
        ("//admin", 403),
        ("/Admin/", 403),
        ("/open/../admin", 400),
        ("/open/%2e%2e/admin", 400),
        ("/open/..;/admin", 400),
        ("/admin#", 400),
        ("/a%00", 400),
        ("http://x/admin", 400),
        ("", 400),
        ("/%2561dmin", 200),
    ],
)
def test_path_is_checked_as_strictly_as_our_own(uri, status):
    client = checker()[1]
    sign_in(client, "bob")
    assert ask(client, uri).status_code == status


@pytest.mark.parametrize(
    "headers",
    [
        [],
        [("x-forwarded-uri", "/")],
        [("x-forwarded-uri", "/"), ("x-original-method", "GET")],
        [("x-forwarded-uri", "/"), ("x-forwarded-method", "GET"), ("x-original-uri", "/admin")],
        [("x-forwarded-uri", "/"), ("x-forwarded-uri", "/admin"), ("x-forwarded-method", "GET")],
        [("x-forwarded-uri", "/"), ("x-forwarded-method", "GET, POST")],
    ],
)
def test_missing_or_conflicting_headers(headers):
    assert checker()[1].get("/auth/check", headers=headers).status_code == 403


def test_method_origin_and_polling_are_those_of_the_forwarded_request(clock):
    _, client = checker(
        clock=clock, passive="/poll", rules=Rules([deny("/**", methods="DELETE"), allow("/**", users="@")])
    )
    sign_in(client)
    assert ask(client, "/a", "delete").status_code == 403
    assert (
        ask(
            client, "/a", "POST", origin="https://site.example", **{"x-forwarded-host": "site.example"}
        ).status_code
        == 200
    )
    assert ask(client, "/a", "POST", origin="https://other.example").status_code == 403
    assert ask(client, "/a", origin="https://other.example", **{"sec-websocket-key": "x"}).status_code == 403
    clock.advance(minutes=15)
    assert "set-cookie" not in ask(client, "/poll").headers
    assert "set-cookie" in ask(client, "/a").headers


def test_without_rules_signing_in_is_the_rule():
    _, client = checker(rules=None)
    assert ask(client, "/").status_code == 303
    sign_in(client)
    assert ask(client, "/").status_code == 200


@pytest.fixture
def proxy_port(tmp_path):
    nginx = find_program("nginx", package="nginx-light")
    page = (Path(__file__).parents[2] / "docs/forward-auth.md").read_text()
    block = re.search(r"```nginx\n(.*?)```", page, re.DOTALL)[1]
    with worker() as ours, worker("tests.support.worker_app:create_upstream", "--lifespan", "off") as theirs:
        ports = {"8080": free_port(), "8000": ours.port, "3000": theirs.port}
        block = re.sub(r":(\d{4})\b", lambda found: f":{ports[found[1]]}", block)
        folders = "".join(
            f"{name}_temp_path {tmp_path};" for name in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
        )
        settings = f"daemon off; master_process off; pid {tmp_path}/pid; events {{}}"
        settings += f"http {{ access_log off; {folders} {block} }}"
        (tmp_path / "nginx.conf").write_text(settings)
        with Server([nginx, "-e", "stderr", "-c", tmp_path / "nginx.conf"], ports["8080"]):
            yield ports["8080"]


def test_behind_nginx_as_the_docs_configure_it(proxy_port):
    with httpx2.Client(base_url=f"http://127.0.0.1:{proxy_port}", timeout=20, trust_env=False) as client:
        assert client.get("/open/x", headers={"x-auth-user": "ada"}).text == "|"
        assert client.get("/desk", headers={"accept": "application/json"}).status_code == 401
        assert (
            client.get("/desk", headers={"x-forwarded-uri": "/", "x-forwarded-method": "GET"}).status_code
            == 403
        )
        sent_away = client.get("/desk?a=1")
        assert (sent_away.status_code, sent_away.headers["location"]) == (303, "/login?next=/desk%3Fa%3D1")
        assert sign_in(client, "bob", path=sent_away.headers["location"]).headers["location"] == "/desk?a=1"

        admitted = client.post("/desk", content=b"body", headers={"origin": str(client.base_url)})
        assert (admitted.text, admitted.headers["cache-control"]) == ("bob|member", "private")
        assert "authz" in admitted.cookies
        assert client.post("/desk", headers={"origin": "https://other.example"}).status_code == 403
        assert client.get("/admin").status_code == 403
        client.post("/logout")
        assert client.get("/desk").status_code == 303

    untidied = http.client.HTTPConnection("127.0.0.1", proxy_port)
    untidied.request("GET", "/open/../admin")
    with untidied.getresponse() as response:
        assert response.status == 403
    untidied.close()


def test_roles_follow_the_graph():
    _, client = checker(rbac=Rbac([operation("read"), role("editor", ["read"]), role("admin", ["editor"])]))
    sign_in(client)
    assert ask(client, "/desk").headers["x-auth-roles"] == "admin,editor"

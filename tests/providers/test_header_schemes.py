import base64
from dataclasses import replace

import pytest

from starlette_authz import BasicAuth, BearerTokens, HeaderLogin, Rules, allow, deny
from tests.support.apps import PASSWORD, Table, client_of, make_auth, make_client, sign_in, who

pytestmark = pytest.mark.usefixtures("either_path")

ALL = [BearerTokens(), BasicAuth(), HeaderLogin()]


def basic(name="ada", password=PASSWORD):
    return {"authorization": "Basic " + base64.b64encode(f"{name}:{password}".encode()).decode()}


def header_login(name="ada", password=PASSWORD):
    return {"u-login": name, "u-password": password}


def bearer(client):
    response = sign_in(client, path="/token", grant_type="password")
    assert (response.json()["token_type"], response.json()["expires_in"]) == ("bearer", 3600)
    assert response.headers["cache-control"] == "no-store" and "set-cookie" not in response.headers
    return {"authorization": f"Bearer {response.json()['access_token']}"}


def test_each_entrance_is_off_until_listed():
    token = bearer(make_client(make_auth(providers=ALL)))
    client = make_client(make_auth())
    assert who(client, **basic()) == who(client, **header_login()) == who(client, **token) == ""


def test_token_does_not_slide(kind, clock):
    client = make_client(make_auth(providers=ALL, clock=clock, **kind))
    token = bearer(client)
    clock.advance(3599)
    response = client.get("/admin", headers=token)
    assert (response.status_code, "set-cookie" in response.headers) == (200, False)
    clock.advance(1)
    response = client.get("/", headers=token)
    assert (response.status_code, response.headers["www-authenticate"]) == (
        401,
        'Bearer error="invalid_token"',
    )


@pytest.mark.parametrize("how", ["logout", "everywhere", "password"])
def test_token_ends(kind, clock, how):
    users = Table()
    auth = make_auth(providers=ALL, users=users, clock=clock, **kind)
    with make_client(auth) as client:
        token = bearer(client)
        assert who(client, **token) == "ada"
        if how == "logout":
            assert client.post("/logout", headers=token).status_code == 303
        elif how == "everywhere":
            client.portal.call(auth.logout_everywhere, "1")
        else:
            users.accounts["1"] = replace(users.accounts["1"], password_hash="another")
            clock.advance(minutes=15)
        assert client.get("/", headers=token).status_code == 401


def test_token_and_cookie_cannot_pass_for_each_other(quick_kind):
    client = make_client(make_auth(providers=ALL, **quick_kind))
    token = bearer(client)["authorization"].removeprefix("Bearer authz_")
    cookie = sign_in(client).cookies["authz"]
    assert (who(client, cookie), who(client, token)) == ("ada", "")
    assert client.get("/", headers={"authorization": f"Bearer authz_{cookie}"}).status_code == 401


def test_an_empty_grant_type_counts_as_left_out():
    assert sign_in(make_client(make_auth(providers=ALL)), path="/token", grant_type="").status_code == 200


@pytest.mark.parametrize(
    ("fields", "error"),
    [
        ({"password": "wrong"}, "invalid_grant"),
        ({"grant_type": "implicit"}, "unsupported_grant_type"),
        ({"password": "x" * 9999}, "invalid_request"),
    ],
)
def test_token_errors(fields, error):
    response = sign_in(make_client(make_auth(providers=ALL)), path="/token", **fields)
    assert (response.status_code, response.json()["error"]) == (400, error)


def test_credentials_outrank_the_cookie_and_the_form_outranks_both(quick_kind):
    client = make_client(make_auth(providers=ALL, **quick_kind))
    assert sign_in(client, "bob", headers=basic(password="wrong")).status_code == 303
    assert who(client, **basic()) == who(client, **bearer(client)) == "ada"
    assert who(client) == "bob"


@pytest.mark.parametrize(
    "headers",
    [
        basic(password="wrong"),
        header_login(password="wrong"),
        {"u-login": "ada"},
        {"authorization": "Basic"},
        {"authorization": "Basic !!!"},
        {"authorization": "Basic bm9jb2xvbg=="},
        {"authorization": b"Basic \xff"},
        basic(password="x" * 5000),
        {"authorization": "Bearer"},
        {"authorization": b"Bearer authz_\xff"},
        [*basic().items(), *basic("bob").items()],
    ],
)
def test_wrong_credentials_get_401_and_not_the_cookies_user(headers):
    client = make_client(make_auth(providers=ALL))
    sign_in(client)
    response = client.get("/", headers=headers)
    assert (response.status_code, "www-authenticate" in response.headers) == (401, True)


@pytest.mark.parametrize(
    "value", ["Bearer someone-elses", "Digest x", "", "Bearer eyJhbGciOiJSUzI1NiJ9.e30.c2ln"]
)
def test_foreign_authorization_is_left_to_the_app(value):
    client = make_client(make_auth(providers=ALL))
    sign_in(client)
    assert who(client, authorization=value) == "ada"


def test_basic_sets_no_cookie_and_challenges_programs_but_not_scripts(quick_kind):
    client = make_client(make_auth(providers=[BasicAuth()], login_url=None, **quick_kind))
    assert "set-cookie" not in client.get("/admin", headers=basic()).headers
    assert client.get("/admin").headers["www-authenticate"].startswith("Basic realm=")
    assert "Basic" not in client.get("/admin", headers={"sec-fetch-mode": "cors"}).headers["www-authenticate"]


def test_logout_with_basic_credentials_ends_the_cookie(quick_kind):
    client = make_client(make_auth(providers=ALL, **quick_kind))
    cookie = sign_in(client).cookies["authz"]
    client.post("/logout", headers=basic())
    assert who(client, cookie) == ""


def test_header_login_starts_one_login(quick_kind):
    client = make_client(make_auth(providers=ALL, **quick_kind))
    first = client.get("/admin", headers=header_login()).json()["ticket"]
    assert client.get("/admin").json()["ticket"] == first
    assert client.get("/admin", headers=header_login()).json()["ticket"] == first
    assert (who(client, **header_login("bob")), who(client)) == ("bob", "bob")
    assert client_of(client.app).get("/admin", params=header_login()).status_code == 303


def test_md5_header_is_refused_with_the_reason():
    response = make_client(make_auth(providers=ALL)).get(
        "/", headers={"u-login": "ada", "u-password-md5": "0" * 32}
    )
    assert response.status_code == 401 and "u-password-md5 is not accepted" in response.json()["detail"]


def test_one_throttle_covers_every_way_in():
    client = make_client(make_auth(providers=ALL))

    def attempts(password):
        return [
            sign_in(client, password=password),
            sign_in(client, path="/token", password=password),
            client.get("/", headers=basic(password=password)),
            client.get("/", headers=header_login(password=password)),
        ]

    for _ in range(3):
        attempts("wrong")
    assert [(each.status_code, "retry-after" in each.headers) for each in attempts(PASSWORD)] == [
        (429, True)
    ] * 4


@pytest.mark.parametrize("headers", [basic(), basic(password="wrong"), header_login()])
def test_refused_address_learns_nothing_of_a_password(headers):
    auth = make_auth(providers=ALL, rules=Rules([deny("/**", ips="192.0.2.*"), allow("/**")]))
    response = make_client(auth, client=("192.0.2.1", 1)).get("/", headers=headers)
    assert (response.status_code, "set-cookie" in response.headers) == (403, False)

"""`BearerJwt` in an app: a proxy's header, resource metadata, tokens that come again, and the log."""

import json
import logging
import sys

import pytest
from fastapi import FastAPI
from joserfc import jwt
from starlette.responses import PlainTextResponse
from starlette.routing import Mount, Route
from starlette.websockets import WebSocketDisconnect

from starlette_authz import (
    Account,
    BasicAuth,
    BearerJwt,
    BearerTokens,
    ConfigError,
    LoginFailed,
    Rules,
    User,
    deny,
    only,
)
from starlette_authz.admin import admin_app
from starlette_authz.providers.jwt import seen_tokens
from starlette_authz.testing import check_routes
from starlette_authz.web.plugins import Plugin, Provider
from tests.support.apps import ADA, Table, client_of, make_auth, make_client
from tests.support.processes import free_port
from tests.support.strict_issuer import signing_key

METADATA = "/.well-known/oauth-protected-resource"
ORIGIN = "https://api.example"


@pytest.fixture
def provider(issuer):
    return lambda **options: BearerJwt(**{"issuer": issuer.url, "audience": "api", **options})


@pytest.fixture
def connect(clock):
    async def cacheable(request):
        return PlainTextResponse(
            "ok", headers={"Cache-Control": "public, max-age=60", "CDN-Cache-Control": "9"}
        )

    def connect(*providers, **settings):
        auth = make_auth(
            **{"users": None, "providers": providers, "clock": clock, "login_url": None} | settings
        )
        return make_client(auth, Route("/cacheable", cacheable))

    return connect


@pytest.fixture
def signature_checks(monkeypatch):
    calls, decode = [], jwt.decode
    monkeypatch.setattr(jwt, "decode", lambda *given, **named: calls.append(1) or decode(*given, **named))
    return calls


def bearer(token):
    return {"Authorization": f"Bearer {token}"}


def status(client, token):
    return client.get("/me", headers=bearer(token)).status_code


def test_token_counts_only_in_the_header_of_its_provider(issuer, provider, connect):
    client = connect(provider(header="X-Jwt"), provider(name="direct", audience="direct"))
    proxied, direct = issuer.token(), issuer.token(aud="direct", sub="u-2")
    for _ in range(2):
        assert client.get("/me", headers={"X-Jwt": proxied}).json()["name"] == "u-1"
        assert client.get("/me", headers={"X-Jwt": proxied, **bearer(direct)}).json()["name"] == "u-2"
        assert status(client, proxied) == 401
        assert client.get("/me", headers={"X-Jwt": direct}).status_code == 401


@pytest.mark.parametrize("word", ["Bearer ", "bearer  "])
def test_proxy_may_put_the_scheme_before_the_token(issuer, provider, connect, word):
    headers = {"X-Forwarded-Authorization": word + issuer.token()}
    client = connect(provider(header="X-Forwarded-Authorization"))
    assert client.get("/me", headers=headers).json()["name"] == "u-1"


@pytest.mark.parametrize("values", [[""], ["Bearer"], ["junk"], [b"\xff.\xff.\xff"], [None, None]])
def test_bad_or_repeated_proxy_header_gets_401(issuer, provider, connect, values):
    headers = [("X-Jwt", issuer.token() if value is None else value) for value in values]
    assert connect(provider(header="X-Jwt")).get("/open/me", headers=headers).status_code == 401


def test_proxy_header_gets_the_cross_site_check(issuer, provider, connect):
    client, token = connect(provider(header="X-Jwt"), provider(name="direct")), issuer.token()
    elsewhere = {"Origin": "https://other.example", "Sec-Fetch-Site": "cross-site"}
    assert client.post("/me", headers={"X-Jwt": token, "Sec-Fetch-Site": "same-origin"}).status_code == 200
    assert client.post("/me", headers={"X-Jwt": token, **elsewhere}).status_code == 403
    assert client.post("/me", headers={**bearer(token), **elsewhere}).status_code == 200
    with client.websocket_connect("/socket", headers={"X-Jwt": token}) as socket:
        socket.send_text("hi")
        assert socket.receive_text() == "u-1: hi"
    with (
        pytest.raises(WebSocketDisconnect),
        client.websocket_connect("/socket", headers={"X-Jwt": token, **elsewhere}),
    ):
        pass


def test_response_to_a_proxy_header_is_private(issuer, provider, connect):
    client, headers = connect(provider(header="X-Jwt")), {"X-Jwt": issuer.token()}
    assert client.get("/me", headers=headers).headers["cache-control"] == "private"
    answer = client.get("/cacheable", headers=headers).headers
    assert (answer["cache-control"], answer.get("cdn-cache-control")) == ("private, max-age=60", None)


@pytest.mark.parametrize(
    ("people", "programs", "claims"),
    [
        pytest.param(
            {"subject_claim": "uid"}, {"require_claims": {"sub": "robot"}}, {"sub": "robot"}, id="okta"
        ),
        pytest.param(
            {}, {"subject_claim": "common_name"}, {"sub": "", "common_name": "robot"}, id="cloudflare"
        ),
    ],
)
def test_second_provider_admits_a_program_whose_token_lacks_the_subject(
    issuer, provider, connect, caplog, people, programs, claims
):
    token = issuer.token(**claims)
    assert status(connect(provider(**people)), token) == 401
    assert "check subject_claim=" in caplog.text
    caplog.clear()
    client = connect(provider(**people), provider(name="programs", **programs))
    assert client.get("/me", headers=bearer(token)).json()["name"] == "robot"
    assert caplog.messages == []


@pytest.mark.parametrize("has_direct", [False, True])
def test_ask_api_knows_the_token_of_a_proxy(issuer, provider, clock, caplog, has_direct):
    direct = [provider(name="direct", audience="direct")] if has_direct else []
    auth = make_auth(
        users=None, providers=[provider(header="X-Jwt", roles_claim="groups"), *direct], clock=clock
    )
    client = make_client(auth, Mount("/access", admin_app(auth, roles="admin")))
    client.headers["X-Jwt"] = issuer.token(groups=["admin"])

    def ask(operation, **given):
        return client.post(f"/access/api/ask/{operation}", json=given).json()

    good, expired = issuer.token(sub="u-2"), issuer.token(exp=1)
    assert ask("token", token=good)["user"]["id"] == "jwt:u-2"
    assert ask("check", token=good, url="/me")["allowed"]
    assert caplog.messages == []
    assert not ask("token", token=expired)["valid"]
    assert not ask("check", token=expired, url="/open/me")["allowed"]
    assert ask("token", token=issuer.token(aud="direct"))["valid"] == has_direct


def test_forward_auth_reads_the_proxy_header_and_checks_for_other_sites(issuer, provider, clock):
    auth = make_auth(users=None, providers=[provider(header="X-Jwt")], clock=clock, login_url=None)
    client = make_client(auth, Route("/verify", auth.forward_auth))

    def ask(token, site):
        asked = {"X-Forwarded-Uri": "/orders", "X-Forwarded-Method": "POST", "Sec-Fetch-Site": site}
        return client.get("/verify", headers={"X-Jwt": token, **asked})

    assert ask(issuer.token(), "same-origin").headers["x-auth-user-id"] == "jwt:u-1"
    assert ask(issuer.token(), "cross-site").status_code == 403
    assert ask(issuer.token(exp=1), "same-origin").status_code == 401


def test_openapi_names_the_proxy_header(provider):
    make_auth(users=None, providers=[provider(header="X-Jwt")]).install(app := FastAPI())
    schemes = app.openapi()["components"]["securitySchemes"]
    assert schemes["AuthzJwt-x-jwt"] == {"type": "apiKey", "in": "header", "name": "x-jwt"}


@pytest.mark.parametrize(("path", "end"), [("", ""), ("/", ""), ("/mcp", "/mcp"), ("/a%20b/", "/a%20b/")])
def test_metadata_is_open_and_every_401_names_it(issuer, provider, connect, path, end):
    client = connect(provider(resource=ORIGIN + path), rules=Rules([deny("/**")]))
    for headers in ({}, bearer(issuer.token(exp=1))):
        assert client.get(METADATA + end, headers=headers).json() == {
            "resource": ORIGIN + path,
            "authorization_servers": [issuer.url],
            "bearer_methods_supported": ["header"],
        }
    named = f'resource_metadata="{ORIGIN}{METADATA}{end}"'
    assert (
        client.get("/mcp", headers={"Host": "other.example"}).headers["www-authenticate"] == f"Bearer {named}"
    )
    refused = client.get("/mcp", headers=bearer(issuer.token(exp=1)))
    assert refused.headers["www-authenticate"] == f'Bearer error="invalid_token", {named}'
    assert client.options(METADATA + end).headers["access-control-allow-origin"] == "*"
    assert client.post(METADATA + end).status_code == client.get(METADATA + "/other").status_code == 401


@pytest.mark.parametrize("rule", [only("/**", ips="10.0.0.0/8"), deny("/**", ips="192.0.2.0/24")])
def test_no_rule_by_address_closes_the_metadata_and_the_audit_agrees(provider, rule, tmp_path):
    auth = make_auth(users=LinkedTable(), providers=[provider(resource=f"{ORIGIN}/mcp")], rules=Rules([rule]))
    client, path = make_client(auth, client=("192.0.2.1", 1)), f"{METADATA}/mcp"
    answers = [client.request(method, path).status_code for method in ("GET", "HEAD", "OPTIONS", "POST")]
    assert answers == [200, 200, 204, 303]
    assert client.get("/login").status_code == 403
    check_routes(client.app, snapshot := tmp_path / "routes.json", update=True)
    rows = [row for row in json.loads(snapshot.read_text())["routes"] if row["method"] == "GET"]
    access = {row["path"]: row["access"]["guest"] for row in rows}
    assert (access[path], access["/login"]) == ("allowed", "conditional")


class LinkedTable(Table):
    async def by_link(self, provider, subject):
        return self.accounts.get(subject)


@pytest.mark.parametrize("accept", ["*/*", "text/event-stream"])
def test_client_of_a_resource_is_told_of_the_metadata_and_not_of_the_login_page(provider, connect, accept):
    client = connect(provider(resource=f"{ORIGIN}/mcp"), login_url="/login", rules=Rules([deny("/**")]))
    refused = client.get("/mcp", headers={"accept": accept})
    assert (refused.status_code, METADATA in refused.headers.get("www-authenticate", "")) == (401, True)
    assert client.get("/mcp", headers={"accept": "text/html"}).status_code == 303
    assert client.get("/other", headers={"accept": accept}).status_code == 303


def test_other_schemes_do_not_hide_the_metadata(provider, connect):
    client = connect(BearerTokens(), BasicAuth(), provider(resource=ORIGIN), users=LinkedTable())
    for headers in ({}, bearer("authz_wrong")):
        challenge = client.get("/me", headers=headers).headers["www-authenticate"]
        assert (challenge.count("Bearer"), challenge.count("resource_metadata=")) == (1, 1)


def test_providers_share_a_resource_and_a_401_names_the_one_asked_for(issuer, provider, connect):
    client = connect(
        provider(name="a", resource=f"{ORIGIN}/one", require_claims={"scope": "use"}),
        provider(name="b", resource=f"{ORIGIN}/two"),
        provider(
            name="c",
            resource=f"{ORIGIN}/one",
            issuer=f"{issuer.url}/c",
            roles_claim="scope",
            role_map={"w": "r"},
        ),
    )
    document = client.get(f"{METADATA}/one").json()
    assert document["authorization_servers"] == [issuer.url, f"{issuer.url}/c"]
    assert document["scopes_supported"] == ["use", "w"]
    assert client.get("/two/x").headers["www-authenticate"].endswith(f'{METADATA}/two"')
    with pytest.raises(ConfigError, match="same path"):
        connect(provider(resource=ORIGIN), provider(name="b", resource="https://other.example"))


def test_metadata_of_an_app_below_a_prefix_is_named_where_it_can_be_reached(provider, connect):
    outer = FastAPI()
    outer.mount("/api", connect(provider(resource=f"{ORIGIN}/api/mcp")).app)
    client = client_of(outer, base_url=ORIGIN)
    url = client.get("/api/mcp").headers["www-authenticate"].split('"')[1]
    assert client.get(url).json()["resource"] == f"{ORIGIN}/api/mcp"


def test_token_is_verified_once_and_ends_when_it_expires(issuer, provider, connect, clock, signature_checks):
    client, token = connect(provider()), issuer.token(exp=int(clock()) + 2000)
    for seconds in (0, 1, 700, 1328):
        clock.advance(seconds)
        assert status(client, token) == 200
    assert len(signature_checks) == 1
    assert status(client, token[:-8] + "A" * 8) == 401
    clock.advance(1)
    assert status(client, token) == 401


@pytest.mark.parametrize("is_kid_reused", [False, True])
def test_seen_token_ends_with_its_key(issuer, provider, connect, clock, is_kid_reused):
    client, token = connect(provider()), issuer.token(exp=int(clock()) + 9999)
    assert status(client, token) == 200
    issuer.keys = [signing_key.__wrapped__("first" if is_kid_reused else "second")]
    # Another token has the keys fetched ahead of their time.
    assert status(client, issuer.token()) == 200
    assert status(client, token) == 401


def test_seen_token_does_not_outlast_the_cached_keys(issuer, provider, connect, clock):
    client, token = connect(provider()), issuer.token(exp=int(clock()) + 9999)
    assert status(client, token) == 200
    issuer.broken["/keys"] = 500, {}
    clock.advance(3600)
    assert status(client, token) == 503
    issuer.broken["/keys"] = 200, {"keys": []}
    clock.advance(10)
    assert status(client, token) == 401


def test_seen_token_is_not_valid_before_its_time(issuer, provider, connect, clock):
    client, token = connect(provider(leeway=0)), issuer.token(nbf=int(clock()))
    assert status(client, token) == 200
    clock.advance(-5)
    assert status(client, token) == 401


def test_seen_token_follows_its_account(issuer, provider, connect, signature_checks):
    users = LinkedTable()
    client, token = connect(provider(), users=users), issuer.token(sub=ADA.id)
    assert client.get("/me", headers=bearer(token)).json()["roles"] == ["admin"]
    users.accounts[ADA.id] = Account(User(ADA.id, "ada", "member"))
    assert client.get("/me", headers=bearer(token)).json()["roles"] == ["member"]
    users.accounts[ADA.id] = Account(ADA, disabled=True)
    assert status(client, token) == 401
    assert len(signature_checks) == 1


def test_seen_token_passes_the_login_steps_each_time(issuer, provider, connect):
    class ThirdTimeFails(Provider):
        calls = 0

        async def step(self, login, purpose):
            self.calls += 1
            if self.calls == 3:
                raise LoginFailed("disabled")

        @property
        def _impl(self):
            return Plugin(steps=[self.step])

    client, token = connect(provider(), ThirdTimeFails()), issuer.token()
    assert [status(client, token) for _ in range(4)] == [200, 200, 401, 200]


def test_only_the_newest_tokens_are_remembered(issuer, provider, connect, signature_checks, monkeypatch):
    tokens = [issuer.token(sub=f"u-{number}") for number in range(10)]
    monkeypatch.setattr(seen_tokens, "MAX_CHARACTERS", 4 * len(tokens[0]))
    client = connect(provider())
    assert {status(client, token) for token in [*tokens, tokens[-1]]} == {200}
    assert len(signature_checks) == 10
    assert status(client, tokens[5]) == 200
    assert len(signature_checks) == 11


@pytest.mark.parametrize(
    ("claims", "words"),
    [
        ({"aud": ["account"]}, ["'aud'", "['account']", "'api'"]),
        ({"aud": None}, ["'aud' is missing", "'api'"]),
        ({"iss": "https://other.example/\n"}, ["'iss'", r"'https://other.example/\n'", "127.0.0.1"]),
    ],
)
def test_one_warning_names_what_does_not_fit(issuer, provider, connect, caplog, claims, words):
    caplog.set_level(logging.INFO, "starlette_authz")
    client, tokens = connect(provider()), [issuer.token(**claims) for _ in range(3)]
    for token in tokens:
        status(client, token)
    lines = [record for record in caplog.records if record.name == "starlette_authz"]
    assert [line.levelname for line in lines] == ["WARNING", "INFO", "INFO"]
    assert [word for word in words if word not in lines[0].getMessage()] == []
    assert not any(part in caplog.text for part in tokens[0].split("."))


def test_mistyped_roles_claim_gets_one_warning_with_the_right_path(issuer, provider, connect, caplog):
    client = connect(provider(roles_claim="resource_access.order.roles"))
    for subject in "abc":
        token = issuer.token(sub=subject, resource_access={"orders": {"roles": ["auditor"]}})
        assert status(client, token) == 200
    (line,) = caplog.messages
    assert "roles_claim='resource_access.order.roles'" in line
    assert "'resource_access.orders.roles'" in line
    assert "auditor" not in line


@pytest.mark.parametrize(
    ("claims", "warned_at"), [({"group": "staff"}, 0), ({"teams": ["staff"]}, 0), ({"amr": ["pwd"]}, 2)]
)
def test_roles_claim_that_no_token_has_gets_one_warning(issuer, provider, connect, caplog, claims, warned_at):
    caplog.set_level(logging.INFO, "starlette_authz")
    client = connect(provider(roles_claim="groups"))
    assert {status(client, issuer.token(sub=subject, **claims)) for subject in "abcde"} == {200}
    levels = [line.levelname for line in caplog.records if "roles_claim='groups'" in line.getMessage()]
    assert levels == ["WARNING" if number == warned_at else "INFO" for number in range(5)]


@pytest.mark.parametrize("groups", [[], ["staff"]])
def test_absent_roles_claim_is_no_warning_once_a_token_has_had_it(issuer, provider, connect, caplog, groups):
    caplog.set_level(logging.INFO, "starlette_authz")
    client = connect(provider(roles_claim="groups"))
    assert status(client, issuer.token(groups=groups)) == 200
    assert status(client, issuer.token(scp=["read"])) == 200
    assert [line.levelname for line in caplog.records if "roles_claim" in line.getMessage()] == ["INFO"]


def test_unusable_proxy_gives_503(issuer, provider, connect, monkeypatch, caplog):
    monkeypatch.setitem(sys.modules, "socksio", None)
    monkeypatch.setenv("no_proxy", "localhost")
    for name in ("all_proxy", "https_proxy"):
        monkeypatch.setenv(name, f"socks5://127.0.0.1:{free_port()}")
    assert (
        status(connect(provider(issuer="https://id.example")), issuer.token(iss="https://id.example")) == 503
    )
    assert "SOCKS" in caplog.text


async def test_diagnosis(issuer, provider):
    diagnose = provider()._impl.diagnose
    assert [finding.level for finding in await diagnose()] == ["ok"]
    issuer.metadata["issuer"] = "https://other.example"
    (finding,) = await diagnose()
    assert finding.level == "fault"
    assert "https://other.example" in finding.text

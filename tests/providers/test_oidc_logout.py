"""`Oidc(logout=True)`: a sign-out goes on to the provider, and the provider's comes back."""

import asyncio
import json
import time
from contextlib import AsyncExitStack
from pathlib import Path
from urllib.parse import parse_qsl, urlsplit

import httpx2
import pytest
from joserfc import jwk
from starlette.applications import Starlette
from starlette.responses import HTMLResponse, JSONResponse
from starlette.routing import Route, WebSocketRoute
from starlette.testclient import TestClient
from starlette.websockets import WebSocketDisconnect

from starlette_authz import Auth, Cookie, MemoryStore, Oidc, RedisStore, User
from starlette_authz.base.errors import Unavailable
from starlette_authz.sessions.store import StoredSession
from starlette_authz.sql import SqlStore
from tests.providers.test_oidc_browser import open_provider, visiting
from tests.support.sso_app import SECRET, provider_for
from tests.support.strict_issuer import CLIENT_ID, CLIENT_SECRET, DISCOVERY, LOGOUT_EVENT

SAMPLE = Path(__file__).parent.parent / "samples" / "oidc_ticket_2.json"
SESSION_SAMPLE = SAMPLE.with_name("oidc_session_2.json")
SAMPLE_ISSUER = "https://id.example"
BACK_CHANNEL = "/login/corp/logout"
both_kinds = pytest.mark.parametrize("sessions", ["ticket", "server"])


def build(providers, **options):
    auth = Auth(SECRET, providers=providers, **options)

    async def whoami(request):
        return JSONResponse({"id": request.user.id, "version": getattr(request.auth.ticket, "version", None)})

    async def local(request):
        await auth.login(request, User("corp:u-1", "ada"))
        return JSONResponse({})

    async def form(request):
        page = '<form method="post" action="/logout?next=/whoami"><button>Sign out</button></form>'
        return HTMLResponse(page, headers={"Content-Security-Policy": "form-action 'self'"})

    async def echo(socket):
        await socket.accept()
        await socket.send_text(await socket.receive_text())
        await socket.receive()

    routes = [Route(f"/{endpoint.__name__}", endpoint) for endpoint in (whoami, local, form)]
    app = Starlette(routes=[*routes, WebSocketRoute("/echo", echo)])
    auth.install(app)
    app.state.auth = auth
    return app


@pytest.fixture
async def site(issuer, clock):
    class Site:
        def worker(self, names=("corp",), provider=(), **options):
            providers = [provider_for(issuer, name, **{"logout": True, **dict(provider)}) for name in names]
            app = build(providers, clock=clock, **options)
            stack.push_async_callback(app.state.auth._impl.close)
            return app

        def client(self, app, cookies=None):
            return httpx2.AsyncClient(
                transport=httpx2.ASGITransport(app), base_url="http://localhost", cookies=cookies
            )

        async def sign_in(self, app, name="corp", **claims):
            client, issuer.claims = self.client(app), claims
            answer = issuer.approve((await client.get(f"/login/{name}")).headers["location"])
            client.callback = await client.get(f"/login/{name}/callback", params=answer)
            assert client.callback.status_code == 303
            return client

        async def send(self, app, token):
            return await self.client(app).post(BACK_CHANNEL, data={"logout_token": token})

        async def signed_in(self, app, *clients):
            """Ask another worker, once it has read the revocation feed."""
            await app.state.auth._impl.sessions.revocations.catch_up()
            answers = [await self.client(app, each.cookies).get("/whoami") for each in clients]
            return [bool(answer.json()["id"]) for answer in answers]

    async with AsyncExitStack() as stack:
        yield Site()


def query_of(url):
    return dict(parse_qsl(urlsplit(url).query))


@both_kinds
@pytest.mark.parametrize(
    ("names", "left"),
    [
        ({"sub": None, "sid": "laptop"}, [False, False, True, True, True]),
        ({"sid": "laptop"}, [False, False, True, False, True]),
        ({}, [False, False, False, False, True]),
        ({"sub": "u-2", "sid": "laptop"}, [True] * 5),
        ({"sub": "nobody"}, [True] * 5),
    ],
    ids=["sid", "sub-and-sid", "sub", "sid-of-another", "unknown"],
)
async def test_a_logout_token_ends_the_logins_that_it_names(site, issuer, sessions, names, left):
    options = {"names": ("corp", "other"), "store": MemoryStore(), "sessions": sessions}
    first, second = site.worker(**options), site.worker(**options)
    clients = [await site.sign_in(first, sid=sid) for sid in ("laptop", "laptop", "phone", None)]
    clients.append(await site.sign_in(first, sub="u-2", sid="bobs"))
    elsewhere, local = await site.sign_in(first, "other", sid="laptop"), site.client(first)
    await local.get("/local")
    response = await site.send(second, issuer.logout_token(**names))
    assert (response.status_code, response.headers["cache-control"]) == (200, "no-store")
    for worker in (first, second, site.worker(**options)):
        assert await site.signed_in(worker, *clients, elsewhere, local) == [*left, True, True]


@both_kinds
@pytest.mark.parametrize("kind", ["redis", "sql"])
async def test_real_stores_carry_a_logout_to_a_login_renewed_for_hours(
    site, issuer, clock, sessions, kind, request, tmp_path
):
    def worker():
        if kind == "redis":
            store = RedisStore(request.getfixturevalue("redis_url"), timeout=10)
        else:
            store = SqlStore(f"sqlite:///{tmp_path / 'store.db'}")
        return site.worker(store=store, sessions=sessions, timeout=600, provider={"subject_claim": "oid"})

    first, second = worker(), worker()
    client = await site.sign_in(first, sid="laptop", oid="ada")
    for _ in range(15):
        clock.advance(500)
        assert (await client.get("/whoami")).json()["id"] == "corp:ada"
    token = issuer.logout_token()
    assert (await site.send(second, token)).status_code == 200
    if sessions == "server":
        assert await first.state.auth._impl.server_backend.logins_of("corp:ada") == []
    assert await site.signed_in(first, client) == [False]
    assert (await site.send(first, token)).status_code == 400


@pytest.mark.parametrize("sessions", [None, "ticket", "server"], ids=["no-store", "ticket", "server"])
async def test_a_replay_spares_the_next_login_and_a_new_token_ends_it(site, issuer, clock, sessions):
    options = {"store": MemoryStore(), "sessions": sessions} if sessions else {}
    first = site.worker(**options)
    second = site.worker(**options) if sessions else first
    token = issuer.logout_token(exp=clock() + 86400)
    assert (await site.send(first, token)).status_code == 200
    client = await site.sign_in(second)
    for seconds in (0, 620, 400):
        clock.advance(seconds)
        assert (await site.send(second, token)).status_code == 400
        assert await site.signed_in(first, client) == [True]
    assert (await site.send(second, issuer.logout_token())).status_code == 200
    assert await site.signed_in(first, client) == [False]


@both_kinds
async def test_of_copies_that_reach_workers_at_once_one_counts(site, issuer, sessions, redis_url):
    events, token = [], issuer.logout_token()
    options = {"sessions": sessions, "on_event": events.append}
    workers = [site.worker(store=RedisStore(redis_url, timeout=10), **options) for _ in range(2)]
    clients = [await site.sign_in(worker) for worker in workers]
    answers = await asyncio.gather(*(site.send(worker, token) for worker in workers * 3))
    assert sorted(answer.status_code for answer in answers) == [200, *[400] * 5]
    assert [event.kind for event in events].count("provider_logout") == 1
    assert await site.signed_in(workers[0], *clients) == [False, False]


@both_kinds
async def test_a_full_redis_takes_a_logout_token_once(site, issuer, sessions, redis_server):
    app = site.worker(store=RedisStore(redis_server.url, timeout=10), sessions=sessions)
    client, token = await site.sign_in(app), issuer.logout_token()
    redis_server.ask("CONFIG SET maxmemory 1")
    assert [(await site.send(app, token)).status_code for _ in range(2)] == [200, 400]
    assert await site.signed_in(app, client) == [False]


async def test_a_server_session_that_the_store_failed_to_list_ends_too(site, issuer):
    class Forgetful(MemoryStore):
        async def user_sessions(self, user_id, *, now):
            return {}

    options = {"store": Forgetful(), "sessions": "server"}
    app = site.worker(**options)
    ada, bob = await site.sign_in(app), await site.sign_in(app, sub="u-2")
    assert (await site.send(app, issuer.logout_token())).status_code == 200
    assert await site.signed_in(site.worker(**options), ada, bob) == [False, True]


async def test_a_logout_ends_a_server_session_that_is_just_being_stored(site, issuer):
    class Overtaken(MemoryStore):
        async def create_session(self, key, record, *, user_id, **options):
            if user_id == "corp:u-1":
                assert (await site.send(app, issuer.logout_token())).status_code == 200
            return await super().create_session(key, record, user_id=user_id, **options)

    app = site.worker(store=Overtaken(), sessions="server")
    assert await site.signed_in(app, await site.sign_in(app)) == [False]


BAD_CLAIMS = [
    {"key": jwk.generate_key("EC", "P-256", {"kid": "first"})},
    {"aud": "other"},
    {"aud": [CLIENT_ID, "other"], "azp": "other"},
    {"iss": "https://other.example"},
    {"events": None},
    {"events": [LOGOUT_EVENT]},
    {"events": {"other": {}}},
    {"events": {LOGOUT_EVENT: "yes"}},
    {"nonce": "n"},
    {"nonce": "n", "events": None, "header": {}},
    {"header": {"typ": "at+jwt"}},
    {"jti": None},
    {"jti": ["x"]},
    {"iat": None},
    {"iat": 1},
    {"iat": "now"},
    {"iat": float("nan")},
    {"iat": 10**400},
    {"iat": -(10**400)},
    {"iat": 1_900_000_000},
    {"exp": 1},
    {"exp": None},
    {"sub": None},
    {"sub": ["u-1"]},
    {"sid": ""},
    {"sid": 7},
]


@both_kinds
async def test_a_bad_logout_token_gets_400_and_ends_nothing(site, issuer, sessions, caplog):
    app = site.worker(store=MemoryStore(), sessions=sessions)
    client = await site.sign_in(app, sid="laptop")
    unsigned = "eyJhbGciOiJub25lIn0." + issuer.logout_token().split(".")[1] + "."
    for token in [*(issuer.logout_token(**claims) for claims in BAD_CLAIMS), unsigned, "é", "x" * 40_000]:
        caplog.clear()
        response = await site.send(app, token)
        assert (response.status_code, response.json()["error"]) == (400, "invalid_request"), token
        assert "A logout token for 'corp' was refused" in caplog.text
        assert token not in caplog.text
    assert (await site.client(app).post(BACK_CHANNEL, json={"logout_token": 1})).status_code == 400
    assert (await client.get(BACK_CHANNEL, params={"logout_token": issuer.logout_token()})).is_redirect
    assert await site.signed_in(app, client) == [True]


@both_kinds
async def test_a_token_that_met_an_outage_can_be_sent_again(site, issuer, sessions):
    class Failing(MemoryStore):
        is_down = False

        async def publish(self, notice, *, now):
            if self.is_down:
                raise Unavailable("the store is down")
            await super().publish(notice, now=now)

    store, events = Failing(), []
    app = site.worker(store=store, sessions=sessions, on_event=events.append)
    client, token = await site.sign_in(app), issuer.logout_token(header={"typ": "JWT"})
    for store.is_down, status in [(True, 503), (False, 200)]:
        assert (await site.send(app, token)).status_code == status
    assert await site.signed_in(app, client) == [False]
    assert [event.details for event in events if event.kind == "provider_logout"] == [{"provider": "corp"}]


@both_kinds
def test_a_logout_token_closes_an_open_socket(issuer, clock, sessions):
    app = build([provider_for(issuer, logout=True)], clock=clock, store=MemoryStore(), sessions=sessions)
    with TestClient(app, "http://localhost", follow_redirects=False) as client:
        client.get(
            "/login/corp/callback", params=issuer.approve(client.get("/login/corp").headers["location"])
        )
        with client.websocket_connect("ws://localhost/echo") as socket:
            socket.send_text("open")
            assert socket.receive_text() == "open"
            client.post(BACK_CHANNEL, data={"logout_token": issuer.logout_token()})
            with pytest.raises(WebSocketDisconnect) as closed:
                socket.receive_text()
    assert closed.value.code == 1008


def app_of_the_samples(issuer, **options):
    """The samples name an issuer whose address does not change from run to run."""
    issuer.metadata["issuer"] = SAMPLE_ISSUER
    client = {"client_id": CLIENT_ID, "client_secret": CLIENT_SECRET}
    provider = Oidc("corp", issuer=SAMPLE_ISSUER, discovery_url=issuer.url + DISCOVERY, logout=True, **client)
    return build([provider], clock=issuer.clock, **options)


async def test_the_frozen_ticket_opens_and_obeys_a_logout_token(site, issuer):
    for names in ({}, {"sid": "laptop"}, {"sid": "laptop", "sub": None}):
        app = app_of_the_samples(issuer)
        client = site.client(app, json.loads(SAMPLE.read_text()))
        assert await site.signed_in(app, client) == [True]
        await site.send(app, issuer.logout_token(iss=SAMPLE_ISSUER, **names))
        assert await site.signed_in(app, client) == [False]


@pytest.mark.parametrize("names", [{}, {"sid": "laptop"}, {"sid": "laptop", "sub": None}])
async def test_the_frozen_records_of_a_group_lead_a_logout_token_to_its_session(site, issuer, names):
    sample, store, now = json.loads(SESSION_SAMPLE.read_text()), MemoryStore(), issuer.clock()
    for row in sample["sessions"]:
        key, record = row.pop("key"), StoredSession(row.pop("ticket").encode(), {})
        await store.create_session(key, record, now=now, **row)
    app = app_of_the_samples(issuer, store=store)
    assert await site.signed_in(app, site.client(app, {"authz": sample["cookie"]})) == [True]
    await site.send(app, issuer.logout_token(iss=SAMPLE_ISSUER, **names))
    assert await store.user_sessions("corp:u-1", now=now) == {}


async def test_the_frozen_state_of_a_sign_out_leads_back(site):
    state = json.loads(SESSION_SAMPLE.read_text())["logout_state"]
    answer = await site.client(site.worker()).get(BACK_CHANNEL, params={"state": state})
    assert answer.headers["location"] == "/bye?x=1"


async def test_without_the_option_nothing_changes(site, issuer):
    app = site.worker(provider={"logout": False})
    client = await site.sign_in(app, sid="laptop", auth_time=1)
    assert [cookie.name for cookie in client.cookies.jar] == ["authz"]
    assert (await site.send(app, issuer.logout_token())).status_code == 404
    assert (await client.get("/whoami")).json() == {"id": "corp:u-1", "version": 1}
    assert (await client.post("/logout")).headers["location"] == "/"


@both_kinds
async def test_a_sign_out_goes_to_the_provider_and_comes_back(site, issuer, sessions):
    app = site.worker(store=MemoryStore(), sessions=sessions)
    client = await site.sign_in(app)
    copy = site.client(app, dict(client.cookies))
    location = (await client.post("/logout", data={"next": "/bye?x=1"})).headers["location"]
    asked = query_of(location)
    assert location.startswith(f"{issuer.url}/end_session?")
    assert (asked["client_id"], asked["id_token_hint"].count(".")) == (CLIENT_ID, 2)
    assert asked["post_logout_redirect_uri"] == f"http://localhost{BACK_CHANNEL}"
    assert (list(client.cookies), await site.signed_in(app, copy)) == ([], [False])
    for state, target in [(asked["state"], "/bye?x=1"), ("//other.example", "/"), ("é", "/")]:
        assert (await client.get(BACK_CHANNEL, params={"state": state})).headers["location"] == target


@both_kinds
@pytest.mark.parametrize("padding", [0, 9000])
async def test_a_sign_out_goes_on_even_after_the_login_has_expired(site, clock, sessions, padding):
    app = site.worker(names=("other", "corp"), store=MemoryStore(), sessions=sessions)
    client = await site.sign_in(app, padding="x" * padding)
    clock.advance(hours=2)
    asked = query_of((await client.post("/logout")).headers["location"])
    assert asked["post_logout_redirect_uri"].endswith(BACK_CHANNEL)
    assert ("id_token_hint" in asked) is (padding == 0)
    assert (await client.post("/logout")).headers["location"] == "/"


async def test_the_frozen_id_token_cookie_opens(site):
    client = site.client(site.worker(), json.loads(SAMPLE.with_name("oidc_id_token_1.json").read_text()))
    assert query_of((await client.post("/logout")).headers["location"])["id_token_hint"].startswith("eyJ")


async def test_only_the_providers_own_login_goes_on_to_it(site):
    app = site.worker()
    client = await site.sign_in(app)
    await client.get("/local")
    assert (await client.post("/logout")).headers["location"] == "/"
    assert (await site.client(app).post("/logout")).headers["location"] == "/"


async def test_the_id_token_of_another_login_is_not_sent(site):
    app = site.worker()
    ada, bob = await site.sign_in(app), await site.sign_in(app, sub="u-2")
    mixed = site.client(app, {**ada.cookies, "authz": bob.cookies["authz"]})
    assert "id_token_hint" not in query_of((await mixed.post("/logout")).headers["location"])


@pytest.mark.parametrize(("padding", "is_kept"), [(1000, True), (9000, False)])
async def test_a_large_id_token_neither_fills_the_ticket_nor_stops_the_sign_in(site, padding, is_kept):
    client = await site.sign_in(site.worker(), padding="x" * padding, sid="s" * 200)
    assert len(client.cookies["authz"]) < 600
    assert sum(len(name) + len(value) + 4 for name, value in client.callback.headers.raw) < 4000
    assert ("id_token_hint" in query_of((await client.post("/logout")).headers["location"])) is is_kept


async def test_the_return_address_follows_redirect_uri(site):
    app = site.worker(provider={"redirect_uri": "https://shop.example/app/login/corp/callback"})
    asked = query_of((await (await site.sign_in(app)).post("/logout")).headers["location"])
    assert asked["post_logout_redirect_uri"] == "https://shop.example/app/login/corp/logout"


@pytest.mark.parametrize("fault", ["down", "no endpoint"])
async def test_a_provider_that_cannot_take_the_sign_out_does_not_stop_it(site, issuer, caplog, fault):
    client = await site.sign_in(site.worker())
    issuer.metadata["end_session_endpoint"] = None
    if fault == "down":
        issuer.broken[DISCOVERY] = (500, {})
    client = site.client(site.worker(), client.cookies)
    assert (await client.post("/logout?next=/bye")).headers["location"] == "/bye"
    assert list(client.cookies) == []
    assert "could not be passed on to 'corp'" in caplog.text


async def test_scripts_get_an_answer_that_they_can_follow(site, issuer):
    app, fetch = site.worker(), {"Sec-Fetch-Mode": "cors", "User-Agent": "Mozilla/5.0"}
    assert (await (await site.sign_in(app)).post("/logout", headers=fetch)).headers["location"] == "/"
    response = await (await site.sign_in(app)).post("/logout", headers={**fetch, "HX-Request": "true"})
    assert response.headers["hx-redirect"].startswith(f"{issuer.url}/end_session?")


@pytest.mark.parametrize("mode", ["cors", "navigate"])
async def test_a_program_that_sends_a_browsers_headers_is_redirected(site, issuer, mode):
    client = await site.sign_in(site.worker())
    response = await client.post("/logout", headers={"Sec-Fetch-Mode": mode, "User-Agent": "node"})
    assert response.status_code == 303
    assert response.headers["location"].startswith(f"{issuer.url}/end_session?")


async def test_a_browser_reaches_the_provider_despite_form_action(browser, issuer):
    issuer.clock = time.time
    app = build([provider_for(issuer, logout=True)], cookie=Cookie(same_site="strict"))
    async with visiting(browser, app) as context:
        page = await open_provider(context, "/login?next=/form", "Sign in with corp")
        await page.get_by_role("button", name="Allow").click()
        await page.get_by_role("button", name="Sign out").click()
        await page.wait_for_url(f"{issuer.url}/end_session?*")
        assert "id_token_hint" in query_of(page.url)
        await page.get_by_role("link", name="Back to the app").click()
        await page.wait_for_url("/whoami")
        assert await context.cookies() == []

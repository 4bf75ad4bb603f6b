import json
from pathlib import Path
from urllib.parse import parse_qsl, urlsplit

import pytest
from starlette.testclient import TestClient

from starlette_authz import Account, Cookie, User, Users
from starlette_authz.sessions.keys import Keyring, Sealer
from tests.support.sso_app import SECRET, make_app, provider_for
from tests.support.strict_issuer import DISCOVERY

CALLBACK = "/login/corp/callback"
SAMPLE = Path(__file__).parent.parent / "samples" / "oidc_pending_1.json"


@pytest.fixture
def connect(issuer, clock):
    def connect(providers=None, base_url="http://localhost", root_path="", **options):
        app = make_app(providers or [provider_for(issuer)], clock=clock, **options)
        return TestClient(app, base_url, root_path=root_path, follow_redirects=False)

    return connect


def begin(client, issuer, target="/private", path="/login/corp"):
    return issuer.approve(client.get(path, params={"next": target}).headers["location"])


def who(client):
    return client.get("/whoami").json()["id"]


def pending_cookies(client):
    return [cookie for cookie in client.cookies.jar if "-oidc-" in cookie.name]


@pytest.mark.parametrize("sessions", ["ticket", "server"])
def test_two_tabs_both_finish_and_leave_no_cookie_behind(connect, issuer, sessions):
    client = connect(sessions=sessions)
    tabs = {target: begin(client, issuer, target) for target in ("/private?tab=1", "/private?tab=2")}
    for target, answer in tabs.items():
        response = client.get(CALLBACK, params=answer)
        assert (response.status_code, response.headers["location"]) == (303, target)
    assert who(client) == "corp:u-1"
    assert pending_cookies(client) == []


@pytest.mark.parametrize("target", ["/private", "/private?q=" + "x" * 1700], ids=["short", "long"])
def test_fifty_abandoned_flows_stay_bounded(connect, issuer, target):
    client = connect()
    answers = [begin(client, issuer, target) for _ in range(50)]
    assert len(pending_cookies(client)) <= 5
    assert sum(len(cookie.value) for cookie in pending_cookies(client)) <= 6000
    assert client.get(CALLBACK, params=answers[0]).status_code == 400
    assert [client.get(CALLBACK, params=answer).headers["location"] for answer in answers[-2:]] == [
        target
    ] * 2


@pytest.mark.parametrize(
    ("target", "reached"),
    [("//other.example", "/"), ("/private?" + "x" * 2030, "/private"), ("/" + "é" * 2000, "/")],
    ids=["off-site", "long-query", "long-path"],
)
def test_unfit_target_still_signs_in(connect, issuer, target, reached):
    client = connect(base_url="http://localhost:8000")
    assert client.get(CALLBACK, params=begin(client, issuer, target)).headers["location"] == reached


def test_another_worker_finishes_even_after_a_key_rotation(connect, issuer):
    first, second = connect(), connect(secret_key=["n" * 32, SECRET])
    answer = begin(first, issuer)
    second.cookies = first.cookies
    assert second.get(CALLBACK, params=answer).status_code == 303


@pytest.mark.parametrize(
    "fault", ["other-browser", "altered-state", "altered-cookie", "expired", "other-provider"]
)
def test_callback_without_its_own_cookie_is_refused(connect, issuer, clock, fault):
    client = connect([provider_for(issuer), provider_for(issuer, "partner")])
    answer = begin(client, issuer, path="/login/partner" if fault == "other-provider" else "/login/corp")
    if fault == "other-browser":
        client.cookies.clear()
    elif fault == "altered-state":
        answer["state"] += "x"
    elif fault == "altered-cookie":
        pending_cookies(client)[0].value += "x"
    elif fault == "expired":
        clock.advance(minutes=15)
    response = client.get(CALLBACK, params=answer)
    assert (response.status_code, who(client)) == (400, "")
    assert "expired, or began in another browser" in response.text
    assert "/token" not in issuer.requests


def test_callback_works_once(connect, issuer, clock):
    client = connect()
    answer = begin(client, issuer)
    clock.advance(minutes=14)
    first, again = (client.get(CALLBACK, params=answer) for _ in range(2))
    assert (first.status_code, "set-cookie" in first.headers) == (303, True)
    assert (again.headers["location"], "set-cookie" in again.headers) == ("/", False)
    assert issuer.requests.count("/token") == 1
    client.post("/logout")
    assert client.get(CALLBACK, params=answer).status_code == 400


@pytest.mark.parametrize("method", ["GET", "POST"])
@pytest.mark.parametrize(
    ("error", "status", "words"),
    [
        ("access_denied", 401, "cancelled"),
        ("<b>odd</b>\n", 401, "not be completed"),
        ("server_error", 503, "unavailable"),
    ],
)
def test_providers_error_is_a_readable_page(connect, issuer, method, error, status, words):
    client = connect()
    fields = {**begin(client, issuer), "error": error, "error_description": "Call 555 0100"}
    response = client.request(method, CALLBACK, **{"params" if method == "GET" else "data": fields})
    assert (response.status_code, response.headers["content-type"]) == (status, "text/html; charset=utf-8")
    assert words in response.text
    assert 'href="/login/corp?next=/private"' in response.text
    assert "555 0100" not in response.text
    assert "<b>" not in response.text
    assert pending_cookies(client) == []


def test_error_without_state_keeps_the_target_and_cancels_nothing(connect, issuer):
    client = connect()
    answer = begin(client, issuer)
    page = client.get(CALLBACK, params={"error": "access_denied"}).text
    assert "cancelled" in page
    assert 'href="/login/corp?next=/private"' in page
    assert client.get(CALLBACK, params=answer).status_code == 303


def test_next_sign_in_trims_those_that_began_at_the_same_moment(connect, issuer):
    client = connect()
    for _ in range(20):
        unaware = TestClient(client.app, "http://localhost", follow_redirects=False)
        client.cookies.update(unaware.get("/login/corp").cookies)
    assert len(pending_cookies(client)) == 20
    begin(client, issuer)
    assert len(pending_cookies(client)) == 5


def test_posted_code_is_relayed_to_a_get_without_showing_it(connect, issuer):
    client = connect()
    answer = begin(client, issuer)
    relay = client.post(CALLBACK, data=answer, headers={"Origin": issuer.url, "Sec-Fetch-Site": "cross-site"})
    assert answer["code"] not in relay.headers["location"]
    assert connect().get(relay.headers["location"]).status_code == 400
    assert client.get(relay.headers["location"]).headers["location"] == "/private"


def test_answer_too_long_for_a_url_is_not_relayed(connect, issuer):
    response = connect().post(CALLBACK, content=b"state=" + b"\xff" * 16_000, headers={"Origin": issuer.url})
    assert response.status_code == 400


@pytest.mark.parametrize(
    "text",
    [
        "",
        "code=x",
        "state=%00%ff%ed%a0%80&code=x",
        "relayed=%ff.x",
        "{}",
        "{ok}&state=x",
        "{ok}&x=" + "y" * 20_000,
    ],
    ids=lambda text: text[:20],
)
def test_garbled_callback_is_a_400_that_spoils_nothing(connect, issuer, text):
    client = connect()
    good = "code={code}&state={state}".format(**begin(client, issuer))
    text = text.replace("{ok}", good)
    assert (
        client.get(f"{CALLBACK}?{text}").status_code == client.post(CALLBACK, content=text).status_code == 400
    )
    assert client.get(f"{CALLBACK}?{good}").status_code == 303


def test_refused_id_token_is_audited_without_secrets(connect, issuer, caplog):
    events = []
    client = connect(on_event=events.append)
    issuer.claims = {"nonce": "replayed"}
    answer = begin(client, issuer)
    assert (client.get(CALLBACK, params=answer).status_code, who(client)) == (401, "")
    assert [(event.kind, event.details["provider"]) for event in events] == [("login_failed", "corp")]
    assert "nonce" in caplog.text
    assert answer["code"] not in caplog.text + repr(events)


def test_provider_that_is_down_is_a_readable_503(connect, issuer, clock):
    client = connect()
    issuer.broken = {DISCOVERY: (500, {})}
    at_start = client.get("/login/corp")
    issuer.broken = {"/token": (500, {})}
    clock.advance(10)
    for response in (at_start, client.get(CALLBACK, params=begin(client, issuer))):
        assert (response.status_code, "retry-after" in response.headers) == (503, True)
        assert "provider is unavailable" in response.text


async def test_identity_needs_a_link_and_a_name_is_none(connect, issuer):
    users = Users([Account(User("1", "ada"))])
    client = connect(users=users)
    issuer.claims = {"preferred_username": "ada"}
    assert (client.get(CALLBACK, params=begin(client, issuer)).status_code, who(client)) == (403, "")
    await users.link("1", "corp", "u-1")
    assert (client.get(CALLBACK, params=begin(client, issuer)).status_code, who(client)) == (303, "1")


@pytest.mark.parametrize(
    ("options", "headers", "redirect_uri", "attributes"),
    [
        ({}, {}, f"http://localhost{CALLBACK}", "Path=/login; SameSite=lax"),
        ({"root_path": "/shop"}, {}, f"http://localhost/shop{CALLBACK}", "Path=/shop/login; SameSite=lax"),
        (
            {},
            {"X-Forwarded-Proto": "https"},
            f"https://localhost{CALLBACK}",
            "Path=/login; SameSite=lax; Secure",
        ),
        (
            {"base_url": "https://shop.example", "cookie": Cookie(name="__Host-id", same_site="strict")},
            {},
            f"https://shop.example{CALLBACK}",
            "Path=/; SameSite=lax; Secure",
        ),
        (
            {"base_url": "https://shop.example", "cookie": Cookie(same_site="none", partitioned=True)},
            {},
            f"https://shop.example{CALLBACK}",
            "Path=/login; SameSite=none; Secure; Partitioned",
        ),
    ],
)
def test_redirect_uri_and_cookie_follow_the_site(connect, options, headers, redirect_uri, attributes):
    response = connect(**options).get(options.get("root_path", "") + "/login/corp", headers=headers)
    assert dict(parse_qsl(urlsplit(response.headers["location"]).query))["redirect_uri"] == redirect_uri
    assert response.headers["set-cookie"].endswith(f"; HttpOnly; Max-Age=900; {attributes}")
    assert "no-store" in response.headers["cache-control"]


def test_odd_host_is_refused_unless_redirect_uri_is_given(connect, issuer):
    odd = {"Host": "a.example/path?"}
    assert connect().get("/login/corp", headers=odd).status_code == 400
    client = connect([provider_for(issuer, redirect_uri=f"https://shop.example{CALLBACK}")])
    assert "shop.example" in client.get("/login/corp", headers=odd).headers["location"]


def test_frozen_cookie_still_finishes_and_a_newer_one_is_refused(connect, issuer, caplog):
    sample, client = json.loads(SAMPLE.read_text()), connect()
    answer = issuer.approve(sample["authorization_url"])
    newer = Sealer(Keyring(SECRET), "oidc-pending").seal(b"[2]").decode()
    assert (
        client.get(CALLBACK, params=answer, headers={"Cookie": f"{sample['name']}={newer}"}).status_code
        == 400
    )
    assert "version 2" in caplog.text
    response = client.get(CALLBACK, params=answer, headers={"Cookie": f"{sample['name']}={sample['value']}"})
    assert response.headers["location"] == "/private?from=sample"


def test_frozen_relay_still_carries_the_answer(connect):
    pending, relay = (
        json.loads(each.read_text()) for each in (SAMPLE, SAMPLE.with_name("oidc_relay_1.json"))
    )
    page = connect().get(relay["url"], headers={"Cookie": f"{pending['name']}={pending['value']}"})
    assert (page.status_code, "was cancelled" in page.text) == (401, True)

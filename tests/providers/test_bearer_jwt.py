import asyncio
import base64
import json
import subprocess
import sys

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from joserfc import jwk

from starlette_authz.base.errors import ConfigError, LoginFailed, Unavailable
from starlette_authz.providers.bearer_jwt import BearerJwt
from starlette_authz.providers.jwt.access_tokens import looks_like_jwt, peek
from tests.support.certificates import write_certificates
from tests.support.clock import Clock
from tests.support.processes import free_port
from tests.support.strict_issuer import DISCOVERY, StrictIssuer, signing_key

NOW = Clock().now


def segment(value):
    return base64.urlsafe_b64encode(json.dumps(value).encode()).decode().rstrip("=")


def checker(issuer, **options):
    provider = BearerJwt(**{"issuer": issuer.url, "audience": "api", **options})

    async def check(token):
        return (await provider._tokens.check_token(token, issuer.clock())).identity

    return check


def is_meant_for(provider, token):
    return provider._tokens.mismatch(peek(token, 1)) is None


async def accepts(check, token):
    try:
        return bool(await check(token))
    except LoginFailed:
        return False


@pytest.mark.parametrize(
    ("claims", "accepted"),
    [
        ({}, True),
        ({"aud": ["other", "api"]}, True),
        *(({"aud": value}, False) for value in (None, "ap", "apis", [], ["other"], {"api": 1})),
        *(({"iss": value}, False) for value in (None, "https://other.example", 1)),
        pytest.param({"exp": NOW - 29}, True, id="within-leeway"),
        pytest.param({"exp": NOW - 30}, False, id="expired"),
        *(({"exp": value}, False) for value in (None, "never", True, float("nan"), float("inf"), NOW * 1000)),
        ({"nbf": NOW + 30}, True),
        ({"nbf": NOW + 31}, False),
        ({"iat": None}, True),
        *(({"sub": value}, False) for value in (None, "", 7, "a\0", "\ud800", "x" * 256)),
        pytest.param({"padding": "x" * 40_000}, False, id="oversized"),
    ],
)
async def test_claims(issuer, claims, accepted):
    assert await accepts(checker(issuer), issuer.token(**claims)) is accepted


@pytest.mark.parametrize(
    ("header", "accepted"),
    [
        *(({"typ": value}, True) for value in ("JWT", "at+jwt", "application/at+JWT")),
        ({"typ": "logout+jwt"}, False),
        ({"kid": None}, True),
        ({"kid": "other"}, False),
        ({"vendor": "x" * 2000}, True),
    ],
)
async def test_headers(issuer, header, accepted):
    assert await accepts(checker(issuer), issuer.token(header=header)) is accepted


async def test_only_the_issuers_keys_and_the_pinned_algorithms_count(issuer):
    rsa, stranger = signing_key("rsa", "RSA", 2048), signing_key("stranger")
    issuer.keys.append(rsa)
    check, (head, body, signature) = checker(issuer), issuer.token().split(".")
    public_as_secret = jwk.OctKey.import_key(rsa.as_dict()["n"], {"kid": "rsa"})
    offered = {"kid": "first", "jwk": stranger.as_dict(private=False), "jku": f"{issuer.url}/other-keys"}
    forgeries = [
        f"{segment({'alg': 'none'})}.{body}.",
        f"{head}.{body}.",
        f"{head}.{issuer.token(sub='admin').split('.')[1]}.{signature}",
        issuer.token(public_as_secret, {"alg": "HS256"}),
        issuer.token(stranger, offered),
        issuer.token(rsa, {"alg": "PS256"}),
    ]
    assert [await accepts(check, token) for token in forgeries] == [False] * 6
    assert "/other-keys" not in issuer.requests
    assert await accepts(check, issuer.token(rsa))
    assert await accepts(checker(issuer, algorithms="PS256"), forgeries[-1])
    assert not await accepts(checker(issuer, algorithms="PS256"), issuer.token(rsa))


async def test_unfit_keys_are_skipped_and_the_rest_still_work(issuer):
    with pytest.warns(Warning, match="2048"):
        weak = signing_key.__wrapped__("weak", "RSA", 1024)
    unfit = [(weak, {}), (signing_key("enc"), {"use": "enc"}), (signing_key("other-alg"), {"alg": "ES384"})]
    published = [key.as_dict(private=False) | more for key, more in [*unfit, (issuer.keys[0], {})]]
    issuer.broken["/keys"] = 200, {"keys": [None, 7, {}, {"kty": "RSA", "n": 1}, {"kty": "new"}, *published]}
    check = checker(issuer)
    assert await accepts(check, issuer.token())
    assert [await accepts(check, issuer.token(key)) for key, _ in unfit] == [False] * 3


def test_any_json_in_a_header_or_claim_is_a_refusal_and_no_crash(issuer):
    provider = BearerJwt(issuer=issuer.url, audience="api")
    scalars = (
        st.none() | st.booleans() | st.integers() | st.floats() | st.sampled_from(["ES256", "b64", "first"])
    )
    values = st.recursive(
        scalars, lambda inner: st.lists(inner) | st.dictionaries(st.text(), inner), max_leaves=3
    )
    members = st.dictionaries(
        st.sampled_from(["alg", "kid", "crit", "b64", "typ", "jwk", "aud", "iss"]), values
    )

    @given(members.map(lambda more: {"alg": "ES256", **more}) | values, members | values, st.text(max_size=4))
    @settings(max_examples=40)
    def check(header, claims, signature):
        token = f"{segment(header)}.{segment(claims)}.{signature}"
        assert not is_meant_for(provider, token)
        with pytest.raises(LoginFailed):
            asyncio.run(provider._tokens.check_token(token, NOW))

    check()


def test_which_tokens_are_meant_for_a_provider(issuer):
    provider = BearerJwt(issuer=issuer.url, audience="api, reports")
    ours = [issuer.token(), issuer.token(aud=["x", "reports"], exp=0)]
    others = [issuer.token(iss="https://other.example"), issuer.token(aud="apis")]
    deep = base64.urlsafe_b64encode(b"[" * 9000).decode()
    no_jwts = [
        "",
        "opaque",
        "a.b.c",
        "é.é.é",
        f"{deep}.{deep}.x",
        f"{segment({'id': 1})}.b.c",
        ours[0] + ".d.e",
    ]
    assert [token for token in ours + others + no_jwts if is_meant_for(provider, token)] == ours
    assert [token for token in ours + others + no_jwts if looks_like_jwt(token)] == ours + others
    assert issuer.requests == []


@pytest.mark.parametrize(
    ("options", "claims", "roles"),
    [
        pytest.param({}, {"roles": ["admin"], "groups": ["admin"]}, (), id="none-unless-asked"),
        ({"roles_claim": "groups"}, {"groups": ["a", "", None, "a", "b"]}, ("a", "b")),
        ({"roles_claim": "groups"}, {"groups": "not admin,root"}, ("not admin,root",)),
        ({"roles_claim": "scope"}, {"scope": "read  write"}, ("read", "write")),
        ({"roles_claim": "realm.roles"}, {"realm": {"roles": ["a"]}}, ("a",)),
        ({"roles_claim": "https://a.example/roles"}, {"https://a.example/roles": ["a"]}, ("a",)),
        (
            {"roles_claim": "g", "role_map": {"ops": "a, b", "dev": "c"}},
            {"g": ["ops", "Dev", "x"]},
            ("a", "b"),
        ),
    ],
)
async def test_claims_become_roles(issuer, options, claims, roles):
    assert (await checker(issuer, **options)(issuer.token(**claims))).roles == roles


@pytest.mark.parametrize(
    ("options", "claims", "name"),
    [
        ({}, {"preferred_username": "ada", "email": "a@example.org", "email_verified": True}, "ada"),
        (
            {},
            {"preferred_username": "a\nb", "email": "a@example.org", "email_verified": True},
            "a@example.org",
        ),
        ({}, {"email": "a@example.org", "email_verified": "false"}, "u-1"),
        ({"name_claim": "upn"}, {"preferred_username": "ada", "upn": "lovelace"}, "lovelace"),
        ({"name_claim": "upn"}, {"preferred_username": "ada"}, "u-1"),
    ],
)
async def test_name(issuer, options, claims, name):
    assert (await checker(issuer, **options)(issuer.token(**claims))).name == name


async def test_data_holds_only_the_listed_claims(issuer):
    identity = await checker(issuer, data_claims="org.id, absent")(issuer.token(org={"id": 7}, private="x"))
    assert identity.data == {"org.id": 7}


async def test_burst_shares_one_fetch_and_survives_a_cancelled_first_caller(issuer):
    check, token = checker(issuer), issuer.token()
    first, *rest = [asyncio.create_task(check(token)) for _ in range(50)]
    await asyncio.sleep(0)
    first.cancel()
    assert len(await asyncio.gather(*rest)) == 49
    assert issuer.requests == [DISCOVERY, "/keys"]


async def test_new_key_works_at_once_and_a_withdrawn_one_ends_with_the_cache(issuer, clock):
    check, old = checker(issuer), issuer.token(exp=NOW + 9999)
    await check(old)
    issuer.keys.insert(0, signing_key("second"))
    assert all(await asyncio.gather(*(accepts(check, issuer.token()) for _ in range(5))))
    issuer.keys.pop()
    clock.advance(599)
    assert await accepts(check, old)
    clock.advance(1)
    assert not await accepts(check, old)


async def test_unknown_keys_cause_one_fetch_in_ten_seconds(issuer, clock):
    check = checker(issuer)
    await check(issuer.token())
    for second in range(30):
        assert not await accepts(check, issuer.token(header={"kid": f"made-up-{second}"}))
        clock.advance(1)
    assert issuer.requests.count("/keys") == 1 + 3


async def test_known_keys_outlast_an_outage_by_an_hour_and_recover(issuer, clock):
    check, token = checker(issuer), issuer.token(exp=NOW + 9999)
    await check(token)
    issuer.broken["/keys"] = 500, {}
    clock.advance(3590)
    assert all([await accepts(check, token) for _ in range(20)])
    with pytest.raises(Unavailable):
        await check(issuer.token(signing_key("may-be-new")))
    assert issuer.requests.count("/keys") == 2
    clock.advance(10)
    with pytest.raises(Unavailable):
        await check(token)
    issuer.broken.clear()
    clock.advance(10)
    assert await accepts(check, token)


async def test_only_one_request_waits_for_a_frozen_issuer(issuer, clock):
    check = checker(issuer)
    await check(issuer.token())
    clock.advance(600)
    issuer.thawed.clear()
    waiting = asyncio.create_task(check(issuer.token()))
    await asyncio.sleep(0)
    assert await accepts(check, issuer.token())
    assert not waiting.done()
    issuer.thawed.set()
    assert await waiting


def test_one_provider_serves_many_event_loops(issuer, clock):
    check = checker(issuer)
    for _ in range(2):
        assert asyncio.run(accepts(check, issuer.token()))
        clock.advance(600)
    assert issuer.requests.count("/keys") == 2


@pytest.mark.parametrize(
    ("broken", "metadata", "hint"),
    [
        ({DISCOVERY: (404, {})}, {}, "answered 404"),
        ({DISCOVERY: (302, "/elsewhere")}, {}, "answered 302"),
        ({DISCOVERY: (200, "<html>")}, {}, "without a JSON object"),
        ({DISCOVERY: (200, "[" * 100_000)}, {}, "without a JSON object"),
        ({"/keys": (200, {"keys": "x" * 600_000})}, {}, "more than"),
        ({"/keys": (200, {"keys": None})}, {}, "no JSON Web Key Set"),
        ({}, {"issuer": "https://other.example"}, "calls itself 'https://other.example'"),
        ({}, {"jwks_uri": None}, "no https URL"),
        ({}, {"jwks_uri": "file:///keys"}, "no https URL"),
    ],
)
async def test_broken_issuer_is_unavailable(issuer, broken, metadata, hint, caplog):
    issuer.broken, issuer.metadata = broken, metadata
    with pytest.raises(Unavailable, match=hint):
        await checker(issuer)(issuer.token())
    assert hint in caplog.text


async def test_frozen_or_absent_issuer_is_unavailable(issuer):
    issuer.thawed.clear()
    with pytest.raises(Unavailable, match="did not answer within"):
        await checker(issuer, timeout=0.1)(issuer.token())
    with pytest.raises(Unavailable, match="cannot be reached"):
        await checker(issuer, jwks_url=f"http://127.0.0.1:{free_port()}/keys")(issuer.token())


async def test_jwks_url_needs_no_discovery(issuer):
    provider = BearerJwt(issuer="urn:example:issuer", audience="api", jwks_url=f"{issuer.url}/keys")
    accepted = await provider._tokens.check_token(issuer.token(iss="urn:example:issuer"), NOW)
    assert (accepted.identity.subject, accepted.expires_at) == ("u-1", NOW + 330)
    assert issuer.requests == ["/keys"]


async def test_a_clock_set_far_back_does_not_keep_a_withdrawn_key(issuer, clock):
    check, token = checker(issuer), issuer.token(iat=None)
    assert await accepts(check, token)
    issuer.keys = [signing_key("second")]
    clock.advance(-3600)
    assert not await accepts(check, token)


async def test_no_proxy_of_the_environment_sees_plain_http(issuer, monkeypatch):
    monkeypatch.setenv("http_proxy", f"http://127.0.0.1:{free_port()}")
    for name in ("no_proxy", "NO_PROXY"):
        monkeypatch.delenv(name, raising=False)
    assert await accepts(checker(issuer), issuer.token())


async def test_an_issuer_elsewhere_cannot_point_at_plain_http_on_this_machine(issuer, monkeypatch):
    async def discovery(url):
        return {"issuer": "https://id.example", "jwks_uri": f"{issuer.url}/keys"}

    provider = BearerJwt(issuer="https://id.example", audience="api")
    monkeypatch.setattr(provider._issuer.client, "get", discovery)
    with pytest.raises(Unavailable, match="no https URL"):
        await provider._tokens.check_token(issuer.token(iss="https://id.example"), NOW)


async def test_https_is_verified(clock, tmp_path):
    files = write_certificates(tmp_path)
    with StrictIssuer(clock, files) as issuer:
        assert await accepts(checker(issuer, ca_file=files.ca), issuer.token())
        by_address = issuer.url.replace("localhost", "127.0.0.1") + "/keys"
        for options in ({}, {"ca_file": files.ca, "jwks_url": by_address}):
            with pytest.raises(Unavailable, match="CERTIFICATE_VERIFY_FAILED"):
                await checker(issuer, **options)(issuer.token())


@pytest.mark.parametrize(
    ("options", "hint"),
    [
        *(
            ({"issuer": url}, "issuer=")
            for url in (None, "", "id.example", "http://id.example", "http://localhost.example", "https://[")
        ),
        ({"issuer": "https://a:hunter2@id.example"}, "issuer="),
        ({"issuer": "https://id.example" + DISCOVERY}, "leave out /.well-known/"),
        ({"jwks_url": "http://id.example/keys"}, "jwks_url="),
        ({"audience": ""}, "audience="),
        ({"audience": None}, "audience="),
        *(({"algorithms": names}, "algorithms=") for names in ("none", "HS256", [])),
        ({"role_map": {"a": "b"}}, "roles_claim="),
        ({"roles_claim": "groups", "role_map": {}}, "role_map="),
        ({"leeway": -1}, "leeway="),
        *(({name: "true"}, f"{name}=") for name in ("trust_mfa", "allow_http")),
        *(({name: ""}, f"{name}=") for name in ("subject_claim", "audience_claim", "discovery_url")),
        ({"discovery_url": "https://a:hunter2@id.example/d"}, "discovery_url="),
        ({"discovery_url": "https://id.example/d", "jwks_url": "https://id.example/k"}, "one of them"),
        ({"discovery_url": "https://id.example/d", "issuer": "https://id.example/{tenantid}"}, "each tenant"),
        *(({"header": name}, "header=") for name in ("", "X-Jwt: a", "Authorization", "cookie", b"x-jwt")),
        *(
            ({"resource": url}, "resource=")
            for url in ("/mcp", "http://a.example", *(f"https://a.example/{end}" for end in '?#"{'))
        ),
        ({"resource": "https://a.example", "header": "X-Jwt"}, "Give one"),
        ({"resource": "https://a.example", "issuer": "me", "jwks_url": "https://a.example"}, "must be a URL"),
    ],
)
def test_bad_configuration_names_the_argument_and_no_secret(options, hint):
    with pytest.raises(ConfigError, match=hint) as caught:
        BearerJwt(**{"issuer": "https://id.example", "audience": "api", **options})
    assert "hunter2" not in str(caught.value)


def test_libraries_load_only_when_a_provider_is_made():
    code = (
        "import sys, starlette_authz.providers.bearer_jwt, starlette_authz.providers.oidc.routes;"
        "print([name for name in ('authlib', 'joserfc', 'httpx2') if name in sys.modules])"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"

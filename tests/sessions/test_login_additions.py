"""Roles and data that belong to one login, and logins that are too large for their ticket."""

import json
from pathlib import Path

import pytest
from starlette.applications import Starlette
from starlette.responses import JSONResponse
from starlette.routing import Mount, Route

from starlette_authz import Account, BearerTokens, ConfigError, HeaderLogin, Rules, User, allow, deny
from starlette_authz.sessions.ticket import decode_login, encode_login
from tests.support.apps import ADA, CHEAP_HASH, PASSWORD, Table, make_auth, make_client, sign_in, who

RULES = Rules([deny("/pay", roles="readonly"), allow("/**")])


def client_for(user=ADA, login=None, **settings):
    auth = make_auth(rules=RULES, **settings)

    async def enter(request):
        await auth.login(request, user, **(login or {}))
        return JSONResponse(None)

    async def me(request):
        ticket = request.auth.ticket
        return JSONResponse({"data": request.user.data, "version": ticket.version, **ticket.user_data})

    client = make_client(auth, Route("/enter", enter), Route("/me", me))
    client.get("/enter")
    return auth, client


def warnings_in(caplog):
    return [record.getMessage() for record in caplog.records if record.levelname != "INFO"]


@pytest.mark.parametrize("has_users", [True, False])
def test_added_role_is_denied_for_the_whole_login(kind, has_users, clock, caplog):
    users = Table() if has_users else None
    auth, client = client_for(login={"add_roles": "readonly"}, users=users, clock=clock, **kind)
    with client:
        for _ in range(4):
            assert client.get("/pay").status_code == 403
            clock.advance(minutes=16)
        client.portal.call(auth.refresh_user, "1")
        assert client.get("/pay").status_code == 403
    assert warnings_in(caplog) == []


def test_additions_lie_over_the_account_as_it_is_now(quick_kind, clock):
    users, login = Table(), {"add_roles": ["readonly"], "data": {"desk": "sport", "tenant": 7}}
    _, client = client_for(login=login, users=users, clock=clock, **quick_kind)
    users.accounts["1"] = Account(User("1", "ada", "editor", {"desk": "arts", "floor": 2}), CHEAP_HASH)
    clock.advance(minutes=16)
    expected = {"roles": ["editor", "readonly"], "data": {"desk": "sport", "floor": 2, "tenant": 7}}
    assert client.get("/me").json() == client.get("/me").json() == {**expected, "version": 2}


def test_next_login_has_none_of_them(quick_kind):
    _, client = client_for(login={"add_roles": "readonly"}, **quick_kind)
    sign_in(client)
    assert client.get("/pay").status_code == 200


@pytest.mark.parametrize("login", [{}, {"add_roles": [], "data": {}}])
def test_login_without_additions_stays_at_version_1(quick_kind, login):
    assert client_for(login=login, **quick_kind)[1].get("/me").json()["version"] == 1


@pytest.mark.parametrize(
    "user",
    [
        pytest.param(User("1", "ada", "admin, readonly", ADA.data), id="one-more-role"),
        pytest.param(User("1", "ada", (), ADA.data), id="one-role-less"),
        pytest.param(User("1", "ada", "admin", {"token": "a secret"}), id="other-data"),
    ],
)
def test_user_who_differs_from_the_account_gets_one_warning(user, caplog):
    _, client = client_for(user)
    client.get("/enter")
    (warning,) = warnings_in(caplog)
    assert all(word in warning for word in ("dropped", "add_roles=", "data="))
    assert "a secret" not in warning
    assert client.get("/me").json()["roles"] == list(user.roles)


@pytest.mark.parametrize("login", [{"add_roles": 7}, {"data": "x"}, {"data": {"when": object()}}])
def test_bad_additions_name_the_argument(login):
    with pytest.raises(ConfigError, match=rf"auth.login\({next(iter(login))}=\)"):
        client_for(login=login)


SAMPLE = Path(__file__).parents[1] / "samples/logins_2.json"


def test_frozen_sample_of_version_2_opens(clock):
    sample = json.loads(SAMPLE.read_text())
    clock.now = sample["issued_at"] + 20 * 60
    client = make_client(make_auth(sample["secret"], rules=RULES, clock=clock))
    headers = {"cookie": f"authz={sample['cookie']}"}
    assert client.get("/", headers=headers).json()["roles"] == ["admin", "readonly"]
    assert decode_login(sample["session_ticket"].encode()).user.data["tenant"] == 7


def test_unknown_extras_are_written_back():
    record = json.loads(json.loads(SAMPLE.read_text())["session_ticket"])
    record[-1]["later"] = [1]
    assert json.loads(encode_login(decode_login(json.dumps(record).encode()), with_id=False)) == record


def crowded(count):
    users = Table()
    users.accounts["1"] = Account(User("1", "ada", [f"role-{n}" for n in range(count)]), CHEAP_HASH)
    return users


@pytest.mark.parametrize(
    ("path", "headers", "status"),
    [("/login", None, 403), ("/token", None, 400), ("/", {"u-login": "ada", "u-password": PASSWORD}, 403)],
)
def test_login_that_is_too_large_is_a_readable_refusal(path, headers, status, caplog):
    client = make_client(make_auth(users=crowded(400), providers=[BearerTokens(), HeaderLogin()]))
    response = sign_in(client, path=path, headers=headers)
    assert (response.status_code, who(client)) == (status, "")
    assert "more roles or data" in response.text
    (line,) = warnings_in(caplog)
    assert "'1'" in line and 'sessions="server"' in line


@pytest.mark.parametrize("path", ["/open/login", "/open/token", "/open/mounted/login", "/open/mounted/token"])
def test_login_that_is_too_large_is_refused_in_the_apps_own_route_too(path):
    users = crowded(2000)
    auth, user = make_auth(users=users, providers=[BearerTokens()]), users.accounts["1"].user

    async def enter(request):
        await (auth.login(request, user) if path.endswith("login") else auth.issue_token(user))

    routes = Route("/open/{way}", enter), Mount("/open/mounted", Starlette(routes=[Route("/{way}", enter)]))
    response = make_client(auth, *routes, raise_server_exceptions=False).get(path)
    assert (response.status_code, response.cookies) == (403, {})
    assert "more roles or data" in response.json()["detail"]


def test_whoever_has_no_size_problem_can_sign_in():
    def fits(count):
        users = crowded(count)
        return make_auth(users=users)._impl.size_problem(users.accounts["1"].user) is None

    most = next(count for count in range(200, 400) if not fits(count + 1))
    assert sign_in(make_client(make_auth(users=crowded(most))), remember="on").status_code == 303
    assert sign_in(make_client(make_auth(users=crowded(most + 10)))).status_code == 403

"""The questions that other services ask."""

import pytest

from starlette_authz import Auth, BearerJwt, Rules, allow, only
from tests.support.apps import ADA, PASSWORD, SECRET
from tests.support.newsroom import Client, mounted


async def test_answers_singly_and_in_a_batch(newsroom, administrator):
    bob, own = {"user_name": "bob"}, {"post": {"author_id": newsroom.people["bob"].id}}
    cases = [
        ({"url": "/desk"}, False),
        ({"url": "/open/me?a=/../b"}, True),
        ({**bob, "url": "/desk"}, False),
        ({**bob, "url": "/%64esk?x=1"}, False),
        ({**bob, "url": "/open/%2e%2e/desk"}, False),
        ({**bob, "url": "/desk", "roles": ["editor"]}, True),
        ({**bob, "url": "/access/users"}, False),
        ({**bob, "url": "/posts/1", "method": "put"}, False),
        ({**bob, "url": "/posts/2", "method": "put"}, True),
        ({**bob, "permission": "readPost"}, True),
        ({**bob, "permission": "unheard-of"}, False),
        ({**bob, "permission": "updatePost"}, False),
        ({**bob, "permission": "updatePost", "parameters": own}, True),
        ({**bob, "permission": "updatePost", "parameters": {"post": {"author_id": "x"}}}, False),
        ({**bob, "action": "read", "key": "post:2"}, True),
        ({**bob, "action": "read", "key": "missing"}, False),
        ({"user_name": "dara", "action": "read", "key": "post:2"}, False),
        ({"token": "no token at all", "action": "read", "key": "post:1"}, False),
    ]
    singly = [await administrator.do("ask/check", **question) for question, _ in cases]
    assert [answer["allowed"] for answer in singly] == [allowed for _, allowed in cases]
    assert all(answer["reason"] for answer in singly)
    questions = [question for question, _ in cases]
    assert (await administrator.do("ask/batch", questions=questions))["answers"] == singly
    without_reasons = await (await newsroom.client("robot")).do("ask/batch", questions=questions)
    assert without_reasons["answers"] == [{**answer, "reason": None, "stages": []} for answer in singly]


async def test_what_only_a_request_can_tell_is_not_allowed():
    auth = Auth(SECRET, rules=Rules([only("/desk", ips="10.*"), allow("/**")]))
    client = await Client(mounted(auth)).signed_in(auth, ADA)
    answers = [await client.do("ask/check", url="/desk", ip=ip) for ip in (None, "10.0.0.1", "192.0.2.1")]
    assert [(each["allowed"], each["verdict"]) for each in answers] == [
        (False, "conditional"),
        (True, "allowed"),
        (False, "denied"),
    ]


async def test_filter_keeps_order_and_a_disabled_account_is_a_guest(newsroom, administrator):
    question = {"user_name": "dara", "action": "read", "keys": ["sport", "post:2", "missing", "post:1"] * 60}
    assert (await administrator.do("ask/filter", **question))["keys"] == ["sport", "post:1"] * 60
    await newsroom.users.disable(newsroom.people["dara"].id)
    assert (await administrator.do("ask/filter", **question, roles=["admin"]))["keys"] == []


async def test_a_bad_question_is_named_by_its_place(administrator):
    for question, field in [
        ({}, "url"),
        ({"url": "desk"}, "url"),
        ({"url": "/", "permission": "readPost"}, "permission"),
        ({"url": "/", "ip": "10.0.0"}, "ip"),
        ({"url": "/", "method": "GET\n"}, "method"),
        ({"url": "/", "roles": ["admin"]}, "roles"),
        ({"url": "/", "user_name": "nobody"}, "user_name"),
        ({"key": "news"}, "action"),
        ({"key": "news", "action": "*"}, "action"),
        ({"permission": "readPost", "parameters": {"user": "ada"}}, "parameters.user"),
    ]:
        response = await administrator.attempt("ask/batch", questions=[{"url": "/"}, question])
        assert (response.status_code // 100, response.json()["field"]) == (4, f"questions.1.{field}")
    for questions in ([{"url": "/"}] * 101, [{"permission": "readPost"}] * 1001):
        assert (await administrator.attempt("ask/batch", questions=questions)).json()["field"] == "questions"


@pytest.mark.parametrize("newsroom_settings", [{"sessions": "ticket"}, {"sessions": "server"}])
async def test_tokens_and_cookies_are_valid_until_they_are_ended(newsroom):
    service, bob = await newsroom.client("robot"), await newsroom.client("bob")
    token = (await bob.post("/token", data={"username": "bob", "password": PASSWORD})).json()["access_token"]
    cookie, user = bob.cookies["authz"], newsroom.people["bob"]
    for value in (token, cookie):
        answer = await service.do("ask/token", token=value)
        assert answer["user"] == {"id": user.id, "name": "bob", "roles": ["author"]}
        assert (await service.do("ask/check", token=value, permission="createPost"))["allowed"]
    for value in (token[:-4], token.removeprefix("authz_"), f"authz_{cookie}", "é", "a.b.c", "\0"):
        assert not (await service.do("ask/token", token=value))["valid"]
    await newsroom.auth.logout_everywhere(user.id)
    for value in (token, cookie):
        assert await service.do("ask/token", token=value) == {
            "valid": False,
            "user": None,
            "expires_at": None,
        }


async def test_asking_about_a_cookie_does_not_keep_it_alive(clock):
    auth = Auth(SECRET, clock=clock, timeout=100)
    client = await Client(mounted(auth)).signed_in(auth, ADA)
    idle = (await Client(None).signed_in(auth, ADA)).cookies["authz"]
    for is_valid in (True, False):
        clock.advance(60)
        assert (await client.do("ask/token", token=idle))["valid"] is is_valid


async def test_an_outside_jwt_is_checked_by_its_provider(issuer, clock):
    async with Auth(SECRET, providers=[BearerJwt(issuer=issuer.url, audience="api")], clock=clock) as auth:
        client = await Client(mounted(auth)).signed_in(auth, ADA)
        answer = await client.do("ask/token", token=issuer.token())
        assert answer["user"]["id"].endswith(":u-1")
        assert clock() + 300 <= answer["expires_at"] <= clock() + 330
        assert not (await client.do("ask/token", token=issuer.token(aud="another")))["valid"]

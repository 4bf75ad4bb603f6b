"""The cost of a JWT that was seen before, beside PyJWT's RS256 decode: `python -m benchmarks.seen_jwt`.

The check is the scheme's whole work, from the request's headers to who is calling. A request also passes
the login steps and the rules, so its cost is shown too, less that of the same request from a guest.
PyJWT gets a key that is already loaded, which is its fastest way.
"""

import asyncio
import time

import jwt
from starlette.applications import Starlette
from starlette.responses import PlainTextResponse
from starlette.routing import Route

from benchmarks.in_process import BROWSER, receive, scope_of
from benchmarks.timing import finish, print_costs, print_ratio, time_in_turn
from starlette_authz import Auth, BearerJwt, Rules, allow, only
from starlette_authz.web.login.schemes import AuthHeaders
from tests.support.strict_issuer import StrictIssuer, signing_key

USERS, COUNT = 100, 2000
DECODE, CHECK, ADDED = "PyJWT's decode", "the check of a seen token", "what a seen token adds to a request"


async def ok(request):
    return PlainTextResponse("ok")


async def send(message):
    assert message.get("status", 200) == 200, message


def main(issuer):
    issuer.keys = [key := signing_key("rsa", "RSA", 2048)]
    claims = {"exp": int(time.time()) + 3600, "preferred_username": "ada", "groups": ["staff", "orders"]}
    tokens = [issuer.token(sub=f"user{number}", **claims) for number in range(USERS)]
    headers = [(b"authorization", f"Bearer {token}".encode()) for token in tokens]
    provider = BearerJwt(issuer=issuer.url, audience="api", roles_claim="groups")
    rules = Rules([allow("/open"), only("/shut", roles="orders")])
    auth = Auth("a secret for benchmarks, of 32 characters or more", providers=[provider], rules=rules)
    auth.install(app := Starlette(routes=[Route("/{page}", ok)]))
    schemes, public_key = auth._impl.schemes, key.public_key

    def request(path, header):
        return app(scope_of(path, b"") | {"headers": [*BROWSER, header]}, receive, send)

    def check(header):
        given = AuthHeaders([*BROWSER, header])
        return finish(schemes.claiming(given)[0].authenticate(given, None))

    def decode(token):
        return jwt.decode(token, public_key, ["RS256"], audience="api", issuer=issuer.url)

    for header, token in zip(headers, tokens, strict=True):
        asyncio.run(request("/shut", header))
        assert check(header).user.id == f"jwt:{decode(token)['sub']}"
    many = headers * (COUNT // USERS)
    costs = time_in_turn(
        {
            DECODE: (decode, [(token,) for token in tokens] * (COUNT // USERS)),
            CHECK: (check, [(header,) for header in many]),
            "a request with a seen token": (
                lambda *given: finish(request(*given)),
                [("/shut", each) for each in many],
            ),
            "a guest's request": (
                lambda *given: finish(request(*given)),
                [("/open", (b"dnt", b"1"))] * COUNT,
            ),
        }
    )
    pairs = zip(costs["a request with a seen token"], costs["a guest's request"], strict=True)
    costs[ADDED] = [with_token - guest for with_token, guest in pairs]
    print_costs(costs)
    print_ratio(costs, CHECK, DECODE, 0.2)
    print_ratio(costs, ADDED, DECODE, 0.2)


if __name__ == "__main__":
    with StrictIssuer(time.time) as running:
        main(running)

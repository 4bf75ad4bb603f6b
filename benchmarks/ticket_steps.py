"""Where the time of a request with a ticket goes: `python -m benchmarks.ticket_steps`.

Each step is timed by itself, since a profiler costs more than most of them do. The app behind the
middleware only sends an answer, and its own time is taken off.
"""

import asyncio
import statistics

from benchmarks import stacks
from benchmarks.in_process import receive, scope_of, sign_in
from benchmarks.timing import finish, time_in_turn
from starlette_authz import AuthMiddleware
from starlette_authz.sessions.ticket import decode_login
from starlette_authz.web.request_state import identity_of

COUNT = 5000
HEADERS = [(b"content-length", b"2"), (b"content-type", b"text/plain; charset=utf-8")]
KNOWN, NEW = "all, with a known ticket", "all, with a new ticket"


async def answer(scope, receive, send):
    await send({"type": "http.response.start", "status": 200, "headers": HEADERS})
    await send({"type": "http.response.body", "body": b"ok"})


async def send(message):
    assert message.get("status", 200) == 200, message


def main():
    app = stacks.ours()
    cookies = asyncio.run(sign_in(app, COUNT))
    middleware = app.middleware_stack
    while not isinstance(middleware, AuthMiddleware):
        middleware = middleware.app
    middleware.app = answer
    runtime, fast_path = middleware._impl, middleware._fast_path
    backend = runtime.sessions.backend
    open_ticket = backend._sealers["cookie"].open

    def request(app, cookie):
        finish(app(scope_of(stacks.PATH + "1", cookie), receive, send))

    def forget():
        fast_path._by_header.clear()
        backend._cookies.clear()

    values = [runtime.cookie.values_in(cookie)[0] for cookie in cookies]
    payloads = [open_ticket(value) for value in values]
    logins = [decode_login(payload) for payload in payloads]
    now = runtime.clock()
    costs = time_in_turn(
        {
            "forget": (forget, [()]),
            NEW: (request, [(middleware, cookie) for cookie in cookies]),
            KNOWN: (request, [(middleware, cookies[n % stacks.USERS]) for n in range(COUNT)]),
            "app": (request, [(answer, cookie) for cookie in cookies]),
            "validity": (runtime.sessions.validity.status, [(login, now, None) for login in logins]),
            "rules": (
                runtime.rules.decide,
                [(login.user, "GET", stacks.PATH + "1", None, None) for login in logins],
            ),
            "find the cookie": (runtime.cookie.values_in, [(cookie,) for cookie in cookies]),
            "verify and decrypt": (open_ticket, [(value,) for value in values]),
            "decode": (decode_login, [(payload,) for payload in payloads]),
            "make the identity": (identity_of, [(login,) for login in logins]),
        }
    )
    cost = {label: statistics.median(rounds) for label, rounds in costs.items()}
    for whole, base, steps in (
        (KNOWN, "app", ["validity", "rules"]),
        (NEW, KNOWN, ["find the cookie", "verify and decrypt", "decode", "make the identity"]),
    ):
        print(f"{whole}: {cost[whole] - cost['app']:.1f} µs")
        for step in steps:
            print(f"  {step}: {cost[step]:.1f}")
        print(f"  the rest: {cost[whole] - cost[base] - sum(cost[step] for step in steps):.1f}")


if __name__ == "__main__":
    main()

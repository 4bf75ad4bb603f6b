"""What the account features cost: `python -m benchmarks.accounts [--store postgresql] [--no-flows]`.

First an ordinary request with every feature listed and with none, then each flow with 1,000,000 accounts and
with 1,000. A flow's time runs until its mail is delivered, so the work done off the request counts.
"""

import argparse
import asyncio
import itertools
import json
import re
import secrets
import tempfile
import time
from collections import defaultdict
from contextlib import AsyncExitStack, ExitStack, suppress
from pathlib import Path

from sqlalchemy import text
from starlette.applications import Starlette
from starlette.responses import PlainTextResponse
from starlette.routing import Route

from benchmarks.in_process import BROWSER, receive, scope_of
from benchmarks.timing import print_costs, print_ratio
from starlette_authz import (
    AccountPages,
    ApiKeys,
    Auth,
    EmailLogin,
    OAuth,
    Passkeys,
    PasswordReset,
    Rules,
    SignUp,
    Totp,
    allow,
    only,
)
from starlette_authz.accounts.passwords import hashing
from starlette_authz.mail.mailer import Mailer
from starlette_authz.sql import SqlStore, SqlUsers
from starlette_authz.testing import Outbox
from tests.support.postgres_fixtures import Postgres, engine_for

FEW, MANY = 1000, 1_000_000
REQUEST_ROUNDS, REQUESTS, FLOW_ROUNDS, PEOPLE = 101, 1000, 9, 5
PASSWORDS = ["the first phrase", "the second phrase", "the third phrase"]

# Each table gets this row for every account, every second or every tenth.
FILL = {
    "users": (1, "'id' || n, 'user' || n, 'user' || n, :hash, false, '[\"member\"]', '{}'"),
    "user_emails": (1, "'user' || n || '@example.com', 'id' || n"),
    "user_links": (2, "'github', 'subject' || n, 'id' || n"),
    "api_keys": (10, "'key' || n, 'id' || n, 'digest', 'a key', '', 0, NULL, NULL"),
    "one_time_tokens": (10, "'digest' || n, 'password_reset', 's' || n, 'id' || n, '', NULL, 0, '{}', 4e9"),
}


def cheapen_hashes():
    """A real hash takes the same tens of milliseconds at any size, and would hide a slow query."""
    hashing.MEMORY_KIB, hashing.PASSES = 8, 1
    hashing.NEW_HASH_START = "$argon2id$v=19$m=8,t=1,p=1$"
    hashing.DECOY = hashing.hash_password("a decoy")
    hashing.NEW_HASH_LENGTH = len(hashing.DECOY)


async def ok(request):
    return PlainTextResponse("ok")


class Site:
    def __init__(self, url, sessions, *, has_features=True):
        self.engine, self.outbox, self.serial = engine_for(url), Outbox(), itertools.count()
        settings = {}
        if has_features:
            settings = {
                "mail": self.outbox,
                "providers": [
                    EmailLogin(),
                    ApiKeys(),
                    Passkeys(),
                    OAuth.github(client_id="app", client_secret="never used"),
                ],
                "features": [SignUp(roles="member"), PasswordReset(), AccountPages(), Totp()],
            }
        self.auth = Auth(
            "a secret for benchmarks, of 32 characters or more",
            users=SqlUsers(self.engine),
            store=SqlStore(self.engine),
            sessions=sessions,
            public_url="https://app.example",
            rules=Rules([allow("/news/**"), only("/orders/**", roles="member")]),
            **settings,
        )
        self.app = Starlette(routes=[Route("/news/{id}", ok), Route("/orders/{id}", ok)])
        self.auth.install(self.app)
        self.mailer = self.auth._impl.services.find(Mailer)
        self.cookie = b"none=1"

    async def start(self, stack):
        stack.push_async_callback(self.engine.dispose)
        await stack.enter_async_context(self.auth)
        return self

    async def fill(self, count):
        """Insert in bulk, as a commit for each account would take an hour."""
        # A table is made when it is first used.
        first = await self.auth.users.create("first", None, email="first@example.com")
        await self.auth.create_api_key(first.id, "first")
        await self.ask("/password/forgot", 202, email="first@example.com")
        numbers = f"WITH RECURSIVE c(n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM c WHERE n < {count})"
        async with self.engine.begin() as connection:
            for table, (step, row) in FILL.items():
                insert = f"{numbers} INSERT INTO authz_{table} SELECT {row} FROM c WHERE n % {step} = 0"
                await connection.execute(text(insert), {"hash": hashing.hash_password(PASSWORDS[0])})
            if connection.dialect.name == "postgresql":  # Autovacuum would. Nothing does in SQLite.
                await connection.execute(text("ANALYZE"))

    async def ask(self, path, status, **fields):
        """Post JSON, or get a page, and see the mail off. Return the token in the last mail, if any."""
        headers = [*BROWSER, (b"cookie", self.cookie), (b"content-type", b"application/json")]
        # A new client each time, to stay within the limits on mails.
        client = ("10.0.{}.{}".format(*divmod(next(self.serial), 256)), 1)
        scope = scope_of(path, b"") | {"method": "POST" if fields else "GET", "client": client}

        async def body():
            return {"type": "http.request", "body": json.dumps(fields).encode()}

        async def send(message):
            assert message.get("status", status) == status, (path, message)
            self.cookie = dict(message.get("headers", ())).get(b"set-cookie", self.cookie).partition(b";")[0]

        self.outbox.messages.clear()
        await self.app(scope | {"headers": headers}, body, send)
        if self.mailer is not None:
            await self.mailer.flush()
        mails = "".join(each.get_body(["plain"]).get_content() for each in self.outbox.messages)
        return (found := re.search(r"token=(\S+)", mails)) and found[1]

    async def flows(self, number):
        """Take one account and one newcomer through every flow, and yield each flow's name at its end."""
        ask, email = self.ask, f"user{number}@example.com"
        new, moved, unknown, invited = (f"{secrets.token_hex(6)}@example.com" for _ in range(4))
        token = await ask("/signup", 202, email=new)
        await ask("/signup/confirm", 200, token=token, password=PASSWORDS[0])
        yield "sign-up"
        assert not await ask("/signup", 202, email=email)
        yield "sign-up with a taken address"
        await self.auth.invite(invited)
        await self.mailer.flush()
        yield "invitation"
        token = await ask("/password/forgot", 202, email=email)
        await ask("/password/reset", 204, token=token, password=PASSWORDS[1])
        yield "password reset"
        assert not await ask("/password/forgot", 202, email=unknown)
        yield "reset for an unknown address"
        await ask("/email-login/confirm", 200, token=await ask("/email-login", 202, email=email))
        yield "mailed sign-in"
        await ask("/login", 200, username=email, password=PASSWORDS[1])
        yield "sign-in by address"
        await ask("/account", 200)
        yield "account page"
        await ask("/account/password", 204, current_password=PASSWORDS[1], password=PASSWORDS[2])
        yield "change of password"
        await ask("/account/email/confirm", 204, token=await ask("/account/email", 202, email=moved))
        yield "change of address"
        await ask("/account/logins/end-others", 204, current_password=PASSWORDS[2])
        yield "ending the other logins"
        self.cookie = b"none=1"

    async def serve(self, folder, cookie):
        """Return the CPU µs for each ordinary request."""

        async def send(message):
            assert message.get("status", 200) == 200, message

        started = time.process_time()
        for _ in range(REQUESTS):
            await self.app(scope_of(f"/{folder}/{next(self.serial)}", cookie), receive, send)
        await asyncio.sleep(0)  # As under a server, background work gets its turn.
        return (time.process_time() - started) / REQUESTS * 1e6


async def compare_requests(url, stack):
    # Tickets make the cheapest request, where an added cost shows most.
    sites = {"every feature": Site(url, "ticket"), "none": Site(url, "ticket", has_features=False)}
    for site in sites.values():
        await site.start(stack)
    await sites["every feature"].fill(FEW)
    for site in sites.values():
        await site.ask("/login", 200, username="user1", password=PASSWORDS[0])
    for who, folder in (("signed in", "orders"), ("a guest", "news")):
        costs = defaultdict(list)
        for turn in range(REQUEST_ROUNDS + 1):
            for label, site in sorted(sites.items(), reverse=turn % 2):
                cost = await site.serve(folder, site.cookie if folder == "orders" else b"none=1")
                costs[f"{who}, {label}"] += [cost] if turn else []
        print_costs(costs)
        print_ratio(costs, f"{who}, every feature", f"{who}, none", 1.05)


async def compare_flows(new_database, timer, stack):
    sites = {count: await Site(new_database(), "server").start(stack) for count in (FEW, MANY)}
    for count, site in sites.items():
        await site.fill(count)
    costs = defaultdict(lambda: defaultdict(lambda: [0.0] * (FLOW_ROUNDS + 1)))
    for turn, person in itertools.product(range(FLOW_ROUNDS + 1), range(PEOPLE)):
        for count, site in sorted(sites.items(), reverse=(turn + person) % 2):
            # Spread over the table, and the same mix of linked accounts at both sizes.
            number = (place := turn * PEOPLE + person) * (count // 100) + place % 10 + 1
            started = timer()
            async for flow in site.flows(number):
                costs[flow][count][turn] += (timer() - started) / PEOPLE * 1e6
                started = timer()
    for flow, sizes in costs.items():
        rounds = {f"{flow}, {count:,}": sizes[count][1:] for count in (MANY, FEW)}
        print_costs(rounds)
        print_ratio(rounds, *rounds, 1.5)


async def measure(new_database, timer, options):
    async with AsyncExitStack() as stack:
        await compare_requests(new_database(), stack)
    if not options.no_flows:
        async with AsyncExitStack() as stack:
            await compare_flows(new_database, timer, stack)


def cpu_time_with(server):
    """Return a timer of this process and a server's children together. It needs Linux."""
    spent = {}

    def timer():
        for child in Path(f"/proc/{server}/task/{server}/children").read_text().split():
            with suppress(OSError):  # It has just ended.
                spent[child] = int(Path(f"/proc/{child}/schedstat").read_text().split()[0]) / 1e9
        return time.process_time() + sum(spent.values())

    return timer


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--store", choices=["sqlite", "postgresql"], default="sqlite")
    parser.add_argument("--no-flows", action="store_true", help="time the ordinary request only")
    options = parser.parse_args()
    cheapen_hashes()
    with ExitStack() as stack:
        folder = stack.enter_context(tempfile.TemporaryDirectory())
        if options.store == "sqlite":
            urls = (f"sqlite:///{Path(folder, f'{number}.db')}" for number in itertools.count())
            asyncio.run(measure(urls.__next__, time.process_time, options))
        else:
            server = stack.enter_context(Postgres(folder))
            asyncio.run(measure(server.new_database, cpu_time_with(server.process.pid), options))


if __name__ == "__main__":
    main()

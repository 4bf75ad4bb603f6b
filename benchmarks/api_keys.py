"""The cost of API keys beside our own tokens: `python -m benchmarks.api_keys`.

Each case is a whole request to an app with rules, in CPU time, so the work in the background counts too.
One table has 1,000 keys and another 100,000. Requests go round 1,000 keys, spread over the table.
"""

import asyncio
import gc
import secrets
import sqlite3
import tempfile
import time
import tracemalloc
from contextlib import AsyncExitStack, closing

from sqlalchemy import event
from sqlalchemy.ext.asyncio import create_async_engine
from starlette.applications import Starlette
from starlette.responses import PlainTextResponse
from starlette.routing import Route

from benchmarks.in_process import BROWSER, receive, scope_of
from benchmarks.timing import ROUNDS, print_costs, print_ratio
from starlette_authz import Account, ApiKeys, Auth, BearerTokens, Rules, User, Users, allow, only
from starlette_authz.providers.api_keys.secret import digest_of, new_secret
from starlette_authz.sql import SqlCredentials

IN_USE, COUNT, FLOOD = 1000, 5000, 50_000
TOKEN, FEW, MANY, WRONG = "a known token", "a known key of 1,000", "a known key of 100,000", "a wrong key"


async def ok(request):
    return PlainTextResponse("ok")


class Site:
    def __init__(self, path):
        self.path, self.engine, self.queries = path, create_async_engine(f"sqlite+aiosqlite:///{path}"), []
        event.listen(self.engine.sync_engine, "before_cursor_execute", lambda *given: self.queries.append(0))
        self.users = [User(number, f"user{number}", "orders") for number in range(1, IN_USE + 1)]
        self.auth = Auth(
            "a secret for benchmarks, of 32 characters or more",
            users=Users(map(Account, self.users)),
            providers=[BearerTokens(), ApiKeys(scopes={"read": allow("/orders/**", methods="GET")})],
            credentials=SqlCredentials(self.engine),
            rules=Rules([only("/orders/**", roles="orders")]),
        )
        self.app = Starlette(routes=[Route("/orders/{id}", ok)])
        self.auth.install(self.app)

    async def fill(self, count):
        """Return the keys to use. They are inserted in bulk, as a commit for each would take minutes."""
        await self.auth.revoke_api_key((await self.auth.create_api_key(1, "first", "read")).id)
        with closing(sqlite3.connect(self.path)) as database, database:
            (tag_key,) = database.execute("SELECT tag_key FROM authz_api_key_changes").fetchone()
            keys = [new_secret(tag_key) for _ in range(count)]
            step = count // IN_USE
            rows = [
                (key_id, str(n // step + 1), digest_of(secret)) for n, (key_id, secret) in enumerate(keys)
            ]
            database.executemany(
                "INSERT INTO authz_api_keys VALUES (?, ?, ?, 'k', 'read', 0, NULL, NULL)", rows
            )
        return [secret for _, secret in keys[::step]]

    async def serve(self, credentials, status):
        """Return the CPU µs for each request."""

        async def send(message):
            assert message.get("status", status) == status, message

        started, count = time.process_time(), 0
        for count, each in enumerate(credentials, 1):
            headers = [*BROWSER, (b"authorization", f"Bearer {each}".encode())]
            await self.app(scope_of("/orders/7", b"") | {"headers": headers}, receive, send)
            if count % 100 == 0:
                await asyncio.sleep(0)  # As under a server, background work gets its turn.
        return (time.process_time() - started) / count * 1e6


def wrong_keys(count):
    return (f"authzkey_{secrets.token_hex(8)}_{secrets.token_hex(30)}" for _ in range(count))


async def measure(small, large):
    few, many = await small.fill(1000), await large.fill(100_000)
    tokens = [await small.auth.issue_token(user) for user in small.users]
    for label, site, keys in (("1,000", small, few), ("100,000", large, many)):
        print(f"{f'the first use of a key of {label}':<52}{await site.serve(keys, 200):9.2f} µs")
    await asyncio.sleep(1)
    small.queries.clear()
    cases = {TOKEN: (small, tokens), FEW: (small, few), MANY: (large, many)}
    costs = {label: [] for label in cases}
    for _ in range(ROUNDS + 1):
        for label, (site, credentials) in cases.items():
            costs[label].append(await site.serve(credentials * (COUNT // IN_USE), 200))
    print_costs(costs := {label: rounds[1:] for label, rounds in costs.items()})
    print_ratio(costs, FEW, TOKEN, 1.5)
    print_ratio(costs, MANY, FEW, 1.1)
    print(f"{(ROUNDS + 1) * COUNT:,} requests with known keys: {len(small.queries)} queries, with the polls")

    print(f"{WRONG:<52}{await small.serve(wrong_keys(COUNT), 401):9.2f} µs")
    tracemalloc.start()
    for _ in range(2):
        small.queries.clear()
        started = time.monotonic()
        await small.serve(wrong_keys(FLOOD), 401)
        gc.collect()
        held, seconds = tracemalloc.get_traced_memory()[0] / 1024, time.monotonic() - started
        print(
            f"{FLOOD:,} more wrong keys: {held:.0f} KiB held, {len(small.queries)} queries in {seconds:.0f} s"
        )


async def main(folder):
    sites = [Site(f"{folder}/{name}.db") for name in ("small", "large")]
    async with AsyncExitStack() as stack:
        for site in sites:
            stack.push_async_callback(site.engine.dispose)
            await stack.enter_async_context(site.auth)
        await measure(*sites)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        asyncio.run(main(temporary))

"""Cost of a request, memory, and the work of `logout_everywhere`, with a million sessions in Redis."""

import argparse
import asyncio
import random
import secrets
import statistics
import sys
import tempfile
import time

import redis
from starlette.applications import Starlette
from starlette.responses import PlainTextResponse
from starlette.routing import Route

from starlette_authz import Auth, RedisStore, Rules, User, allow
from starlette_authz.sessions.store import StoredSession
from tests.support.redis_servers import RedisServer
from tests.support.stores import new_key

SMALL = 1000
ROUNDS = 150
ROUND_SIZE = 100
# As long as the part of a User-Agent that a session keeps.
BROWSER = b"Mozilla/5.0 (Fictional)".ljust(120, b"x")


class Site:
    """An app with a Redis server of its own."""

    def __init__(self, url):
        self.redis = redis.from_url(url)
        self.store = RedisStore(url, timeout=30)
        rules = Rules([allow("/enter/*"), allow("/", roles="member")])
        self.auth = Auth(secrets.token_hex(32), store=self.store, rules=rules, login_url=None)
        self.app = Starlette(routes=[Route("/", self.home), Route("/enter/{id}", self.enter)])
        self.auth.install(self.app)

    async def home(self, request):
        return PlainTextResponse("")

    async def enter(self, request):
        number = request.path_params["id"]
        await self.auth.login(request, User(number, f"reader{number}@example.com", roles="member"))
        return PlainTextResponse("")

    async def get(self, path, header):
        messages = []

        async def send(message):
            messages.append(message)

        scope = {"type": "http", "method": "GET", "scheme": "https", "path": path, "query_string": b""}
        scope |= {"headers": [(b"host", b"example.com"), header], "client": ("203.0.113.200", 1)}
        await self.app(scope, None, send)
        if messages[0]["status"] != 200:
            raise RuntimeError(f"{path} answered {messages[0]['status']}")
        return messages[0]["headers"]

    async def fill(self, sessions):
        """Sign in a thousand users, copy one's ticket for the rest, and return the bytes per session."""
        await self.store.reset("connect")
        before = self.redis.info("memory")["used_memory"]
        self.cookies = []
        for number in range(SMALL):
            headers = dict(await self.get(f"/enter/{number}", (b"user-agent", BROWSER)))
            self.cookies.append((b"cookie", headers[b"set-cookie"].partition(b";")[0]))
        now = time.time()
        (self.ticket,) = (await self.store.user_sessions(str(SMALL - 1), now=now)).values()
        session, user_ids = StoredSession(self.ticket, {}), map(str, range(SMALL, sessions))

        async def copy():
            for user_id in user_ids:
                key = new_key(user_id)
                await self.store.create_session(key, session, user_id=user_id, now=now, expires_at=now + 1800)

        await asyncio.gather(*(copy() for _ in range(64)))
        return (self.redis.info("memory")["used_memory"] - before) / sessions

    def processor_time(self):
        server = self.redis.info("cpu")
        return time.process_time() + server["used_cpu_sys"] + server["used_cpu_user"]

    async def request_cost(self):
        started = self.processor_time()
        for cookie in random.sample(self.cookies, ROUND_SIZE):
            await self.get("/", cookie)
        return (self.processor_time() - started) / ROUND_SIZE

    async def commands_of_logout_everywhere(self):
        self.redis.config_resetstat()
        await self.auth.logout_everywhere("0")
        calls = {name[len("cmdstat_") :]: s["calls"] for name, s in self.redis.info("commandstats").items()}
        return {name: count for name, count in sorted(calls.items()) if not name.startswith("config")}


async def measure(small, large, sessions):
    small_size, size = await small.fill(SMALL), await large.fill(sessions)
    costs = [(await small.request_cost(), await large.request_cost()) for _ in range(ROUNDS + 1)][1:]
    low, ratio, high = statistics.quantiles(many / few for few, many in costs)
    few, many = (statistics.median(column) * 1e6 for column in zip(*costs, strict=True))
    few_commands, commands = [await site.commands_of_logout_everywhere() for site in (small, large)]
    scans = commands != few_commands or any("scan" in name or name == "keys" for name in commands)

    print(
        f"Processor time per request, app and Redis: {few:.1f} µs at {SMALL:,}, {many:.1f} µs at {sessions:,}"
    )
    print(f"  ratio {ratio:.2f} (quartiles {low:.2f} to {high:.2f}); target at most 1.2")
    print(f"Memory per session, one for each user, with its index and a ticket of {len(large.ticket)} bytes:")
    print(f"  {size:.0f} bytes at {sessions:,} ({small_size:.0f} at {SMALL:,}); target under 600")
    print(f"logout_everywhere ran {commands}")
    print(f"  {'NOT ' if scans else ''}the same at both sizes and without a scan; target no scan")
    return ratio <= 1.2 and size < 600 and not scans


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sessions", type=int, default=1_000_000)
    sessions = parser.parse_args().sessions
    if not SMALL <= sessions <= 5_000_000:
        parser.error("--sessions must be from 1000 to 5000000")
    with tempfile.TemporaryDirectory() as folder, RedisServer(folder) as small, RedisServer(folder) as large:
        return 0 if asyncio.run(measure(Site(small.url), Site(large.url), sessions)) else 1


if __name__ == "__main__":
    sys.exit(main())

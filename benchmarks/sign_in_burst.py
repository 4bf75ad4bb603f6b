"""What 200 sign-ins at once do to one uvicorn worker: to its other requests, and to its memory."""

import argparse
import asyncio
import os
import resource
import secrets
import statistics
import sys
import time
from collections import Counter

import argon2
from starlette.applications import Starlette
from starlette.responses import PlainTextResponse
from starlette.routing import Route

from starlette_authz import Account, Auth, Rules, User, Users, allow, hash_password
from tests.support.processes import Server, free_port

SIGN_INS = 200
TARGET_MB = 500
PASSWORD = "plainly-fictional"


def make_app():
    async def peak_megabytes(request):
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        return PlainTextResponse(str(peak / (2**20 if sys.platform == "darwin" else 2**10)))

    stored = os.environ["PASSWORD_HASH"]
    users = Users(Account(User(f"reader{number}"), stored) for number in range(SIGN_INS))
    app = Starlette(routes=[Route("/", peak_megabytes)])
    Auth(secrets.token_hex(32), users=users, rules=Rules([allow("/")])).install(app)
    return app


async def request(port, target, form=""):
    """Return status and body. Plain sockets, so that the client's own work is not what is measured."""
    reader, writer = await asyncio.open_connection("127.0.0.1", port)
    headers = f"Content-Type: application/x-www-form-urlencoded\r\nContent-Length: {len(form)}"
    writer.write(
        f"{target} HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n{headers}\r\n\r\n{form}".encode()
    )
    head, _, body = (await reader.read()).partition(b"\r\n\r\n")
    writer.close()
    return int(head.split()[1]), body


async def page_milliseconds(port):
    await asyncio.sleep(0.01)
    started = time.perf_counter()
    status, _ = await request(port, "GET /")
    if status != 200:
        raise RuntimeError(f"the page answered {status}")
    return 1000 * (time.perf_counter() - started)


async def measure(port):
    idle = [await page_milliseconds(port) for _ in range(50)]
    started = time.perf_counter()
    forms = (f"username=reader{number}&password={PASSWORD}" for number in range(SIGN_INS))
    burst = asyncio.gather(*(request(port, "POST /login", form) for form in forms))
    busy = []
    while not burst.done():
        busy.append(await page_milliseconds(port))
    seconds = time.perf_counter() - started
    statuses = Counter(status for status, _ in await burst)
    peak = float((await request(port, "GET /"))[1])

    print(
        f"signed in       {statuses[303]} in {seconds:.1f} s (target {SIGN_INS}); statuses {dict(statuses)}"
    )
    print(f"other requests  {len(busy)} served meanwhile (target: still served)")
    print(f"  median        {statistics.median(busy):.1f} ms ({statistics.median(idle):.1f} ms when idle)")
    print(f"  slowest       {max(busy):.1f} ms")
    print(f"peak memory     {peak:.0f} MB (target under {TARGET_MB})")
    return statuses[303] == SIGN_INS and peak < TARGET_MB


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--large", action="store_true", help="use 64 MiB hashes, argon2-cffi's default")
    stored = argon2.PasswordHasher().hash(PASSWORD) if parser.parse_args().large else hash_password(PASSWORD)
    port = free_port()
    command = [sys.executable, "-m", "uvicorn", "--factory", "benchmarks.sign_in_burst:make_app"]
    with Server(
        [*command, "--port", port, "--no-access-log"], port, env=os.environ | {"PASSWORD_HASH": stored}
    ):
        return 0 if asyncio.run(asyncio.wait_for(measure(port), 300)) else 1


if __name__ == "__main__":
    sys.exit(main())

"""Requests per second and p99 through uvicorn under wrk, and what an import costs.

`python -m benchmarks.served [--workers N]`
"""

import argparse
import compileall
import os
import re
import shutil
import statistics
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

import httpx2

from benchmarks import stacks
from tests.support.processes import Server, free_port
from tests.support.redis_servers import RedisServer

APPS = {
    "bare Starlette": "bare",
    "ours, tickets": "ours",
    "Starlette's middleware": "starlette_sessions",
    "ours, Redis sessions": "ours_on_redis",
    "starsessions": "starsessions_on_redis",
    "bare FastAPI": "bare_fastapi",
    "ours, CurrentUser": "ours_on_fastapi",
    "fastapi-users": "fastapi_users",
}
IMPORTS = [
    "starlette.applications",
    "starlette_authz",
    "starsessions.stores.redis",
    "fastapi_users",
    "casbin",
]
ROUNDS, SECONDS = 3, 3

SCRIPT = """local cookies, n = {%s}, 0
request = function()
  n = n + 1
  return wrk.format("GET", "%s" .. n, {Cookie = cookies[n %% #cookies + 1]})
end
done = function(summary, latency)
  local e = summary.errors
  io.write("RESULT ", summary.requests / summary.duration * 1e6, " ", latency:percentile(99) / 1000, " ",
           e.status + e.connect + e.read + e.write + e.timeout, "\\n")
end
"""
IMPORT_PROBE = """import time
started = time.perf_counter()
import starlette.applications, %s
memory = [line for line in open("/proc/self/status") if line.startswith("VmRSS")][0].split()[1]
print((time.perf_counter() - started) * 1000, int(memory) / 1024)
"""


def write_script(url, file):
    cookies = []
    with httpx2.Client(trust_env=False, timeout=60) as client:
        for number in range(1, stacks.USERS + 1):
            client.cookies.clear()
            header = client.get(f"{url}/enter/{number}").headers.get("set-cookie", "none=1")
            cookies.append(header.partition(";")[0])
        # wrk counts a redirect as a success.
        assert client.get(f"{url}{stacks.PATH}0", headers={"cookie": cookies[0]}).status_code == 200
    file.write_text(SCRIPT % (", ".join(f"[[{cookie}]]" for cookie in cookies), stacks.PATH))
    return file


def load(url, script):
    # The first second only wakes a server that has been idle while the others ran.
    for seconds in (1, SECONDS):
        command = ["wrk", "-t1", "-c64", "--timeout", "10s", f"-d{seconds}s", "-s", script, url]
        output = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    rate, p99, errors = map(float, re.search(r"RESULT (.*)", output)[1].split())
    assert errors == 0, output
    return rate, p99


def serve_and_load(workers):
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        os.environ["BENCHMARK_REDIS"] = stack.enter_context(RedisServer(folder)).url
        targets = {}
        for name, factory in APPS.items():
            port = free_port()
            options = ["--port", port, "--workers", workers, "--no-access-log", "--factory"]
            stack.enter_context(
                Server([sys.executable, "-m", "uvicorn", *options, f"benchmarks.stacks:{factory}"], port)
            )
            url = f"http://127.0.0.1:{port}"
            targets[name] = url, write_script(url, folder / f"{factory}.lua")
        rounds = [{name: load(*target) for name, target in targets.items()} for _ in range(ROUNDS)]
    print("| app | requests a second (lowest to highest) | p99, ms |\n|---|--:|--:|")
    for name in APPS:
        rates, p99s = zip(*(each[name] for each in rounds), strict=True)
        spread = f"{min(rates):,.0f} to {max(rates):,.0f}"
        print(f"| {name} | {statistics.median(rates):,.0f} ({spread}) | {statistics.median(p99s):.1f} |")


def time_imports():
    # The others were compiled when they were installed.
    compileall.compile_dir(Path(__file__).parents[1] / "starlette_authz", quiet=1)
    print("\n| import, with Starlette | ms | resident MB |\n|---|--:|--:|")
    for module in IMPORTS:
        runs = [
            subprocess.check_output([sys.executable, "-c", IMPORT_PROBE % module]).split() for _ in range(7)
        ]
        milliseconds, megabytes = (
            statistics.median(map(float, column)) for column in zip(*runs, strict=True)
        )
        print(f"| `{module}` | {milliseconds:.0f} | {megabytes:.0f} |")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workers", type=int, default=1, help="leave a core for wrk and Redis")
    if shutil.which("wrk") is None:
        sys.exit("wrk is missing: install the package wrk")
    serve_and_load(parser.parse_args().workers)
    time_imports()

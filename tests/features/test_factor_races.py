"""One proof, sent to two worker processes at the same moment."""

import asyncio
import os
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import httpx

from starlette_authz import Passkeys, Totp
from starlette_authz.sql import SqlUsers
from tests.support.accounts import PUBLIC_URL
from tests.support.apps import CHEAP_HASH, PASSWORD, make_app, make_auth
from tests.support.passkeys import Device
from tests.support.totp import code_at
from tests.support.worker_app import worker


def create_worker():
    users = SqlUsers(os.environ["DATABASE_URL"])
    return make_app(make_auth(users=users, public_url=PUBLIC_URL, providers=[Passkeys()], features=[Totp()]))


async def test_two_real_workers_accept_a_proof_once(postgres_url):
    users = SqlUsers(postgres_url)
    await users._impl.create_account("ada", None, CHEAP_HASH, (), {})
    await users.aclose()
    await asyncio.to_thread(race_on_two_workers, postgres_url)


def race_on_two_workers(database):
    with ExitStack() as stack, ThreadPoolExecutor(4) as threads:
        workers = [worker(f"{__name__}:create_worker", DATABASE_URL=database) for _ in range(2)]
        servers = list(threads.map(stack.enter_context, workers))

        def give_password(server):
            # The cookies are for HTTPS, which a proxy would have ended.
            def keep_cookies(response):
                client.headers["cookie"] = "; ".join(f"{c.name}={c.value}" for c in client.cookies.jar)

            url, hooks = f"http://127.0.0.1:{server.port}", {"response": [keep_cookies]}
            client = httpx.Client(base_url=url, timeout=20, trust_env=False, event_hooks=hooks)
            stack.enter_context(client).post("/login", json={"username": "ada", "password": PASSWORD})
            return client

        def race(path, **body):
            clients = [give_password(server) for server in servers * 2]
            posts = [threads.submit(each.post, path, json=body) for each in clients]
            return sorted(post.result().status_code for post in posts)

        def options(path):
            return owner.post(f"{path}/options", json={}).json()

        owner, device = give_password(servers[0]), Device(counts=False)
        secret = owner.post("/account/totp").json()["secret"]
        confirmed = owner.post("/account/totp/confirm", json={"code": code_at(secret, time.time())})
        for code in (code_at(secret, time.time() + 30), confirmed.json()["recovery_codes"][0]):
            assert race("/second-factor", code=code) == [200, 401, 401, 401]
        path = "/account/passkeys/add"
        assert owner.post(path, json={"credential": device.create(options(path))}).status_code == 200
        for path in ("/passkeys/login", "/passkeys/second-factor"):
            assert race(path, credential=device.get(options(path))) == [200, 400, 400, 400]

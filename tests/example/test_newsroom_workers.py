"""Two uvicorn processes that start at once on an empty folder, and share it and a Redis."""

import re
import sqlite3
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing

import pytest

from example_app.content import ARTICLES
from tests.support.example import press, sign_in, worker
from tests.support.redis_servers import RedisServer


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    return tmp_path_factory.mktemp("workers")


@pytest.fixture(scope="module")
def workers(data):
    with RedisServer(data) as redis, ExitStack() as running:
        servers = [worker(data, NEWSROOM_REDIS_URL=redis.url) for _ in range(2)]
        with ThreadPoolExecutor(2) as threads:
            list(threads.map(running.enter_context, servers))
        yield [f"http://127.0.0.1:{server.port}" for server in servers]


def test_seeded_once_with_one_secret(workers, data, reader):
    with closing(sqlite3.connect(data / "articles.db")) as database:
        assert database.execute("SELECT count(*) FROM articles").fetchone() == (len(ARTICLES),)
    first, second = workers
    arthur = reader(first, "arthur")
    assert arthur.get(f"{second}/members").status_code == 200
    arthur.post(f"{second}/logout")
    assert arthur.get("/members").status_code == 303


def test_devices_are_listed_and_signed_out_singly_or_all(workers, reader):
    first, second = workers
    laptop, phone = (reader(first, "mabel", headers={"user-agent": each}) for each in ("Laptop", "<Phone>"))
    page = laptop.get("/devices").text
    assert all(text in page for text in ("Laptop", "&lt;Phone&gt;", "127.0.0.1"))
    (end_phone,) = re.findall(r'action="(/devices/[^/"]+/sign-out)"', page)

    reader(first, "edith").post(end_phone)
    assert phone.get(f"{second}/members").status_code == 200
    assert laptop.post(end_phone).status_code == 303
    assert [each.get(f"{second}/members").status_code for each in (laptop, phone)] == [200, 303]

    tablet = reader(second, "mabel")
    laptop.post("/devices/sign-out")
    assert [each.get("/members").status_code for each in (laptop, tablet)] == [303, 303]


def assert_opens_within_a_second(client, path):
    """Only a request that began late counts against the worker, so a slow client cannot fail this."""
    deadline = time.monotonic() + 1
    while True:
        is_late = time.monotonic() > deadline
        if client.get(path).status_code == 200:
            return
        assert not is_late, f"{path} is still closed after a second"
        time.sleep(0.05)


async def test_administrator_grants_access_that_another_worker_honours(workers, open_tab, reader):
    first, second = workers
    page = await open_tab(first)
    await page.goto("/admin/")
    await sign_in(page, "ada")
    await page.get_by_role("link", name="Manage access").click()
    await page.get_by_label("Name", exact=True).fill("nell")
    await page.get_by_label("Password").fill("a new reporter")
    await press(page, "Create user")

    nell = reader(second, "nell", "a new reporter")
    assert [nell.get(path).status_code for path in ("/members", "/sections/43-sport")] == [403, 403]

    await page.get_by_label("Role", exact=True).select_option(label="member")
    await press(page, "Grant role")
    assert_opens_within_a_second(nell, "/members")
    assert nell.get("/sections/43-sport").status_code == 403

    await page.get_by_role("link", name="Objects").click()
    for branch in ("The Gazette", "Issue 43, in proof", "Sport"):
        await page.get_by_role("navigation", name="Object tree").get_by_role("link", name=branch).click()
    await page.get_by_role("heading", name="Sport section").wait_for()
    await page.get_by_label("User", exact=True).fill("nell")
    await page.get_by_label("Action", exact=True).select_option(label="read")
    await press(page, "Set permission")
    assert_opens_within_a_second(nell, "/sections/43-sport")
    assert "a goalkeeper who can swim" in nell.get("/").text
    assert nell.get("/sections/43-town").status_code == 403
    assert page.outside == []

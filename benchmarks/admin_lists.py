"""CPU time of the admin app's pages, with 100,000 users and 1,000,000 objects."""

import argparse
import asyncio
import secrets
import sqlite3
import statistics
import tempfile
import time
from contextlib import closing

from starlette.applications import Starlette
from starlette.routing import Mount

from starlette_authz import Account, Acl, Auth, Rbac, User, Users, role
from starlette_authz.admin import admin_app
from starlette_authz.sql import SqlUsers
from tests.support.newsroom import Client

TARGET_MS = 100
ROUNDS = 5
FOLDERS = 1000


def name_of(number):
    # Scattered, as real names are: a list that is in order already would flatter a sort.
    return f"reader{number * 7919 % 1_000_003:07}@example.com"


async def fill_table(path, count):
    users = SqlUsers(f"sqlite+aiosqlite:///{path}")
    await users.search()
    rows = ((str(number), name_of(number), name_of(number)) for number in range(count))
    with closing(sqlite3.connect(path)) as database, database:
        database.executemany(f"INSERT INTO {users._users.name} VALUES (?, ?, ?, NULL, 0, '[]', '{{}}')", rows)
    return users


async def fill_policy(users, objects):
    """Half of the objects are in one flat folder and one class. Every user is assigned one role."""
    rbac = Rbac([role("reader"), role("editor", ["reader"]), role("admin", ["editor"])])
    acl = Acl(rbac, actions="read, edit, delete")
    async with rbac.batch():
        for number in range(users):
            await rbac.assign(number, "reader")
    for key in ("flat", *(f"folder:{number}" for number in range(FOLDERS))):
        await acl.add(key)
        await acl.allow("read", on=key, role="reader")
    for start in range(0, objects, 20_000):
        async with acl.batch():
            for number in range(start, min(start + 20_000, objects)):
                await acl.add(f"doc:{number}", "flat" if number % 2 else f"folder:{number // 2 % FOLDERS}")
                if number % 2:
                    await acl.add_to_class("published", f"doc:{number}")
    async with acl.batch():
        for number in range(min(users, 1000)):
            await acl.allow("edit", on="doc:0", user=number)
    return acl


async def measure(users, acl, pages):
    async with Auth(secrets.token_hex(32), users=users, acl=acl) as auth:
        app = Starlette(routes=[Mount("/access", admin_app(auth, roles="admin"))])
        auth.install(app)
        client = await Client(app).signed_in(auth, User("administrator", roles="admin"))
        times = {label: [] for label in pages}
        for _ in range(ROUNDS):
            for label, (page, query) in pages.items():
                started = time.process_time()
                await client.page(page, **query)
                times[label].append(1000 * (time.process_time() - started))
    for label, spent in times.items():
        median = statistics.median(spent)
        print(
            f"  {label:<44}{median:7.1f} ms   target {TARGET_MS}{'' if median < TARGET_MS else '   MISSED'}"
        )


async def main(users, objects):
    acl = await fill_policy(users, objects)
    user_pages = {
        "users, first page": ("users", {}),
        "users, a page in the middle": ("users", {"after": "reader05"}),
        "users, a search with no match": ("users", {"search": "nobody"}),
    }
    middle = f"doc:{objects // 2 | 1}"
    policy_pages = {
        "one user": ("user", {"user_id": users - 1}),
        "roles": ("roles", {}),
        "a role that every user is assigned": ("role", {"name": "reader"}),
        "objects, the roots": ("objects", {}),
        "a folder of half the objects, in the middle": ("objects", {"key": "flat", "after": middle}),
        "an object in that folder": ("objects", {"key": middle}),
        "an object with 1,000 entries": ("objects", {"key": "doc:0"}),
        "a class of half the objects": ("class", {"class_name": "published"}),
        "the last page of that class": (
            "class",
            {"class_name": "published", "member_offset": objects // 2 - 1},
        ),
    }
    print(f"{users:,} users and {objects:,} objects: CPU time of a page, median of {ROUNDS}")
    print("SqlUsers on SQLite")
    with tempfile.TemporaryDirectory() as folder:
        await measure(await fill_table(f"{folder}/users.db", users), acl, user_pages | policy_pages)
    print("Users, in memory")
    await measure(Users(Account(User(number, name_of(number))) for number in range(users)), acl, user_pages)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--users", type=int, default=100_000)
    parser.add_argument("--objects", type=int, default=1_000_000)
    asyncio.run(main(**vars(parser.parse_args())))

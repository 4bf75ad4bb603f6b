"""One-time tokens and the limits on mails, as the plug-ins use them."""

import asyncio
import sqlite3
from contextlib import closing
from dataclasses import replace

import pytest

from starlette_authz import ConfigError
from starlette_authz.accounts import mail_limits, one_time
from starlette_authz.accounts.mail_limits import TooManyMails
from starlette_authz.accounts.one_time import InvalidToken
from starlette_authz.web.links import MailedLinks, need_mail_limits, need_tokens, parse_link
from tests.support.accounts import ELSEWHERE, HOME, Site, quick_hash
from tests.support.apps import SECRET

NEW_SECRET = "another secret, also of thirty-two characters or more"


@pytest.fixture
async def worker(tmp_path, clock):
    sites = []

    def start(url=f"sqlite:///{tmp_path}/app.db", table="sync", **settings):
        sites.append(site := Site(url, table, clock=clock, **settings))
        site.tokens, site.limits = (need(site.auth._impl, "Test") for need in (need_tokens, need_mail_limits))
        return site

    yield start
    for site in sites:
        await site.aclose()


async def works(attempt):
    try:
        await attempt
    except (InvalidToken, TooManyMails):
        return False
    return True


def dump(tmp_path):
    with closing(sqlite3.connect(tmp_path / "app.db")) as database:
        return "\n".join(database.iterdump())


async def test_workers_that_race_share_one_use_five_tries_and_five_mails(worker, sql_url):
    one, other = worker(sql_url), worker(sql_url)
    issued = await one.tokens.issue("test", "ada", 60, data={"next": "/\0é"}, with_code=True)
    found = await other.tokens.peek(issued.token, "test")
    assert found.data == {"next": "/\0é"}
    for attempt, allowed in (
        (lambda site: site.tokens.try_code("test", "ada", issued.code), 5),
        (lambda site: site.tokens.take(found), 1),
        (lambda site: site.limits.count("test", "ada@example.com", HOME), 5),
    ):
        assert sum(await asyncio.gather(*(works(attempt(site)) for site in [one, other] * 4))) == allowed
    again = await asyncio.gather(*(site.tokens.issue("test", "ada", 60) for site in [one, other] * 2))
    assert sum([await works(one.tokens.peek(each.token, "test")) for each in again]) == 1


async def test_a_token_keeps_to_its_purpose_and_its_time(worker, clock):
    tokens = worker().tokens
    issued = await tokens.issue("test", None, 60)
    await tokens.issue("test", None, 60)
    assert not await works(tokens.peek(issued.token, "other"))
    assert not await works(tokens.peek("\0\ud800", "test"))
    clock.advance(59)
    assert await works(tokens.peek(issued.token, "test"))
    clock.advance(1)
    assert not await works(tokens.peek(issued.token, "test"))


async def test_wrong_codes_end_the_code_and_leave_the_owner_the_link(worker):
    tokens = worker().tokens
    issued = await tokens.issue("test", "ada", 60, with_code=True)
    assert not any([await works(tokens.try_code("test", "ada", "wrong")) for _ in range(5)])
    assert not await works(tokens.try_code("test", "ada", issued.code))
    assert not await works(tokens.use_try(await tokens.peek(issued.token, "test")))
    await tokens.issue("test", "bob", 60)
    assert not await works(tokens.try_code("test", "bob", ""))


async def test_secrets_are_not_stored_and_outlive_a_rotation(worker, tmp_path):
    issued = await worker().tokens.issue("test", "ada", 60, with_code=True)
    assert not any(secret in dump(tmp_path) + repr(issued) for secret in (issued.token, issued.code))
    assert await works(worker(secret=[NEW_SECRET, SECRET]).tokens.try_code("test", "ada", issued.code))
    assert await works(worker(secret=NEW_SECRET).tokens.peek(issued.token, "test"))


@pytest.mark.parametrize(
    "change", [{"password_hash": quick_hash("new")}, {"email": "new@example.com"}, {"disabled": True}, None]
)
async def test_a_token_ends_when_the_apps_own_table_changes_its_account(worker, change):
    site = worker()
    account = site.users.by_id((await site.add()).id)
    issued = await site.tokens.issue("test", "1", 60, account=account, with_code=True)
    assert (await site.tokens.peek(issued.token, "test")).account == account
    site.users.accounts["1"] = change and replace(account, **change)
    assert not await works(site.tokens.peek(issued.token, "test"))
    assert not await works(site.tokens.try_code("test", "1", issued.code))


async def test_a_token_does_not_come_back_with_its_address_or_outlast_its_user(worker, tmp_path):
    site = worker(table="sql")
    account = await site.users.by_id((user := await site.add()).id)
    issued = await site.tokens.issue("test", None, 60, account=account)
    for address in ("new@example.com", account.email):
        await site.users.set_email(user.id, address)
    assert not await works(site.tokens.peek(issued.token, "test"))
    await site.tokens.issue("test", None, 60, account=account)
    await site.users.delete(user.id)
    assert user.id not in dump(tmp_path)


async def test_a_failed_use_puts_the_token_back_unless_there_is_a_newer_one(worker):
    tokens = worker().tokens
    issued = await tokens.issue("test", "ada", 60)

    async def fail(meanwhile):
        async with tokens.taking(await tokens.peek(issued.token, "test")):
            await meanwhile
            raise KeyError

    for meanwhile, is_back in ((asyncio.sleep(0), True), (tokens.issue("test", "ada", 60), False)):
        with pytest.raises(KeyError):
            await fail(meanwhile)
        assert await works(tokens.peek(issued.token, "test")) is is_back


async def test_a_flood_pushes_out_only_its_own_kind(worker, sql_url, clock, monkeypatch):
    monkeypatch.setattr(one_time, "MAX_GUEST_TOKENS", 2)
    site = worker(sql_url)
    tokens, account = site.tokens, site.users.by_id((await site.add()).id)
    issued = [await tokens.issue("other", None, 60), await tokens.issue("test", None, 60, account=account)]
    for _ in range(4):
        clock.advance(1)
        issued.append(await tokens.issue("test", None, 60))
    alive = [await works(tokens.peek(each.token, "test", "other")) for each in issued]
    assert alive == [True, True, False, False, True, True]


async def test_new_rows_clear_expired_ones_away(worker, clock, tmp_path):
    site = worker()
    for address in "abc":
        clock.advance(minutes=10)
        await site.tokens.issue("test", address, 60)
        await site.limits.count("test", address, None)
    stored = dump(tmp_path)
    assert [stored.count(f'INTO "authz_{name}"') for name in ("one_time_tokens", "mail_counts")] == [1, 1]


async def test_a_stranger_holds_up_one_kind_of_mail_for_ten_minutes_however_long_they_go_on(worker, clock):
    limits = worker().limits
    assert [await works(limits.count("test", "ada", ELSEWHERE)) for _ in range(6)] == [True] * 5 + [False]
    assert await works(limits.count("other", "ada", HOME))
    clock.advance(599)
    with pytest.raises(TooManyMails) as refused:
        await limits.count("test", "ada", ELSEWHERE)
    assert refused.value.retry_after == 1
    clock.advance(1)
    assert await works(limits.count("test", "ada", HOME))


async def test_a_client_is_its_network_and_is_forgiven_the_mails_that_it_uses(worker, monkeypatch):
    monkeypatch.setattr(mail_limits, "CLIENT_LIMIT", 2)
    limits = worker().limits
    assert [await works(limits.count("test", str(n), f"2001:db8::{n}")) for n in range(3)] == [
        True,
        True,
        False,
    ]
    assert all([await works(limits.count("test", str(n), None)) for n in range(3)])
    await limits.forgive("2001:db8::9")
    assert [await works(limits.count("test", "ada", "2001:db8::1")) for _ in range(2)] == [True, False]


@pytest.mark.parametrize(
    ("link", "url"),
    [
        (None, "https://shop.example/app/auth/open?token=T"),
        ("/welcome", "https://shop.example/app/welcome?token=T"),
        ("https://front.example/welcome?lang=de", "https://front.example/welcome?lang=de&token=T"),
        ("http://localhost:5173/?a=b#/welcome", "http://localhost:5173/?a=b#/welcome?token=T"),
    ],
)
async def test_where_a_link_leads(worker, link, url):
    runtime = worker(public_url="https://shop.example/app", prefix="/auth").auth._impl
    assert MailedLinks(runtime, "Test", "/open", parse_link(link, "Test")).url("T") == url


@pytest.mark.parametrize(
    "link",
    [
        *("welcome", "//a.example", "javascript:a", "/a?token=", "/{token}", "/a\n", "", 1),
        *("http://[", "https://a.example:port/", "https://:8000/a", "https://a.example:99999"),
    ],
)
def test_a_bad_link_stops_start_up(link):
    with pytest.raises(ConfigError, match=r"Test\(link=\) must be a path"):
        parse_link(link, "Test")

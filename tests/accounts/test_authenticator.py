import asyncio
import hashlib
import logging
import threading
from dataclasses import replace
from types import SimpleNamespace

import bcrypt
import pytest

from starlette_authz.accounts.account import Account, AuthResult, password_stamp
from starlette_authz.accounts.external import ExternalIdentity
from starlette_authz.accounts.passwords import hashing as passwords
from starlette_authz.accounts.users import Users
from starlette_authz.base.errors import ConfigError
from starlette_authz.base.user import User
from tests.support.accounts import (
    ELSEWHERE,
    HOME,
    Directory,
    authenticator_for,
    count_hashes,
    outcome,
    quick_hash,
)

ADA = Account(User("1", "ada", "admin"), quick_hash("right"))
OFF = Account(User("2", "off"), quick_hash("right"), disabled=True)
KEYLESS = Account(User("3", "keyless"))


class Table:
    """An app's own store of one account, with the two required methods."""

    def __init__(self, account):
        self.account = account

    async def by_name(self, name):
        return self.account if self.account and name == self.account.user.name else None

    async def by_id(self, user_id):
        return self.account


class WritableTable(Table):
    async def replace_password_hash(self, user_id, old, new):
        if self.account.password_hash == old:
            self.account = replace(self.account, password_hash=new)


@pytest.fixture(autouse=True)
def hashes(monkeypatch):
    return count_hashes(monkeypatch)


async def test_the_right_password_proves_the_account():
    proof = await authenticator_for(Users([ADA])).check_password("ADA", "right", HOME)
    assert proof == AuthResult(ADA.user, "password", (), password_stamp(ADA))


@pytest.mark.parametrize(
    ("name", "password", "reason"),
    [
        ("ada", "hunter2", "wrong_password"),
        ("nobody", "right", "unknown_user"),
        ("off", "right", "disabled"),
        ("off", "hunter2", "wrong_password"),
    ],
)
async def test_each_refusal_costs_one_hash_off_the_loop_and_is_recorded(name, password, reason, hashes):
    events, directory = [], Directory({})
    door = authenticator_for(Users([ADA, OFF]), directory, events=events)
    assert await outcome(door.check_password(name, password, HOME)) == reason
    assert len(hashes) == 1
    assert threading.current_thread() not in hashes
    assert directory.calls == 1
    assert [(each.kind, each.details) for each in events] == [
        ("login_failed", {"name": name, "reason": reason})
    ]


@pytest.mark.parametrize("name", ["keyless", "nobody"])
async def test_the_decoy_opens_nothing(name):
    assert await outcome(authenticator_for(Users([KEYLESS])).check_password(name, "decoy", HOME)) != "ok"


@pytest.mark.parametrize(
    ("name", "password"),
    [
        ("ada", ""),
        ("", "a"),
        (" ", "a"),
        ("a\0", "a"),
        ("\ud800", "a"),
        ("a" * 257, "a"),
        ("ada", "a" * 1025),
        (None, None),
        ("ada", b"a"),
    ],
    ids=range(9),
)
async def test_impossible_input_reaches_no_hash_and_no_provider(name, password, hashes):
    directory = Directory({name: password}, create_accounts=True)
    door = authenticator_for(Users([ADA]), directory)
    assert await outcome(door.check_password(name, password, HOME)) in ("unknown_user", "wrong_password")
    assert (hashes, directory.calls) == ([], 0)


async def test_users_come_first_then_providers_in_order():
    first = Directory({"ada": "right", "bo": "a"}, "first", create_accounts=True)
    second = Directory({"bo": "a", "cy": "b"}, "second", create_accounts=True)
    door = authenticator_for(Users([ADA]), first, second)
    attempts = [("ada", "right"), ("bo", "a"), ("cy", "b")]
    sources = [(await door.check_password(*attempt, HOME)).source for attempt in attempts]
    assert sources == ["password", "first", "second"]
    first.is_down = True
    assert await outcome(door.check_password("cy", "b", HOME)) == "ok"
    assert await outcome(door.check_password("cy", "wrong", HOME)) == "unavailable"


async def test_with_no_users_the_identity_is_the_user():
    proof = await authenticator_for(None, Directory({"bo": "a"})).check_password("bo", "a", HOME)
    assert proof == AuthResult(User("corp:BO", "bo", "staff", {"floor": 2}), "corp", ("staff",), "")


async def test_an_identity_gets_an_account_only_by_its_link():
    users, events, corp = Users([ADA, OFF]), [], Directory({})
    door, identity = authenticator_for(users, events=events), ExternalIdentity("1", "ada", ("staff",))
    assert await outcome(door.admit(corp, identity)) == "unknown_user"
    assert events[0].details == {"name": "ada", "reason": "unknown_user", "provider": "corp", "subject": "1"}
    await users.link("1", "corp", "1")
    assert (await door.admit(corp, identity))._replace(conditions=()) == AuthResult(
        User("1", "ada", "admin, staff"),
        "corp",
        ("staff",),
        password_stamp(ADA),
    )
    assert await outcome(door.admit(Directory({}, "other"), identity)) == "unknown_user"
    await users.unlink("corp", "1")
    await users.link("2", "corp", "1")
    assert await outcome(door.admit(Directory({}, create_accounts=True), identity)) == "disabled"


@pytest.mark.parametrize("subject", ["", "a\0", "x" * 513], ids=range(3))
async def test_a_subject_that_cannot_be_stored_is_refused(subject):
    attempt = authenticator_for(None).admit(Directory({}), ExternalIdentity(subject, "ada"))
    assert await outcome(attempt) == "unknown_user"


@pytest.mark.parametrize(
    ("users", "providers", "message"),
    [
        (Table(ADA), [Directory({})], "Table has no by_link"),
        (None, [Directory({}), Directory({})], "name of its own"),
        (None, [Directory({}, "password")], "name of its own"),
        (None, [Directory({}, "a:b")], "no colon"),
    ],
)
def test_a_set_up_that_cannot_work_is_refused(users, providers, message):
    with pytest.raises(ConfigError, match=message):
        authenticator_for(users, *providers)


async def test_a_store_that_returns_its_own_rows_is_told_what_to_return():
    table = Table(ADA)
    table.by_name = lambda name: asyncio.sleep(0, {"name": name})
    with pytest.raises(ConfigError, match="returned a dict"):
        await authenticator_for(table).check_password("ada", "right", HOME)


@pytest.mark.parametrize("method", ["by_name", "by_link", "create_linked"])
async def test_a_store_that_raises_is_an_outage_and_is_logged(method, caplog):
    async def fail(*arguments):
        raise ConnectionRefusedError

    users = Users([ADA])
    setattr(users, method, fail)
    door = authenticator_for(users, Directory({"bo": "a"}, create_accounts=True))
    assert {await outcome(door.check_password("bo", "a", HOME)) for _ in range(11)} == {"unavailable"}
    assert "ConnectionRefusedError" in caplog.text


async def test_a_100_byte_password_fits_its_bcrypt_hash_and_is_then_rehashed_whole():
    password = "é" * 50
    table = WritableTable(Account(ADA.user, bcrypt.hashpw(password.encode()[:72], bcrypt.gensalt(4))))
    door = authenticator_for(table)
    proof = await door.check_password("ada", password, HOME)
    assert table.account.password_hash.startswith("$argon2id$")
    assert proof.password_stamp == password_stamp(table.account)
    assert await outcome(door.check_password("ada", password, HOME)) == "ok"
    assert await outcome(door.check_password("ada", password[:36], HOME)) == "wrong_password"


async def test_a_weak_hash_needs_the_attribute_and_a_failure_upgrades_nothing():
    table = WritableTable(old := Account(ADA.user, hashlib.md5(b"right").hexdigest()))
    assert await outcome(authenticator_for(table).check_password("ada", "right", HOME)) == "wrong_password"
    table.weak_hashes = "md5"
    assert await outcome(authenticator_for(table).check_password("ada", "wrong", HOME)) == "wrong_password"
    assert table.account is old
    assert await outcome(authenticator_for(table).check_password("ada", "right", HOME)) == "ok"
    assert table.account.password_hash.startswith("$argon2id$")


@pytest.mark.parametrize(
    ("changed", "reason"),
    [
        (replace(ADA, password_hash=quick_hash("new")), "wrong_password"),
        (replace(ADA, disabled=True), "disabled"),
    ],
)
async def test_a_change_during_an_upgrade_wins(changed, reason):
    class Racing(WritableTable):
        async def replace_password_hash(self, *arguments):
            self.account = changed
            await super().replace_password_hash(*arguments)

    table = Racing(ADA)
    assert await outcome(authenticator_for(table).check_password("ada", "right", HOME)) == reason
    assert changed.disabled or table.account is changed


async def test_an_upgrade_that_cannot_be_written_still_signs_in_and_logs_no_hash(caplog):
    class ReadOnly(Table):
        async def replace_password_hash(self, user_id, old, new):
            raise PermissionError(new)

    with caplog.at_level(logging.DEBUG):
        proof = await authenticator_for(ReadOnly(ADA)).check_password("ada", "right", HOME)
    assert proof.password_stamp == password_stamp(ADA)
    assert "PermissionError" in caplog.text
    assert "argon2" not in caplog.text


async def test_repeats_pay_one_hash_a_minute_even_in_parallel(hashes, clock):
    door = authenticator_for(Table(ADA), clock=clock)
    proofs = await asyncio.gather(*(door.check_repeated_password("ada", "right", HOME) for _ in range(200)))
    assert ({proof.user for proof in proofs}, len(hashes)) == ({ADA.user}, 1)
    clock.advance(60)
    await door.check_repeated_password("ada", "right", HOME)
    assert len(hashes) == 2
    door.forget("someone else")
    await door.check_repeated_password("ada", "right", HOME)
    assert len(hashes) == 2
    door.forget("1")
    await door.check_repeated_password("ada", "right", HOME)
    assert len(hashes) == 3


@pytest.mark.parametrize(
    ("changed", "expected"),
    [
        (replace(ADA, password_hash=quick_hash("new")), "wrong_password"),
        (replace(ADA, disabled=True), "disabled"),
        (replace(ADA, user=User("1", "renamed")), "unknown_user"),
        (None, "unknown_user"),
    ],
)
async def test_a_repeat_sees_a_changed_account_at_once(changed, expected):
    table = Table(ADA)
    door = authenticator_for(table)
    await door.check_repeated_password("ada", "right", HOME)
    table.account = replace(ADA, user=User("1", "ada", "reader"))
    assert (await door.check_repeated_password("ada", "right", HOME)).user.roles == ("reader",)
    table.account = changed
    assert await outcome(door.check_repeated_password("ada", "right", HOME)) == expected


async def test_a_repeat_holds_for_one_account_and_no_earlier_time(hashes, clock):
    table = Table(ADA)
    door = authenticator_for(table, clock=clock)
    await door.check_repeated_password("ada", "right", HOME)
    table.account = replace(ADA, user=User("9", "ada"))
    await door.check_repeated_password("ada", "right", HOME)
    clock.advance(-1)
    await door.check_repeated_password("ada", "right", HOME)
    assert len(hashes) == 3


async def test_a_repeat_does_not_pass_for_a_look_alike_name():
    door = authenticator_for(None, Directory({"zoe": "a", "zoë": "b"}))
    await door.check_repeated_password("zoe", "a", HOME)
    assert await outcome(door.check_repeated_password("zoë", "a", HOME)) == "wrong_password"


async def test_the_right_password_of_a_disabled_account_is_delayed_like_any_refusal(monkeypatch):
    waits = []

    async def sleep(seconds):
        waits.append(seconds)

    monkeypatch.setattr(passwords, "asyncio", SimpleNamespace(sleep=sleep, wrap_future=asyncio.wrap_future))
    door = authenticator_for(Users([ADA, OFF]))
    for name, delays in (("ada", 0), ("off", 1)):
        await outcome(door.check_password(name, "right", HOME))
        assert len(waits) == delays


async def test_a_repeat_spares_the_provider_but_not_the_link(clock):
    users, directory = Users([ADA]), Directory({"bo": "a"})
    await users.link("1", "corp", "BO")
    door = authenticator_for(users, directory, clock=clock)
    for _ in range(3):
        assert (await door.check_repeated_password("bo", "a", HOME)).provider_roles == ("staff",)
    assert directory.calls == 1
    await users.unlink("corp", "BO")
    assert await outcome(door.check_repeated_password("bo", "a", HOME)) == "unknown_user"


@pytest.mark.parametrize("guess_with", ["check_password", "check_repeated_password"])
async def test_a_lock_out_does_not_tell_the_right_password_from_a_wrong_one(guess_with):
    door = authenticator_for(Table(ADA))
    await door.check_repeated_password("ada", "right", HOME)
    await door.check_repeated_password("ada", "right", ELSEWHERE)
    for _ in range(10):
        await outcome(getattr(door, guess_with)("ada", "wrong", HOME))
    assert await outcome(door.check_repeated_password("ada", "right", HOME)) == "throttled"
    assert await outcome(door.check_repeated_password("ada", "right", ELSEWHERE)) == "ok"


async def test_the_right_password_hidden_in_a_burst_of_guesses_is_throttled_too():
    door = authenticator_for(Table(ADA))
    await door.check_repeated_password("ada", "right", HOME)
    guesses = [*map(str, range(40)), "right"]
    seen = await asyncio.gather(
        *(outcome(door.check_repeated_password("ada", each, HOME)) for each in guesses)
    )
    assert seen == ["wrong_password"] * 10 + ["throttled"] * 31

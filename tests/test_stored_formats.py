"""Frozen links and logins that span several features."""

import json
import re
import sqlite3
from contextlib import closing
from datetime import timedelta
from pathlib import Path

import pytest
from starlette.responses import PlainTextResponse
from starlette.routing import Route

from starlette_authz import (
    Account,
    AccountPages,
    BearerTokens,
    EmailLogin,
    PasswordReset,
    User,
    Users,
    requires,
)
from starlette_authz.sql import SqlStore, SqlUsers
from tests.support.apps import CHEAP_HASH, make_auth, make_client, sign_in, who

SAMPLES = Path(__file__).parent / "samples"
LOGINS = json.loads((SAMPLES / "logins_2_issued_by_the_app.json").read_text())


def notes_of(sample):
    """Return the values that a sample's comments name."""
    return dict(re.findall(r"^(?:--|#) (\w+) (\S+)$", (SAMPLES / sample).read_text(), re.MULTILINE))


def restore(sample, path):
    with closing(sqlite3.connect(path)) as database:
        database.executescript((SAMPLES / sample).read_text())
    return f"sqlite:///{path}"


MAILED = notes_of("sql_mailed_links_1.sql")
KEPT_AND_TALLIED = "sql_sessions_1_kept_token_and_tallies.sql"


@pytest.fixture
async def site(make_site, tmp_path):
    restore("sql_mailed_links_1.sql", tmp_path / "site.db")
    site = make_site("sync", providers=[EmailLogin()], features=[PasswordReset(), AccountPages()])
    await site.add()
    return site


async def test_a_frozen_link_resets_the_password(site):
    fields = {"token": MAILED["password_reset"], "password": "another long password"}
    assert (await site.client.post("/password/reset", json=fields)).status_code == 204
    assert (await site.sign_in(password=fields["password"])).status_code == 200


async def test_a_frozen_link_changes_the_address(site):
    await site.client.post("/account/email/confirm", json={"token": MAILED["change_email"]})
    assert site.users.by_id("1").email == "new@example.com"


async def test_a_frozen_link_signs_in_and_leads_on(site):
    answer = await site.client.post("/email-login/confirm", data={"token": MAILED["email_login"]})
    assert (answer.headers["location"], await site.who()) == ("/orders", "ada")


async def test_a_frozen_code_signs_in(site):
    await site.client.post("/email-login/confirm", json={"email": "ada@example.com", "code": MAILED["code"]})
    assert await site.who() == "ada"


def test_a_frozen_ticket_keeps_the_end_that_the_app_chose(clock):
    client = make_client(make_auth(clock=clock, max_lifetime=timedelta(hours=1)))
    clock.advance(minutes=119)
    assert who(client, LOGINS["cookie_that_lasts_two_hours"]) == "ada"
    clock.advance(minutes=1)
    assert who(client, LOGINS["cookie_that_lasts_two_hours"]) == ""


def test_a_frozen_token_of_the_app_serves_any_address_and_is_not_fresh(clock):
    @requires(fresh=600)
    async def pay(request):
        return PlainTextResponse("paid")

    auth = make_auth(clock=clock, providers=[BearerTokens()], bind_to_address=True)
    headers = {"authorization": f"Bearer {LOGINS['token_for_any_address']}"}
    client = make_client(auth, Route("/pay", pay), headers=headers)
    assert (who(client), client.get("/pay").status_code) == ("ada", 401)


@pytest.fixture
def client_of_sample(tmp_path, clock):
    """Ada has changed her password with the token `kept`, and Bob's has been guessed wrong ten times."""
    url = restore(KEPT_AND_TALLIED, tmp_path / "site.db")
    settings = {"users": SqlUsers(url), "store": SqlStore(url), "sessions": "ticket", "clock": clock}
    with make_client(make_auth(providers=[BearerTokens()], **settings)) as client:
        yield client


@pytest.mark.parametrize("minutes", [0, 30])
def test_frozen_notices_keep_the_token_that_changed_the_password(client_of_sample, clock, minutes):
    clock.advance(minutes=minutes)
    statuses = {
        name: client_of_sample.get("/me", headers={"authorization": f"Bearer {token}"}).status_code
        for name, token in notes_of(KEPT_AND_TALLIED).items()
    }
    assert statuses == {"kept": 200, "other": 401}


def test_frozen_failures_throttle_until_the_password_is_new(client_of_sample, tmp_path):
    assert sign_in(client_of_sample, "bob").status_code == 429
    with closing(sqlite3.connect(tmp_path / "site.db")) as database, database:
        database.execute("UPDATE authz_users SET password_hash = ?", [CHEAP_HASH])
    assert sign_in(client_of_sample, "bob").status_code == 303


@pytest.mark.parametrize("kind", ["sql", "toml"])
def test_a_frozen_account_that_was_enabled_again_keeps_its_later_login_alone(kind, tmp_path, clock):
    sample = f"users/users-v1-enabled-again.{kind}"
    users = (
        SqlUsers(restore(sample, tmp_path / "a.db")) if kind == "sql" else Users.from_file(SAMPLES / sample)
    )
    clock.advance(minutes=20)
    with make_client(make_auth(users=users, clock=clock)) as client:
        names = {when: who(client, cookie) for when, cookie in notes_of(sample).items()}
    assert names == {"before": "", "after": "ada"}


def test_frozen_notices_end_a_login_reload_an_account_and_outlast_the_longest_login(tmp_path, clock):
    sample = "sql_sessions_1_notices.sql"
    url, cookies = restore(sample, tmp_path / "site.db"), notes_of(sample)
    auth = make_auth(store=SqlStore(url), sessions="ticket", clock=clock)
    auth.users.accounts["1"] = Account(User("1", "renamed"), CHEAP_HASH)
    with make_client(auth) as client:
        assert [who(client, cookies[each]) for each in ("ended", "changed", "long")] == ["", "renamed", "bob"]
        client.portal.call(auth.logout_everywhere, "2")
    with closing(sqlite3.connect(tmp_path / "site.db")) as database:
        latest = "SELECT keep_until FROM authz_revocations ORDER BY position DESC"
        assert database.execute(latest).fetchone()[0] > clock() + timedelta(days=90).total_seconds()

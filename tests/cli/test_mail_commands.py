"""Addresses in the command `users`, and its actions that mail."""

import asyncio
from contextlib import aclosing
from email import message_from_bytes, policy
from pathlib import Path

import pytest

from starlette_authz.sql import SqlUsers
from tests.support.accounts import link_in
from tests.support.apps import CHEAP_HASH

DATABASE = "sqlite:///app.db"
APP = """
from pathlib import Path
from starlette.applications import Starlette
from starlette_authz import *
from starlette_authz.sql import SqlUsers
from tests.support.apps import SECRET

async def mail(message):
    Path({mailbox!r}).write_bytes(bytes(message))

app = Starlette()
users = SqlUsers("sqlite:///app.db")
Auth(SECRET, users=users, mail=mail, public_url="https://shop.example", features=[{features}]).install(app)
"""


def write_app(features="SignUp(), PasswordReset()", mailbox="last.eml"):
    Path("shop.py").write_text(APP.format(features=features, mailbox=mailbox))


def last_mail():
    return message_from_bytes(Path("last.eml").read_bytes(), policy=policy.default)


@pytest.fixture(autouse=True)
def accounts(cli):
    async def fill():
        async with aclosing(SqlUsers(DATABASE)) as users:
            await users.create("ada", None, "admin", password_hash=CHEAP_HASH, email="countess@example.com")
            await users.create("bob", None, password_hash=CHEAP_HASH)

    asyncio.run(fill())


def test_addresses_are_listed_searched_and_name_an_account(cli):
    heading, ada, bob = cli("users", "list", DATABASE).out.splitlines()
    assert (heading.split()[-1], ada.split()[-1], bob.split()[-1]) == (
        "email",
        "countess@example.com",
        "active",
    )
    assert cli("users", "list", DATABASE, "--search", "COUNTESS@").out.splitlines()[1:] == [ada]
    assert cli("users", "disable", DATABASE, "Countess@example.com").out == "Disabled ada.\n"
    assert "No account" in cli("users", "disable", DATABASE, "eve@example.com").error


def test_an_invitation_and_a_reset_are_sent_before_the_command_ends(cli):
    write_app()
    assert cli("users", "invite", "shop:app", "eve@example.com", "--role", "editor").status == 0
    assert last_mail()["To"] == "eve@example.com"
    assert link_in(last_mail()).startswith("https://shop.example/signup/confirm?token=")
    assert cli("users", "send-reset", "shop:app", "ada").out == "Sent a reset to countess@example.com.\n"
    assert link_in(last_mail()).startswith("https://shop.example/password/reset?token=")
    assert "has an account" in cli("users", "invite", "shop:app", "countess@example.com").error
    assert "one email address" in cli("users", "invite", "shop:app", "eve").error
    assert "no email address" in cli("users", "send-reset", "shop:app", "bob").error


def test_a_missing_feature_and_a_mail_that_fails_are_errors(cli):
    write_app("PasswordReset()", mailbox="missing/last.eml")
    assert "SignUp()" in cli("users", "invite", "shop:app", "eve@example.com").error
    failed = cli("users", "send-reset", "shop:app", "ada")
    assert (failed.status, failed.out) == (2, "")
    assert "error: The mail was not sent." in failed.err


def test_explain_finds_an_account_by_the_address_that_it_signs_in_with(cli):
    write_app()
    assert (
        "'ada', with the id" in cli("explain", "shop:app", "GET", "/", "--user", "Countess@example.com").out
    )

import pytest
from hypothesis import given, settings
from hypothesis.strategies import text

from starlette_authz import Account, AccountError, ConfigError, PasswordReset, User, Users
from starlette_authz.accounts.addresses import normalize_email
from starlette_authz.mail.message import build_message
from tests.support.accounts import Directory, OwnTable
from tests.support.apps import CHEAP_HASH


async def refusal(change):
    with pytest.raises(AccountError) as caught:
        await change
    return caught.value.reason


async def test_every_store_keeps_finds_and_changes_an_address(make_site, each_table):
    site = make_site(each_table)
    accounts, followed = site.auth._impl.accounts, []

    async def follow(user_id):
        followed.append(user_id)

    accounts.on_new_email.append(follow)
    assert await accounts.by_email("ada@example.com") is None
    ada, bob = await site.add("ada", " Ada@Example.com "), await site.add("bob", "bob@example.com")
    assert (await accounts.by_email("ADA@example.com")).user == ada
    assert await refusal(site.add("eve", "ADA@example.com")) == "email_taken"
    assert await refusal(site.add("ada", "eve@example.com")) == "name_taken"
    assert await refusal(accounts.set_email(bob.id, "ada@example.com")) == "email_taken"
    assert await refusal(accounts.set_email(bob.id, "bob")) == "bad_email"
    assert await refusal(accounts.set_email("nobody", "eve@example.com")) == "unknown_user"

    await accounts.set_email(ada.id, "Eve@example.com")
    assert (await accounts.users.by_id(ada.id)).email == "eve@example.com"
    assert await accounts.by_email("ada@example.com") is None
    assert followed == [ada.id]
    assert [(each.details["operation"], each.details["email"]) for each in site.events] == [
        ("create", "ada@example.com"),
        ("create", "bob@example.com"),
        ("set_email", "eve@example.com"),
    ]


@pytest.mark.parametrize(
    ("typed", "stored"),
    [
        ("\tAda.L+shop@Example.COM\n", "ada.l+shop@example.com"),
        ("o'brien@x.test", "o'brien@x.test"),
        ("Zoe\u0308@xn--bcher-kva.example", "zoë@bücher.example"),
        ("ada@\uff58.example", "ada@x.example"),
        pytest.param("m\u0131ke@x.example", "m\u0131ke@x.example", id="dotless-i-is-another-mailbox"),
        ("ada\uff20x.example", None),
        ("ada@x.example,eve@x.example", None),
        ("eve,ada@x.example", None),
        ("ada@x.example\r\nBcc: eve@x.example", None),
        ("Ada <ada@x.example>", None),
        ('"eve@y.example"@x.example', None),
        ("=?utf-8?q?eve=40y.example?=@x.example", None),
        ("ada@[192.0.2.1]", None),
        ("ada\u202e@x.example", None),
        ("ada\0@x.example", None),
        ("ada\ud800@x.example", None),
        ("ada@\ud800.example", None),
        ("Ada@Corp.LOCAL", "ada@corp.local"),
        ("admin@localhost", "admin@localhost"),
        ("ada@nas.home.arpa", "ada@nas.home.arpa"),
        ("ada@x.invalid", "ada@x.invalid"),
        ("ada@local", None),
        ("ada@.local", None),
        ("eve,ada@corp.local", None),
        ("ada@example", None),
        pytest.param("a" * 250 + "@x.example", None, id="too-long"),
        ("", None),
        (["ada@x.example"], None),
    ],
    ids=ascii,
)
def test_an_address_is_one_plain_mailbox(typed, stored):
    assert normalize_email(typed) == stored


@settings(max_examples=200, derandomize=True, deadline=None)
@given(*[text("aI.+=?-_ßİıΣς\u212a\u0308\u0345\u13a0\uff58\u00ad\u3002", min_size=1, max_size=4)] * 2)
def test_a_stored_address_is_found_as_it_is_and_is_the_one_recipient(local, domain):
    if (address := normalize_email(f"{local}@{domain}.example")) is not None:
        assert normalize_email(address) == address
        assert build_message(address, "", "", None, 0)["To"] == address


async def test_an_account_is_outside_only_with_a_link_and_no_password(make_site):
    site = make_site()
    outside_only = site.auth._impl.accounts.outside_only
    ada = await site.add(password_hash=None)
    assert await outside_only(Account(ada)) == []
    await site.users.link(ada.id, "corp", "1")
    assert [await outside_only(Account(ada, each)) for each in (None, "!", CHEAP_HASH)] == [
        ["corp"],
        ["corp"],
        [],
    ]


async def test_a_table_that_cannot_list_links_is_taken_to_have_them(make_site):
    table = OwnTable()
    table.by_link = lambda provider, subject: None
    site = make_site("sync", users=table, providers=[Directory({})])
    assert await site.auth._impl.accounts.outside_only(Account(User("1"))) == ["corp"]


async def test_a_table_that_lacks_something_is_told_what(make_site):
    with pytest.raises(ConfigError, match=r"PasswordReset .* by_email\(address\) and set_password_hash"):
        make_site("sync", users=Users(), features=[PasswordReset()])
    site = make_site("sync")
    site.users.by_email = lambda address: Account(User("1"))
    with pytest.raises(ConfigError, match="email="):
        await site.auth._impl.accounts.by_email("ada@example.com")

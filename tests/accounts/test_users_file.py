import hashlib
from pathlib import Path

import pytest

from starlette_authz.accounts.account import Account
from starlette_authz.accounts.users import Users
from starlette_authz.base.errors import ConfigError
from starlette_authz.base.user import User
from tests.support.accounts import HOME, authenticator_for, outcome

SAMPLES = Path(__file__).parents[1] / "samples" / "users"
MD5 = hashlib.md5(b"hunter2").hexdigest()
SHA1 = hashlib.sha1(b"hunter2").hexdigest()


@pytest.fixture
def load(tmp_path):
    def load(text, **options):
        (tmp_path / "people").write_text(text)
        return Users.from_file(tmp_path / "people", **options)

    return load


async def sign_in(users, name, password):
    return (await authenticator_for(users).check_password(name, password, HOME)).user


async def test_version_1_of_the_toml_file():
    users = Users.from_file(SAMPLES / "users-v1.toml")
    ada = User("1", "ada", "admin, editor", {"desk": "science"})
    assert await sign_in(users, "ada", "analytical engine") == ada
    assert (await users.by_link("corp", "248289761001")).user == ada
    assert (await users.by_name("zoë")).user.id == "Zoë"
    assert await outcome(sign_in(users, "zoë", "semaphore")) == "disabled"


async def test_prado_users_and_roles(caplog):
    users = Users.from_file(SAMPLES / "application.xml")
    assert await sign_in(users, "ada", "fish & chips") == User("ada", "Ada", "editor, reader, admin")
    assert await sign_in(users, "Zoë", "semaphore") == User("zoë", "Zoë", "admin")
    assert "as clear, which is weak" in caplog.text


async def test_asp_net_credentials():
    users = Users.from_file(SAMPLES / "web.config")
    assert await sign_in(users, "zoë", "semaphore") == User("zoë", "Zoë")
    assert (
        await outcome(sign_in(users, "zoë", (await users.by_name("zoë")).password_hash)) == "wrong_password"
    )


@pytest.mark.parametrize("mode", ["MD5", "SHA256", "SHA384", "SHA512"])
async def test_asp_net_formats_and_removals(load, mode):
    password = f'password="{hashlib.new(mode.lower(), b"hunter2").hexdigest().upper()}"'
    users = load(
        f'<credentials passwordFormat="{mode}"><user name="cy" {password}/><clear/>'
        f'<user name="bo" {password}/><remove name="BO"/><remove name="ada"/><user name="ada" {password}/>'
        "</credentials>"
    )
    assert [account.user for account in await users.search()] == [await sign_in(users, "ada", "hunter2")]


@pytest.mark.parametrize("sample", ["users-v1.toml", "application.xml", "web.config"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
async def test_a_file_saved_on_windows_reads_the_same(sample, encoding, tmp_path):
    (tmp_path / sample).write_text((SAMPLES / sample).read_text("utf-8"), encoding, newline="\r\n")
    assert (
        await Users.from_file(tmp_path / sample).search() == await Users.from_file(SAMPLES / sample).search()
    )


@pytest.mark.parametrize(
    ("text", "weak_hashes"),
    [
        (f'<users><user name="ada" password="{MD5}"/></users>', ()),
        ('<users><user name="ada" password="hunter2"/></users>', "clear"),
        (f'<a><module class="TUserManager"><user name="ada" password="{MD5}"/></module></a>', "clear"),
        (
            f'<credentials><user name="ada" password="{SHA1}"/></credentials>',
            (),
        ),
        (f'[[user]]\nname = "ada"\npassword_hash = "{MD5}"', "md5"),
    ],
)
async def test_the_mode_of_a_file_that_states_none(load, text, weak_hashes):
    assert (await sign_in(load(text, weak_hashes=weak_hashes), "ada", "hunter2")).name == "ada"


@pytest.mark.parametrize("text", ["", "version = 1", "<credentials/>", "<users/>"])
async def test_an_empty_list_has_no_accounts(load, text):
    assert await load(text).search() == []


ADA = '[[user]]\nname = "ada"\n'


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("version = 2", "Upgrade starlette-authz"),
        ("version = true", "version = 1"),
        ('[[users]]\nname = "ada"', "unknown key 'users'"),
        ('[user]\nname = "ada"', "double brackets"),
        (ADA + ADA + "disable = true", r":3 \(user 2\): unknown key 'disable'"),
        (ADA + 'disabled = "false"', "true or false"),
        (ADA + 'password = "hunter2"', "hash-password"),
        (ADA + 'password_hash = "hunter2"', "hash-password"),
        (ADA + f'password_hash = "{MD5}"', "weak_hashes"),
        (ADA + "roles = [1]", "roles"),
        (ADA + "data = { born = 1815-12-10 }", "JSON"),
        (ADA + "links = { corp = 1 }", "strings"),
        ("[[user]]\nid = 1", "has no name"),
        (ADA + '[[user]]\nname = "ADA"', r"user 2\): The name 'ADA' is taken"),
        (ADA + '[[user]]\nname = "bo"\nid = "ada"', "The id 'ada' is taken"),
        (ADA + 'links.corp = "1"\n[[user]]\nname = "bo"\nlinks.corp = ["1"]', "another account"),
        ("<configuration/>", "holds no accounts"),
        ("<a><credentials/>\n<credentials/></a>", ":2: is a second list"),
        ('<credentials passwordFormat="RC4"/>', "'RC4'"),
        ('<a><module class="TUserManager" UserFile="Application.users"/></a>', "UserFile"),
        ('<users>\n<user name="ada" password="hunter2"/></users>', ":2: .*weak_hashes='clear'"),
        ('<users><user name="ada" disabled="true"/></users>', "no other attribute"),
        ("<credentials><remove/></credentials>", "has no name"),
        ('<credentials><user name="ada"/>\n<user name="Ada"/></credentials>', ":2: .*taken"),
        ('<users><user password="hunter2"/></users>', "has no name"),
        ('<users><user name="ada"/>\n<user name="Ada"/></users>', ":2: .*taken"),
    ],
)
def test_a_bad_file_is_refused_by_place_and_cause_without_its_secrets(load, text, message):
    with pytest.raises(ConfigError, match=f"people.*{message}") as caught:
        load(text)
    assert "hunter2" not in str(caught.value) and MD5 not in str(caught.value)


@pytest.mark.parametrize(
    "accounts", [[User("1")], "users.toml", None, [Account(User("1", "ada")), Account(User("2", "ADA"))]]
)
def test_a_bad_list_in_code_is_refused(accounts):
    with pytest.raises(ConfigError, match="Users"):
        Users(accounts)


def test_an_unknown_weak_format_is_refused():
    with pytest.raises(ConfigError, match=r"md5, sha1, .*clear"):
        Users(weak_hashes="md4")


async def test_a_password_in_place_of_a_hash_warns_and_opens_nothing(caplog):
    users = Users([Account(User("ada"), "hunter2")])
    assert "hash_password()" in caplog.text and "hunter2" not in caplog.text
    assert await outcome(sign_in(users, "ada", "hunter2")) == "wrong_password"

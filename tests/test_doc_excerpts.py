"""The handlers and classes that the manual shows without an app around them work in one."""

import os

import bcrypt
import pytest
from httpx import ASGITransport, AsyncClient
from sqlalchemy.ext.asyncio import async_sessionmaker, create_async_engine
from sqlalchemy.orm import DeclarativeBase, Mapped, mapped_column
from starlette.applications import Starlette
from starlette.routing import Route
from starlette.testclient import TestClient

from starlette_authz import Account, AccountError, AccountPages, Auth, PasswordReset, SignUp, User
from starlette_authz.sql import SqlCredentials, SqlUsers
from starlette_authz.testing import Outbox
from tests.support.apps import SECRET
from tests.test_docs import BLOCK, PASSWORD, ROOT

pytestmark = pytest.mark.usefixtures("disposes_engines")
FORM = {"username": "ada", "password": PASSWORD}


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("SECRET_KEY", SECRET)


def excerpt(page, *markers, **names):
    """Run the page's block that holds each marker, and return what they define."""
    blocks = [block[3] for block in BLOCK.finditer((ROOT / "docs" / page).read_text())]
    names |= {"os": os, "Account": Account, "Auth": Auth, "User": User}
    names |= {"Starlette": Starlette, "Route": Route}
    for marker in markers:
        (source,) = (block for block in blocks if marker in block)
        exec(source, names)
    return names


@pytest.fixture
async def auth():
    users = SqlUsers("sqlite:///shop.db")
    await users.create("ada", PASSWORD)
    return Auth(SECRET, users=users)


def test_own_sign_in_route(auth):
    app = excerpt("signing-in.md", "async def login(", auth=auth)["app"]
    with TestClient(app, follow_redirects=False) as client:
        assert client.post("/login", data=FORM | {"password": "wrong"}).status_code == 401
        assert client.post("/login", data=FORM | {"next": "//elsewhere.example"}).headers["location"] == "/"


def test_changing_a_password(auth):
    endpoint = excerpt("passwords.md", "async def change_password", auth=auth)["change_password"]
    cases = [("wrong", "difference engine"), (PASSWORD, "password123"), (PASSWORD, "difference engine")]
    app = Starlette(routes=[Route("/here", endpoint, methods=["POST"])])
    auth.install(app)
    with TestClient(app) as client:
        client.post("/login", json=FORM)
        answers = [client.post("/here", data={"current": current, "new": new}) for current, new in cases]
    assert [answer.status_code for answer in answers] == [400, 422, 204]


def test_own_layout(tmp_path):
    for _, file_name, source in BLOCK.findall((ROOT / "docs/templates.md").read_text()):
        if file_name:
            (tmp_path / file_name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / file_name).write_text(source)
    app = Starlette()
    excerpt("templates.md", "auth = Auth(")["auth"].install(app)
    page = TestClient(app).get("/login").text
    assert "<title>Welcome back - The shop</title>" in page
    assert 'name="password"' in page


async def test_invitation():
    names = excerpt("sign-up.md", "auth = Auth(")
    async with names["auth"] as auth:
        await auth.invite("bob@example.com")
    assert [mail["Subject"] for mail in names["outbox"].messages] == ["You are invited to shop.example"]


class Base(DeclarativeBase):
    pass


class Member(Base):
    __tablename__ = "members"
    id: Mapped[int] = mapped_column(primary_key=True)
    email: Mapped[str] = mapped_column(unique=True)
    password: Mapped[str]
    role: Mapped[str]
    active: Mapped[bool] = mapped_column(default=True)


async def test_own_table():
    engine = create_async_engine("sqlite+aiosqlite:///members.db")
    async with engine.begin() as connection:
        await connection.run_sync(Base.metadata.create_all)
    classes = ["class Members", "class UpgradingMembers", "class WritableMembers", "class MailedMembers"]
    members = excerpt("accounts.md", *classes, Member=Member, Session=async_sessionmaker(engine))[
        "MailedMembers"
    ]()
    auth = Auth(
        SECRET,
        users=members,
        credentials=SqlCredentials(engine),
        features=[SignUp(roles="reader"), PasswordReset(), AccountPages()],
        mail=Outbox(),
        public_url="http://localhost",
    )
    app = Starlette()
    auth.install(app)

    old = bcrypt.hashpw(PASSWORD.encode(), bcrypt.gensalt(4)).decode()
    new_member = ("bo@example.com", "bo@example.com", old, ["reader"], {})
    await members.create_account(*new_member)
    with pytest.raises(AccountError, match="has an account"):
        await members.create_account(*new_member)
    async with auth, AsyncClient(transport=ASGITransport(app), base_url="http://localhost") as client:
        assert (await client.post("/login", json=FORM | {"username": "bo@example.com"})).status_code == 200
        assert (await members.by_id("1")).password_hash.startswith("$argon2id$")

        await auth.set_password(1, "flags and lanterns")
        await members.set_email("1", "di@example.com")
        form = {"username": "di@example.com", "password": "flags and lanterns"}
        assert (await client.post("/login", json=form)).status_code == 200
    await engine.dispose()

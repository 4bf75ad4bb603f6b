"""Setting up, as a user writes it. Checked by mypy and never run. Each `type: ignore` marks a mistake."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import timedelta
from pathlib import Path
from typing import Any, assert_type
from uuid import uuid4

from redis.asyncio import Redis
from sqlalchemy import select
from sqlalchemy.ext.asyncio import create_async_engine
from sqlalchemy.orm import DeclarativeBase, Mapped, mapped_column
from starlette.requests import HTTPConnection, Request
from starlette.responses import HTMLResponse, Response

import starlette_authz as authz
from starlette_authz import Account, Acl, Auth, Decision, Rbac, Rules, User, Users, allow, deny, only
from starlette_authz.ldap import Ldap
from starlette_authz.sql import Invision, PhpBB, SqlPolicy, SqlStore, SqlUsers

SECRET = os.environ["SECRET_KEY"]
engine = create_async_engine("sqlite+aiosqlite:///app.db")


class Base(DeclarativeBase):
    pass


class Post(Base):
    __tablename__ = "posts"
    id: Mapped[int] = mapped_column(primary_key=True)
    key: Mapped[str]
    author_id: Mapped[int]


@dataclass
class Members:
    """An app's own table, with parameter names of its own."""

    accounts: dict[str, Account]

    async def by_name(self, email: str) -> Account | None:
        return self.accounts.get(email)

    async def by_id(self, member_id: str) -> Account | None:
        return Account(User(int(member_id), "ada", ["editor"], {"team": 3}), disabled=False)

    async def by_link(self, provider: str, subject: str) -> Account | None:
        return None

    async def create_linked(self, provider: str, subject: str, name: str, data: Mapping[str, Any]) -> Account:
        raise authz.AccountError("name_taken", "Choose another name.")


class BlockingMembers:
    def by_name(self, name: str) -> Account | None: ...
    def by_id(self, user_id: str) -> Account | None: ...


def is_author(user: User, post: Post) -> bool:
    return str(post.author_id) == user.id


def refuse(request: HTTPConnection, decision: Decision) -> Response | None:
    return None if request.user is authz.GUEST else Response(status_code=404)


async def refuse_later(request: Request, decision: Decision) -> HTMLResponse:
    return HTMLResponse("No", 403)


async def record(event: authz.Event) -> None:
    print(event.kind, event.user_id, event.details["reason"])


def draw_form(request: Request, form: authz.LoginForm) -> HTMLResponse:
    return HTMLResponse(form.error or "")


links: authz.LinkStore = Members({})
own_rules: list[authz.Rule] = [
    allow("/", "/static/**", methods=["GET"]),
    deny("/**", ips=("10.*", "192.0.2.0/24")),
    only("/admin/**", users="ada", roles={"admin"}, match="all"),
    allow("/people/{name}", when=lambda user, name: user.name == name),
]
rbac = Rbac(
    [
        authz.operation("updatePost", description="Change a post"),
        authz.task("updateOwnPost", ["updatePost"], when="is_author"),
        authz.role("author", "updateOwnPost", when=is_author),
    ],
    conditions={"is_author": is_author, "is_ada": lambda user: user.name == "ada"},
    storage=authz.FilePolicy(Path("policy.jsonl")),
)
acl = Acl(rbac, actions="read, edit", storage=SqlPolicy(engine))

auth = Auth(
    [SECRET, os.environ["OLD_SECRET_KEY"]],
    users=Members({}),
    providers=[
        authz.BearerTokens(lifetime=timedelta(hours=2)),
        authz.BasicAuth(),
        authz.HeaderLogin(),
        authz.Oidc("work", issuer="https://id.example", client_id="shop", client_secret=None),
        authz.BearerJwt(issuer="https://id.example", audience="shop", role_map={"staff": ["editor"]}),
        Ldap("ldaps://directory.example", base_dn="dc=example", role_map={"admins": "admin"}),
        PhpBB(engine),
        Invision("sqlite:///forum.db"),
    ],
    store=authz.RedisStore(Redis(), prefix="shop:"),
    sessions="server",
    rules=Rules(own_rules, default="deny"),
    rbac=rbac,
    acl=acl,
    login_url=None,
    return_param="back",
    timeout=timedelta(minutes=20),
    renew_after=60,
    max_lifetime=None,
    remember_for=86400.0,
    passive=["/poll"],
    max_sessions=3,
    bind_to_address=True,
    cookie=authz.Cookie(name="shop", same_site="strict"),
    trusted_origins="https://shop.example",
    on_denied=refuse,
    on_event=record,
    clock=lambda: 0.0,
    login_page=authz.LoginPage(title="Shop"),
)
Auth(SECRET, users=Users([Account(User(uuid4()), authz.hash_password("x"))]), store=authz.MemoryStore())
Auth(SECRET, users=Users.from_file("users.toml"), rules=Rules.from_file(Path("rules.toml")))
Auth(SECRET, users=SqlUsers(engine), store=SqlStore("sqlite:///app.db"), on_denied=refuse_later)
Auth(SECRET, users=BlockingMembers())
Auth(SECRET, rules=Rules({"/": [allow("**")]}), on_event=print, login_page=draw_form)

Auth(os.environ.get("SECRET_KEY"))  # type: ignore[arg-type]
Auth(SECRET, store="redis://localhost")  # type: ignore[arg-type]
Auth(SECRET, rules=own_rules)  # type: ignore[arg-type]
Auth(SECRET, sessions="redis")  # type: ignore[arg-type]
Auth(SECRET, providers=[authz.BasicAuth])  # type: ignore[list-item]


async def job(users: SqlUsers, posts: list[Post]) -> None:
    async with auth as opened:
        assert_type(opened, Auth)
        user = assert_type(await users.create("ada", "a long password", roles="author"), User)
        await auth.users.disable(user.id)
        await rbac.assign(7, "author")
        await acl.add("post:1", parent="blog", name="First")
        await acl.allow("edit", on="blog", role="author")
        await acl.deny("*", on_class="drafts", user=user.id)
        assert_type(rbac.can(user, "updatePost", post=posts[0]), Decision).enforce()
        assert_type(acl.can(user, "edit", "post:1").reason, str)
        assert_type(acl.filter(user, "read", posts, key=lambda post: post.key), list[Post])
        assert_type(acl.filter(user, "read", ["post:1"]), list[str])
        select(Post).where(acl.where(user, "read", Post.key))
        assert_type(auth.can_visit(user, "/admin", method="POST"), Decision)
        for ticket in assert_type(await auth.list_sessions(user.id), list[authz.Ticket]):
            await auth.end_session(ticket.id)
        rbac.can("ada", "updatePost")  # type: ignore[arg-type]
        auth.logout_everywhere(user.id)  # type: ignore[unused-coroutine]


entrances = [authz.BasicAuth(), authz.BearerTokens()]
with_a_list_in_a_variable = authz.Auth("x" * 32, providers=entrances)

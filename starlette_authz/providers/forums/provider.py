"""Sign-in with the account of a forum, read from the forum's own tables. Nothing is written to them."""

import asyncio
import html
import logging
import os
import re
import time
from abc import abstractmethod
from collections.abc import Mapping
from typing import NamedTuple

from sqlalchemy import ColumnElement, Executable, TableClause, case, column, false, func, or_, select, table
from sqlalchemy.exc import DBAPIError
from sqlalchemy.ext.asyncio import AsyncConnection

from ...accounts.external import ExternalIdentity, ExternalProvider
from ...accounts.names import name_key
from ...accounts.passwords.formats import parse_weak_hashes
from ...accounts.passwords.hashing import PasswordChecker
from ...base.arguments import Names, parse_flag
from ...base.diagnosis import Finding
from ...base.errors import LoginFailed, Unavailable
from ...stores.sql.database import Database, UrlOrEngine
from ...web.plugins import Plugin, Provider
from ..settings import RoleMap, parse_provider_name
from .passwords import invision_matches, phpbb_costly_part, phpbb_input, phpbb_matches

log = logging.getLogger("starlette_authz")

PHPBB_NORMAL_USER = 0
PHPBB_FOUNDER = 3
INVISION_SPAMMER = 1
INVISION_VALIDATING = 1 << 30
# How MySQL and MariaDB, then PostgreSQL, refuse text that a column's character set cannot hold.
MYSQL_FOREIGN_TEXT = (1267, 1270, 1271, 1300, 3854, 3988)
POSTGRESQL_FOREIGN_TEXT = ("22021", "22P05")


class _Member(NamedTuple):
    id: int
    name: str
    password_hash: str
    salt: str
    may_sign_in: bool
    groups: list[str]


class _Forum(Provider):
    def __init__(
        self,
        url_or_engine: UrlOrEngine,
        prefix: str,
        name: str,
        role_map: Mapping[str, Names] | None,
        create_accounts: bool,
    ) -> None:
        kind = type(self).__name__
        self.name = parse_provider_name(name, kind)
        self.create_accounts = parse_flag(create_accounts, f"{kind}(create_accounts=)")
        self._role_map = None if role_map is None else RoleMap(role_map, f"{kind}(role_map=)")
        self._database = Database(url_or_engine, place=kind, component=name, prefix=prefix)
        self._checker = PasswordChecker()
        self._tables_read: list[TableClause] = []

    @abstractmethod
    async def _find(self, connection: AsyncConnection, name: str) -> _Member | None: ...

    @abstractmethod
    def _matches(self, password: str, member: _Member) -> bool: ...

    @property
    def _impl(self) -> Plugin:
        gives_roles = self._role_map is not None
        external = ExternalProvider(self.name, self.create_accounts, gives_roles, self._check_password)
        return Plugin(external=external, close=self._database.aclose, diagnose=self._diagnose)

    async def _diagnose(self) -> list[Finding]:
        # Connecting would create an SQLite file.
        if (file := self._database.file) and not await asyncio.to_thread(os.path.exists, file):
            return [Finding("fault", f"The file {file} does not exist.", "Correct the path.")]
        if problem := await self._problem_with(select(1)):
            return [Finding("fault", problem, "Check the URL, and that the database is running.")]
        findings = []
        for each in self._tables_read:
            if problem := await self._problem_with(select(each).where(false())):
                fix = f"Check prefix=, and that this user may SELECT {', '.join(each.columns.keys())} there."
                findings.append(Finding("fault", f"The table {each.name} cannot be read: {problem}", fix))
        return findings or [Finding("ok", "The forum's tables can be read.")]

    async def _problem_with(self, query: Executable) -> str | None:
        try:
            async with self._database.read(snapshot=False) as connection:
                await connection.execute(query)
        except Unavailable as error:
            return error.problem.removeprefix(f"{type(self).__name__}: ")
        return None

    async def _check_password(self, name: str, password: str) -> ExternalIdentity:
        async with self._database.read(snapshot=False) as connection:
            try:
                member = await self._find(connection, name)
            except (DBAPIError, UnicodeEncodeError) as error:
                if name.isascii() or not _is_about_foreign_text(error):
                    raise
                member = None
        if member is None:
            await self._checker.check(password, None)
            raise LoginFailed("unknown_user")
        if not await self._checker.check(
            password,
            phpbb_costly_part(member.password_hash),
            owner=f"{self.name}:{member.id}",
            refuse=not member.may_sign_in,
            verify=lambda form: self._matches(form, member),
        ):
            raise LoginFailed("wrong_password")
        if not member.may_sign_in:
            raise LoginFailed("disabled")
        roles = self._role_map.roles_of(member.groups) if self._role_map else ()
        return ExternalIdentity(str(member.id), member.name, roles)

    def _table(self, name: str, columns: str) -> TableClause:
        return table(self._database.prefix + name, *map(column, columns.split()))


class PhpBB(_Forum):
    """The members of a phpBB 3 forum. Inactive members, bots and banned members are refused.

    The subject is the member's `user_id`. `role_map` turns group names, such as "ADMINISTRATORS", into
    roles. `weak_hashes="md5"` also accepts a bare MD5, which phpBB's installer may have left.
    """

    def __init__(
        self,
        url_or_engine: UrlOrEngine,
        *,
        prefix: str = "phpbb_",
        name: str = "phpbb",
        role_map: Mapping[str, Names] | None = None,
        create_accounts: bool = False,
        weak_hashes: Names = (),
    ) -> None:
        super().__init__(url_or_engine, prefix, name, role_map, create_accounts)
        self._weak_hashes = parse_weak_hashes(weak_hashes, "PhpBB(weak_hashes=)")
        self._users = self._table("users", "user_id username username_clean user_password user_type")
        self._bans = self._table("banlist", "ban_userid ban_end ban_exclude")
        self._groups = self._table("groups", "group_id group_name")
        self._memberships = self._table("user_group", "group_id user_id user_pending")
        self._tables_read += [self._users, self._bans]
        if role_map is not None:
            self._tables_read += [self._groups, self._memberships]

    def _matches(self, password: str, member: _Member) -> bool:
        return phpbb_matches(password, member.password_hash, self._weak_hashes)

    async def _find(self, connection: AsyncConnection, name: str) -> _Member | None:
        users, bans = self._users.c, self._bans.c
        typed = phpbb_input(name)
        is_banned = select(bans.ban_userid).where(
            bans.ban_userid == users.user_id,
            bans.ban_exclude == 0,
            or_(bans.ban_end == 0, bans.ban_end >= int(time.time())),
        )
        # phpBB also folds look-alike letters into `username_clean`, so some names match only as written.
        is_exact = users.username == typed
        is_clean = users.username_clean == re.sub(" +", " ", name_key(typed))
        query = select(self._users, is_banned.exists().label("is_banned")).where(or_(is_exact, is_clean))
        row = (await connection.execute(query.order_by(is_exact.desc()).limit(1))).first()
        groups = await self._groups_of(connection, row.user_id if row else 0)
        if row is None:
            return None
        may_sign_in = row.user_type in (PHPBB_NORMAL_USER, PHPBB_FOUNDER) and not row.is_banned
        shown = html.unescape(_text(row.username))
        return _Member(row.user_id, shown, _text(row.user_password), "", may_sign_in, groups)

    async def _groups_of(self, connection: AsyncConnection, user_id: int) -> list[str]:
        if self._role_map is None:
            return []
        groups, memberships = self._groups.c, self._memberships.c
        query = select(groups.group_name).where(
            groups.group_id == memberships.group_id,
            memberships.user_id == user_id,
            memberships.user_pending == 0,
        )
        return [html.unescape(_text(group)) for group in await connection.scalars(query)]


class Invision(_Forum):
    """The members of an Invision Community (IPB) 4 or 5 forum, by name or e-mail address.

    Banned members, spammers and those not yet validated are refused. The subject is the `member_id`.
    `role_map` turns group ids, such as "4", into roles.
    """

    def __init__(
        self,
        url_or_engine: UrlOrEngine,
        *,
        prefix: str = "",
        name: str = "invision",
        role_map: Mapping[str, Names] | None = None,
        create_accounts: bool = False,
    ) -> None:
        super().__init__(url_or_engine, prefix, name, role_map, create_accounts)
        for group in role_map or ():
            if not re.fullmatch("[1-9][0-9]*", group):
                log.warning(
                    "Invision(role_map=) holds %r, which matches no group. Use the group's id, as in '4'.",
                    group,
                )
        self._ignores_case: bool | None = None
        self._groups = self._table("core_groups", "g_id g_view_board")
        self._members = self._table(
            "core_members",
            "member_id name email members_pass_hash members_pass_salt "
            "member_group_id mgroup_others temp_ban members_bitoptions",
        )
        self._tables_read += [self._members, self._groups]

    def _matches(self, password: str, member: _Member) -> bool:
        return invision_matches(password, member.password_hash, member.salt)

    async def _find(self, connection: AsyncConnection, name: str) -> _Member | None:
        members, groups = self._members.c, self._groups.c
        if self._ignores_case is None:
            self._ignores_case = await self._collations_ignore_case(connection)
        # The address goes first: anyone may choose another member's address as a display name.
        is_address = self._is_same(members.email, name.strip())
        query = (
            select(self._members, groups.g_view_board)
            .outerjoin(self._groups, groups.g_id == members.member_group_id)
            .where(or_(is_address, self._is_same(members.name, name.strip())))
            .order_by(case((is_address, 0), else_=1), members.member_id)
        )
        row = (await connection.execute(query.limit(1))).first()
        if row is None:
            return None
        banned_until = row.temp_ban or 0
        is_banned = banned_until < 0 or banned_until > time.time() or not row.g_view_board
        is_held = (row.members_bitoptions or 0) & (INVISION_SPAMMER | INVISION_VALIDATING)
        return _Member(
            row.member_id,
            _text(row.name),
            _text(row.members_pass_hash),
            _text(row.members_pass_salt),
            may_sign_in=not is_banned and not is_held,
            groups=[str(row.member_group_id), *map(str.strip, _text(row.mgroup_others).split(","))],
        )

    async def _collations_ignore_case(self, connection: AsyncConnection) -> bool:
        if self._database.dialect not in ("mysql", "mariadb"):
            return False
        columns = (self._members.c.name, self._members.c.email)
        query = select(*(func.collation(func.max(each)) for each in columns)).where(false())
        return all(_text(name).endswith("_ci") for name in (await connection.execute(query)).one())

    def _is_same(self, stored: ColumnElement[str], typed: str) -> ColumnElement[bool]:
        # A function around the column would keep the database from using the forum's index on it.
        return stored == typed if self._ignores_case else func.lower(stored) == func.lower(typed)


def _is_about_foreign_text(error: DBAPIError | UnicodeEncodeError) -> bool:
    if isinstance(error, UnicodeEncodeError):
        return True
    number = next(iter(getattr(error.orig, "args", ())), None)
    return number in MYSQL_FOREIGN_TEXT or getattr(error.orig, "sqlstate", None) in POSTGRESQL_FOREIGN_TEXT


def _text(value: str | bytes | None) -> str:
    # Some MySQL drivers return bytes for a column with a binary collation, as phpBB's are.
    return value.decode("utf-8", "replace") if isinstance(value, bytes) else value or ""

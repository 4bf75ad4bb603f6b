"""Sign-in against OpenLDAP or Active Directory. Needs the `ldap` extra."""

import asyncio
import logging
import re
import time
import uuid
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from ...accounts.external import ExternalIdentity, ExternalProvider
from ...accounts.names import MAX_NAME_LENGTH
from ...base.arguments import Duration, Names, parse_flag, parse_names, parse_seconds
from ...base.diagnosis import Finding
from ...base.errors import ConfigError, LoginFailed, Unavailable
from ...base.frozen import freeze
from ...web.plugins import Plugin, Provider
from ..settings import CaFile, RoleMap, parse_provider_name, parse_text, read_ca_file
from .active_directory import LOGON_NAME, PRIMARY_GROUP_ATTRIBUTES, account_problem, holds_domain
from .connection import SUCCESS, Address, Connection, Result, connect
from .diagnosis import examine
from .search import Search
from .settings import fold_dn, parse_addresses, parse_attribute, parse_dn, parse_filter

T = TypeVar("T")

_log = logging.getLogger("starlette_authz")

_MAX_CONNECTIONS = 8
_INVALID_CREDENTIALS = 49
# constraintViolation, inappropriateAuthentication, insufficientAccessRights and unwillingToPerform:
# directories answer so for an entry that is locked, has no password, or may not sign in.
_MAY_NOT_SIGN_IN = (19, 48, 50, 53)


class Ldap(Provider):
    """Checks a password by searching `base_dn` for the name, then binding as the entry found.

    `url` may list several servers, which are tried in order, each for `timeout`. An `ldap://` connection to
    another machine is upgraded with StartTLS. The certificate is always checked, against `ca_file` if given.
    `role_map` takes group DNs to roles. Groups come from `memberOf`, or from a search with `group_filter`.
    In Active Directory a name may hold its domain, and primary and nested groups count.
    """

    def __init__(
        self,
        url: str | Iterable[str],
        *,
        base_dn: str,
        bind_dn: str | None = None,
        bind_password: str | None = None,
        user_filter: str = "(|(uid={name})(&(objectCategory=person)(sAMAccountName={name})))",
        id_attribute: str | None = None,
        name_attribute: str | None = None,
        data_attributes: Names = (),
        role_map: Mapping[str, Names] | None = None,
        group_filter: str | None = None,
        group_base_dn: str | None = None,
        name: str = "ldap",
        create_accounts: bool = False,
        start_tls: bool | None = None,
        ca_file: CaFile = None,
        timeout: Duration = 5,
    ) -> None:
        self.name = parse_provider_name(name, "Ldap")
        self.create_accounts = parse_flag(create_accounts, "Ldap(create_accounts=)")
        self._addresses = parse_addresses(url, start_tls)
        self._tls = read_ca_file(ca_file, "Ldap(ca_file=)")
        self._timeout = parse_seconds(timeout, "Ldap(timeout=)")
        if bind_dn is not None or bind_password is not None:
            # Active Directory takes user@domain here too, so it need not be a DN.
            parse_text(bind_dn, "Ldap(bind_dn=)")
            parse_text(bind_password, "Ldap(bind_password=)")

        parse_dn(base_dn, "Ldap(base_dn=)")
        parse_filter(user_filter, "Ldap(user_filter=)", "name")
        id_attributes = _given_or(id_attribute, "Ldap(id_attribute=)", ["entryUUID", "objectGUID"])
        self._name_attributes = _given_or(name_attribute, "Ldap(name_attribute=)", [LOGON_NAME, "uid"])
        place = "Ldap(data_attributes=)"
        self._data_attributes = [
            parse_attribute(item, place) for item in parse_names(data_attributes, place, allow_empty=True)
        ]

        if group_filter is not None and role_map is None:
            raise ConfigError("Ldap(group_filter=) has no effect alone. Add role_map={group DN: role}.")
        if group_base_dn is not None and group_filter is None:
            raise ConfigError("Ldap(group_base_dn=) has no effect alone. Add group_filter='(member={dn})'.")
        self._role_map = None if role_map is None else RoleMap(role_map, "Ldap(role_map=)", fold_dn)
        self._groups = list(role_map or ())
        for group in self._groups:
            # A bare name would match a group of that name that anyone made in a corner of the tree.
            parse_dn(group, "Each key of Ldap(role_map=)")
        if group_filter is not None:
            parse_filter(group_filter, "Ldap(group_filter=)", "dn", "name")
        if group_base_dn is not None:
            parse_dn(group_base_dn, "Ldap(group_base_dn=)")

        attributes = [*id_attributes, *self._name_attributes, *self._data_attributes, LOGON_NAME]
        if role_map:
            attributes += (
                PRIMARY_GROUP_ATTRIBUTES if group_filter else [*PRIMARY_GROUP_ATTRIBUTES, "memberOf"]
            )
        self._search = Search(
            provider=self.name,
            bind_dn=bind_dn,
            bind_password=bind_password,
            base_dn=base_dn,
            user_filter=user_filter,
            attributes=list(dict.fromkeys(attributes)),
            id_attributes=id_attributes,
            group_filter=group_filter,
            group_base_dn=group_base_dn or base_dn,
        )

        # Each server has its own threads, so a frozen one starves neither the app nor the next server.
        self._threads = {
            address: ThreadPoolExecutor(_MAX_CONNECTIONS, "authz-ldap") for address in self._addresses
        }

    def __repr__(self) -> str:
        return f"Ldap(name={self.name!r}, base_dn={self._search.base_dn!r})"

    @property
    def _impl(self) -> Plugin:
        gives_roles = self._role_map is not None
        external = ExternalProvider(
            self.name,
            self.create_accounts,
            gives_roles,
            self._check_password,
            self._usual_name,
            assigns_names=True,
        )
        return Plugin(external=external, diagnose=self._diagnose)

    async def _check_password(self, name: str, password: str) -> ExternalIdentity:
        # A bind with an empty password succeeds as anonymous (RFC 4513, section 5.1.2),
        # and a server written in C may end the password at a NUL.
        if not password or re.search("[\0\ud800-\udfff]", password):
            raise LoginFailed("wrong_password")
        name = _parse_name(name)
        return await self._ask_any(lambda connection: self._identify(connection, name, password))

    async def _usual_name(self, name: str) -> str:
        name, domains = _parse_name(name), self._search.domains
        is_another_kind = bool(domains) and not any(domains.copy().values())
        if is_another_kind or not holds_domain(name):
            return name
        return await self._ask_any(lambda connection: self._search.logon_name(connection, name))

    async def _diagnose(self) -> list[Finding]:
        async def diagnose(address: Address) -> list[Finding]:
            try:
                return await self._ask(address, lambda to: list(examine(to, self._search, self._groups)))
            except Unavailable as error:
                fix = "Check that the server is running, and the arguments of Ldap() that reach it."
                return [Finding("fault", error.problem, fix)]

        reports = await asyncio.gather(*map(diagnose, self._addresses))
        return list(dict.fromkeys(finding for report in reports for finding in report))

    async def _ask_any(self, question: Callable[[Connection], T]) -> T:
        problems = []
        for address in self._addresses:
            try:
                return await self._ask(address, question)
            except Unavailable as error:
                problems.append(error.problem)
            _log.warning("The provider %r is unavailable: %s", self.name, problems[-1])
        raise Unavailable("; ".join(problems))

    async def _ask(self, address: Address, question: Callable[[Connection], T]) -> T:
        deadline = time.monotonic() + self._timeout

        def ask() -> T:
            with connect(address, self._tls, deadline) as connection:
                if self._search.bind_dn is not None:
                    self._search.bind(connection)
                return question(connection)

        try:
            async with asyncio.timeout(self._timeout):
                return await asyncio.wrap_future(self._threads[address].submit(ask))
        except TimeoutError:
            raise Unavailable(f"{address} did not answer within {self._timeout:g} s") from None

    def _identify(self, connection: Connection, name: str, password: str) -> ExternalIdentity:
        search = self._search
        entry = search.person(connection, name)
        if entry is None:
            # As many binds as for a known name, so that the time taken tells a stranger little.
            connection.bind(f"cn={uuid.uuid4()},{search.base_dn}", "no such user")
            raise LoginFailed("unknown_user")
        _require_success(connection.bind(entry.dn, password), connection.address)
        subject = search.subject(entry)
        # Never the name as typed: the directory also matches other spellings of it.
        label = next((text for key in self._name_attributes for text in entry.texts(key) if text), subject)
        roles = self._role_map.roles_of(search.groups(connection, entry, label)) if self._role_map else ()
        found = {key: texts for key in self._data_attributes if (texts := entry.texts(key))}
        data = {key: texts[0] if len(texts) == 1 else texts for key, texts in found.items()}
        return ExternalIdentity(subject, label, roles, freeze(data))


def _parse_name(name: str) -> str:
    name = name.strip()
    # Directories skip invisible characters and repeated spaces. Each such spelling of a name
    # would get its own allowance of guesses from the throttle.
    if not 0 < len(name) <= MAX_NAME_LENGTH or not name.isprintable() or "  " in name:
        raise LoginFailed("unknown_user")
    return name


def _given_or(attribute: str | None, place: str, defaults: list[str]) -> list[str]:
    return defaults if attribute is None else [parse_attribute(attribute, place)]


def _require_success(result: Result, address: Address) -> None:
    if result.code == _INVALID_CREDENTIALS:
        raise LoginFailed("disabled" if account_problem(result.message) else "wrong_password")
    if result.code in _MAY_NOT_SIGN_IN:
        raise LoginFailed("disabled")
    if result.code != SUCCESS:
        raise Unavailable(f"{address} answered a user's bind with {result}")

"""Changes to accounts, and all that must follow from each."""

import asyncio
from collections.abc import Awaitable, Callable, Mapping, Sequence
from contextvars import ContextVar
from dataclasses import replace
from typing import Any, TypeVar, cast

from ..base.arguments import Names, parse_names
from ..base.errors import ConfigError, LoginFailed
from ..base.events import AuditTrail
from ..base.user import User
from .account import (
    Account,
    after_change,
    already_linked,
    ask_store,
    call_store,
    email_taken,
    logging_unfinished,
    password_stamp,
    unknown_user,
)
from .adapter import AsyncUsers
from .addresses import normalize_email, parse_email
from .editable import AccountCheck, EditableUsers, Link, LinkCheck, UserCheck, editable_impl
from .names import check_link
from .passwords.formats import find_format
from .passwords.hashing import hash_off_loop
from .passwords.strength import check_new_password
from .passwords.writing import write_hash

T = TypeVar("T")

# Each takes a user's id.
Effect = Callable[[str], Awaitable[None]]
Cleaner = Callable[[str], Awaitable[bool]]

ENDING_LOGINS = ("set_password", "disable", "delete", "unlink")

# What `need_methods` can ask of an app's own store.
SIGNATURES = {
    "by_email": "by_email(address)",
    "create_account": "create_account(name, email, password_hash, roles, data)",
    "set_email": "set_email(user_id, address)",
    "set_password_hash": "set_password_hash(user_id, password_hash)",
}

# The service, operation and user id of the change that a service is making in this task.
_making: ContextVar[tuple[object, str, str] | None] = ContextVar("starlette_authz.making", default=None)


async def _out_of_reach(user_id: str) -> None:
    """The command line has no logins at hand. They learn of a change from the account itself."""


class AccountService:
    """Makes a change, records it, and brings logins and policy into line with it.

    A method raises `Unavailable` if any of that fails, and calling it again finishes the job. A change made
    directly on the store has the same effects. The throttle sees a new password for itself.

    Plug-ins append to `on_reset`, which follows a reset alone, to `on_new_email`, to `on_sign_out`, which
    ends all of an account's logins, and to `cleaners`, which follow a deletion and return whether they found
    anything. `on_address_taken` is given each address that an account gets. `users` is the store, with every
    method async. Accounts may be linked to `providers`, and no password may be the host name `site`.
    """

    def __init__(
        self,
        users: object,
        audit: AuditTrail,
        *,
        end_logins: Effect = _out_of_reach,
        refresh_logins: Effect = _out_of_reach,
        after_new_password: Effect = _out_of_reach,
        cleaners: Sequence[Cleaner] = (),
        providers: Sequence[str] = (),
        site: str | None = None,
    ) -> None:
        self.users = AsyncUsers(users)
        self._users = cast(EditableUsers, self.users)
        self._audit = audit
        self.on_sign_out = [end_logins]
        self._after_new_password = after_new_password
        self._policy_cleaners = cleaners
        self.cleaners: list[Cleaner] = []
        self._providers = providers
        self.site = site
        self.on_reset: list[Effect] = []
        self.on_new_email: list[Effect] = []
        self.on_address_taken: list[Callable[[str], Awaitable[None]]] = []
        self.refresh_logins = refresh_logins
        self.editable = editable_impl(users)
        if self.editable is not None:
            self._observer = self.on_change  # Kept, or the store would drop it at once.
            self.editable.observers.add(self._observer)

    async def on_change(self, operation: str, details: dict[str, Any]) -> None:
        """Hear from the store of a committed change. The store logs what this raises."""
        user_id = details["user_id"]
        self._audit.record("account_changed", user_id, **details, operation=operation)
        if address := details.get("email"):
            for hook in self.on_address_taken:
                await hook(address)
        if _making.get() != (self, operation, user_id):
            with after_change():
                await self._follow(operation, user_id)

    async def logout_everywhere(self, user_id: str) -> None:
        await self.end_logins(user_id)
        self._audit.record("logout_everywhere", user_id)

    async def create(self, name: str, password: str | None, roles: Names) -> User:
        return await self._users.create(name, password, roles)

    def has_method(self, method: str) -> bool:
        """Return whether the store has a method that `SqlUsers` has in some form."""
        return self.editable is not None or callable(getattr(self.users, method, None))

    def need_methods(self, asker: str, *methods: str) -> None:
        if missing := [SIGNATURES[each] for each in methods if not self.has_method(each)]:
            raise ConfigError(
                f"{asker} needs more of the user store. Pass Auth(users=SqlUsers(...)), or give your own "
                f"store {' and '.join(missing)}, as docs/accounts.md shows."
            )

    async def by_email(self, address: str) -> Account | None:
        """Return the account with this address, as typed. Mail its `email`: a table may match loosely."""
        wanted = normalize_email(address)
        account = None if wanted is None else await ask_store(self.users.by_email, wanted)
        if account is not None and account.email is None:
            raise ConfigError("by_email returned an account with no address. Pass Account(..., email=).")
        return account

    async def create_account(
        self, name: str, email: str | None, password_hash: str | None, roles: Names, data: Mapping[str, Any]
    ) -> Account:
        """Add an account whose address is proved, or raise `AccountError`."""
        address = None if email is None else parse_email(email)
        names = parse_names(roles, "roles", allow_empty=True)
        if self.editable is not None:
            return await self.editable.create_account(name, address, password_hash, names, data)
        account = await ask_store(self.users.create_account, name, address, password_hash, names, dict(data))
        if account is None:
            raise ConfigError("create_account returned None. Return the new Account.")
        details = {"name": account.user.name, "roles": list(account.user.roles), "email": address}
        await self.on_change("create", {"user_id": account.user.id, **details})
        return account

    async def set_email(self, user_id: str, email: str, check: AccountCheck | None = None) -> None:
        """Store a proved address, or raise `AccountError`. `check` sees the account, and raises to refuse."""
        address = parse_email(email)
        if self.editable is not None:
            await self._make("set_email", user_id, self.editable.set_email(user_id, address, check))
            return
        account = await self._find(user_id)
        if check is not None:
            check(account)
        # A table without a unique index would not refuse it.
        if (holder := await self.by_email(address)) and holder.user.id != account.user.id:
            raise email_taken()
        await call_store(self.users.set_email, account.user.id, address)
        details = {"user_id": account.user.id, "email": address, "old_email": account.email}
        await self.on_change("set_email", details)

    def has_password(self, account: Account) -> bool:
        """A table may hold a placeholder, such as Django's "!", which no password fits."""
        return find_format(account.password_hash, getattr(self.users, "weak_hashes", ())) is not None

    async def outside_only(self, account: Account) -> list[str]:
        """Return the providers of an account that is linked and has no password of ours, or else []."""
        if self.has_password(account):
            return []
        if not hasattr(self.users, "links"):
            # The store cannot say, so the account may be linked to any.
            return list(self._providers)
        return sorted({provider for provider, _ in await self.links(account.user.id)})

    def need_password_writer(self, asker: str) -> None:
        if not self.has_method("set_password_hash"):
            raise ConfigError(
                f"{asker} needs a user store that can keep a new password. Pass Auth(users=SqlUsers(...)), "
                "or give your own store the method set_password_hash(user_id, password_hash)."
            )

    async def set_password(self, user_id: str, password: str) -> None:
        """Set a password that passes the rule for new ones."""
        self.need_password_writer("auth.set_password()")
        await self._store_hash(user_id, await self.hash_new_password(await self._find(user_id), password))

    async def hash_new_password(self, account: Account, password: str) -> str:
        await check_new_password(password, account.user.name, account.email, self.site)
        return await hash_off_loop(password)

    async def replace_password(self, proven: Account, password_hash: str) -> str:
        """Replace a password that has just been checked, and return the new stamp."""

        def check(account: Account) -> None:
            # Hashing took a while, and whoever knew the old password must not undo a reset.
            if account.disabled or password_stamp(account) != password_stamp(proven):
                raise LoginFailed("disabled" if account.disabled else "wrong_password")

        stored = await self._store_hash(proven.user.id, password_hash, check)
        return password_stamp(replace(proven, password_hash=stored))

    async def reset_password(self, user_id: str, password: str) -> None:
        """Set the password of an account that may have been in the wrong hands, by mail or as an admin.

        Any password is taken. Where people choose their own, call `check_new_password` first.
        """
        if self.editable is None and hasattr(self.users, "set_password_hash"):
            await self._store_hash(user_id, await hash_off_loop(password))
        else:
            await self._make("set_password", user_id, self._users.set_password(user_id, password))
        # Last, when no login is left that could make anew what these take away.
        for hook in self.on_reset:
            await hook(user_id)

    async def reset_own_password(self, mailed: Account, password_hash: str) -> None:
        """As `reset_password`, for the holder of a link. Raises `LoginFailed` if the account has changed."""
        user_id, expected = mailed.user.id, (False, password_stamp(mailed), mailed.email)

        def check(account: Account) -> None:
            if (account.disabled, password_stamp(account), account.email) != expected:
                raise LoginFailed("disabled" if account.disabled else "wrong_password")

        # Before as well: the new password ends the link, so there is no second try after an outage.
        for hook in (*self.on_reset, self.end_logins):
            await hook(user_id)
        with logging_unfinished():
            await self._store_hash(user_id, password_hash, check)
        with logging_unfinished(), after_change():
            for hook in self.on_reset:
                await hook(user_id)

    async def set_roles(self, user_id: str, roles: Names) -> None:
        await self._make("set_roles", user_id, self._users.set_roles(user_id, roles))

    async def change_role(
        self, user_id: str, role: str, *, is_wanted: bool, check: UserCheck | None = None
    ) -> bool:
        assert self.editable is not None
        change = self.editable.change_role(user_id, role, is_wanted=is_wanted, check=check)
        return await self._make("set_roles", user_id, change)

    async def disable(self, user_id: str) -> None:
        if (await self._find(user_id)).disabled:
            await self._follow("disable", user_id)
        else:
            await self._make("disable", user_id, self._users.disable(user_id))

    async def enable(self, user_id: str) -> None:
        if (await self._find(user_id)).disabled:
            await self._users.enable(user_id)

    async def delete(self, user_id: str) -> None:
        # Before as well: if the session store is down, the account must still be there for a second try.
        await self.end_logins(user_id)
        await self._make("delete", user_id, self._users.delete(user_id))

    async def finish_deletion(self, user_id: str) -> bool:
        """Follow a deletion that was cut short, or made out of our sight. Return whether it left anything."""
        if has_left_any := await self.clean_up(user_id):
            await self.on_change("delete", {"user_id": user_id})
        return has_left_any

    async def links(self, user_id: str) -> list[Link]:
        return [(provider, subject) for provider, subject in await call_store(self._users.links, user_id)]

    async def link(self, user_id: str, provider: str, subject: str) -> bool:
        """Return whether the link is new, or raise `AccountError`."""
        if (provider, subject) in await self.links(user_id):
            return False
        if self.editable is None:
            check_link(provider, subject)
            if await ask_store(self.users.by_link, provider, subject):
                raise already_linked(provider, subject)
        await call_store(self._users.link, user_id, provider, subject)
        if self.editable is None:
            await self.on_change("link", {"user_id": user_id, "provider": provider, "subject": subject})
        return True

    async def unlink(self, user_id: str, provider: str, subject: str, *, check: LinkCheck) -> None:
        account = await self._find(user_id)
        check(account, await self.links(user_id))
        await self.end_logins(user_id)  # Before as well, as in `delete`.
        if self.editable is not None:
            await self._make("unlink", user_id, self.editable.unlink_from(user_id, provider, subject, check))
            return
        await call_store(self.users.unlink, provider, subject)
        try:
            # An app's table gives us no transaction, and another request may have removed the other link.
            check(account, [*await self.links(user_id), (provider, subject)])
        except Exception:
            await call_store(self._users.link, user_id, provider, subject)
            raise
        await self.on_change("unlink", {"user_id": user_id, "provider": provider, "subject": subject})

    async def clean_up(self, user_id: str) -> bool:
        """Drop a deleted user's assignments and entries, and return whether there were any."""
        return any([await clean(user_id) for clean in (*self._policy_cleaners, *self.cleaners)])

    async def drop_credentials(self, user_id: str) -> None:
        """For a new account of the app's own table, which may have given it a deleted user's id.

        Assignments and entries stay, since the app may have made them along with the account.
        """
        for drop in (self.end_logins, *self.cleaners):
            # The account exists, so there is no second try: an outage of one step must not stop the rest.
            with logging_unfinished(), after_change():
                await drop(user_id)

    async def end_logins(self, user_id: str) -> None:
        for end in self.on_sign_out:
            await end(user_id)

    async def _find(self, user_id: str) -> Account:
        if (account := await ask_store(self._users.by_id, user_id)) is None:
            raise unknown_user(user_id)
        return account

    async def _store_hash(self, user_id: str, password_hash: str, check: AccountCheck | None = None) -> str:
        """Return the hash as it is stored."""
        if self.editable is not None:
            change = self.editable.set_password_hash(user_id, password_hash, check)
            await self._make("set_password", user_id, change)
            return password_hash
        account = await self._find(user_id)
        if check is not None:
            check(account)
        # Shielded, because a request that ended between a cut hash and its repair would lock the user out.
        stored = await asyncio.shield(write_hash(self.users, account, password_hash))
        # The account's own id, which its logins hold, since a table may find "7" for "07".
        await self.on_change("set_password", {"user_id": account.user.id})
        return stored

    async def _make(self, operation: str, user_id: str, change: Awaitable[T]) -> T:
        """Follow the change here and not in `on_change`, so that the caller hears of a failure."""
        token = _making.set((self, operation, user_id))
        try:
            result = await change
        finally:
            _making.reset(token)
        with after_change():
            await self._follow(operation, user_id)
        return result

    async def _follow(self, operation: str, user_id: str) -> None:
        if operation == "set_password":
            await self._after_new_password(user_id)
        if operation in ENDING_LOGINS:
            await self.end_logins(user_id)
        if operation == "set_email":
            for hook in self.on_new_email:
                await hook(user_id)
        if operation in ("set_roles", "set_email"):  # The name may have followed the address.
            await self.refresh_logins(user_id)
        if operation == "delete":
            # Last, because an entry can be a denial.
            await self.clean_up(user_id)

"""Changes to accounts. Each reaches the account's live logins at once."""

from collections.abc import Iterable

from pydantic import Field

from ...accounts.account import Account
from ...accounts.names import MAX_NAME_LENGTH, MAX_PROVIDER_LENGTH, MAX_SUBJECT_LENGTH, is_plain_text
from .desk import Desk
from .fields import Given, Name, NameList, Password
from .lockout import own_access, spare_own_account, spare_own_roles
from .operation import operation
from .refusal import Refused
from .users import UserRef, UserSummary, summarize


class NewUser(Given):
    name: str = Field(min_length=1, max_length=MAX_NAME_LENGTH)
    password: Password | None = Field(None, description="Without one, the user signs in through a link.")
    roles: NameList = []  # noqa: RUF012 - pydantic copies it


class NewPassword(UserRef):
    password: Password


class AccountRole(UserRef):
    role: Name


class OutsideLink(UserRef):
    provider: str = Field(min_length=1, max_length=MAX_PROVIDER_LENGTH)
    subject: str = Field(min_length=1, max_length=MAX_SUBJECT_LENGTH)


@operation("POST", "users/create", "edit_users")
async def create_user(desk: Desk, given: NewUser) -> UserSummary:
    """Create an account."""
    _require_roles(desk, given.roles, "roles")
    return summarize(desk, Account(await desk.users.create(given.name, given.password, given.roles)))


@operation("POST", "users/set-password", "edit_users")
async def set_password(desk: Desk, given: NewPassword) -> None:
    """Set a new password, and end the account's logins."""
    await desk.find(given.user_id)
    await desk.users.set_password(given.user_id, given.password)
    await _end_logins(desk, given.user_id)


@operation("POST", "users/add-role", "edit_users")
async def add_account_role(desk: Desk, given: AccountRole) -> None:
    """Add a role to the account itself."""
    _require_roles(desk, [given.role], "role")
    await _change_role(desk, given, is_wanted=True)


@operation("POST", "users/remove-role", "edit_users")
async def remove_account_role(desk: Desk, given: AccountRole) -> None:
    """Take a role from the account itself."""
    await _change_role(desk, given, is_wanted=False)


@operation("POST", "users/disable", "edit_users")
async def disable_user(desk: Desk, given: UserRef) -> None:
    """Refuse every way of signing in to an account, and end its logins."""
    spare_own_account(desk, given.user_id)
    if not (await desk.find(given.user_id)).disabled:
        await desk.users.disable(given.user_id)
    await _end_logins(desk, given.user_id)


@operation("POST", "users/enable", "edit_users")
async def enable_user(desk: Desk, given: UserRef) -> None:
    """Let a disabled account sign in again."""
    if (await desk.find(given.user_id)).disabled:
        await desk.users.enable(given.user_id)


@operation("POST", "users/delete", "edit_users")
async def delete_user(desk: Desk, given: UserRef) -> None:
    """Delete an account, and end its logins. Its id is never used again."""
    spare_own_account(desk, given.user_id)
    await desk.find(given.user_id)
    # Before as well: if the session store is down, the account must still be there for a second try.
    await _end_logins(desk, given.user_id)
    await desk.users.delete(given.user_id)
    await _end_logins(desk, given.user_id)


@operation("POST", "users/link", "edit_users")
async def link_identity(desk: Desk, given: OutsideLink) -> None:
    """Let an identity at an outside provider sign in as this account."""
    if not is_plain_text(given.provider, MAX_PROVIDER_LENGTH):
        raise Refused(422, "A provider's name holds no control character.", "provider")
    if (given.provider, given.subject) not in await desk.users.links(given.user_id):
        await desk.users.link(given.user_id, given.provider, given.subject)


@operation("POST", "users/unlink", "edit_users")
async def unlink_identity(desk: Desk, given: OutsideLink) -> None:
    """Remove a link to an outside identity, and end the account's logins."""
    account, links = await desk.find(given.user_id), await desk.users.links(given.user_id)
    if (given.provider, given.subject) not in links:
        raise Refused(404, "The account has no such link.", "subject")
    if given.user_id == desk.visit.user.id and len(links) == 1 and not account.password_hash:
        raise own_access("subject")
    await desk.users.unlink(given.provider, given.subject)
    await _end_logins(desk, given.user_id)


def _require_roles(desk: Desk, names: Iterable[str], field: str) -> None:
    """A name that the graph does not know is fine: rules and guards can still ask for it."""
    if desk.has("rbac"):
        graph = desk.rbac._lookup.graph()
        for name in names:
            if name in graph.items and not graph.is_role(name):
                raise Refused(422, f"{name!r} is not a role. Assign it in the role graph instead.", field)


async def _change_role(desk: Desk, given: AccountRole, *, is_wanted: bool) -> None:
    # The store replaces the whole list, so two changes at once would lose one.
    async with desk.setup.turns.take(given.user_id, at_once=1):
        roles = (await desk.find(given.user_id)).user.roles
        if (given.role in roles) != is_wanted:
            changed = [*roles, given.role] if is_wanted else [role for role in roles if role != given.role]
            spare_own_roles(desk, given.user_id, changed)
            await desk.users.set_roles(given.user_id, changed)
    # Even with nothing to change: this may be a second try, after the session store failed.
    await desk.auth.refresh_user(given.user_id)


async def _end_logins(desk: Desk, user_id: str) -> None:
    """`logout_everywhere` without its event, since the change that calls for it has one.

    A mere refresh would let an idle login outlast a disabling that is later undone.
    """
    desk.gate.authenticator.forget(user_id)
    await desk.gate.logins.vault.end_all(user_id)

"""Keeps administrators from shutting themselves out, also by two changes that arrive together.

Access rests on the account and on the role graph, and no transaction spans both. A change is therefore
checked inside the transaction of its own store. One to the administrator's own roles, or to a link, is
checked against the other store again afterwards, and undone if another worker has taken the other way in.
"""

from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from contextlib import AbstractAsyncContextManager, asynccontextmanager

from ...base.user import User
from ...policy.roles.effective import EffectiveRoles
from .context import AdminContext
from .refusal import Refused

Change = Callable[[], Awaitable[object]]


def own_access(field: str) -> Refused:
    return Refused(409, "That would end your own access to these pages. Ask another administrator.", field)


def spare_own_account(context: AdminContext, user_id: str) -> None:
    if user_id == context.state.user.id:
        raise own_access("user_id")


def spare_own_roles(context: AdminContext, changed: User) -> None:
    if changed.id == context.state.user.id and not _gets_in(context, _signed_in(context, changed)):
        raise own_access("role")


@asynccontextmanager
async def changing_roles_of(context: AdminContext, user_id: str, field: str) -> AsyncIterator[list[Change]]:
    """Surround a change to the roles of a user. Once it is made, append what would undo it."""
    undoing: list[Change] = []
    async with _turn(context):
        spans_stores = user_id == context.state.user.id and context.has("rbac") and context.has("edit_users")
        had_access = spans_stores and await _stored_roles_admit(context)
        yield undoing
        # Of two changes that cross, at least the later one sees both.
        if had_access and undoing and not await _stored_roles_admit(context):
            for undo in undoing:
                await undo()
            raise own_access(field)


async def change_graph(context: AdminContext, field: str, change: Change, undo: Change | None = None) -> None:
    """Change items or their links. A deleted item takes too much with it to have an `undo`."""
    async with changing_roles_of(context, context.state.user.id, field) as undoing:
        await _commit(context, field, change)
        undoing += [undo] if undo else []


async def change_assignment(
    context: AdminContext, user_id: str, name: str, field: str, change: Change
) -> None:
    rbac = context.rbac
    async with changing_roles_of(context, user_id, field) as undoing:
        before = rbac.assignments(user_id)
        await _commit(context, field, change)
        undoing.append(
            lambda: rbac.assign(user_id, name, before[name]) if name in before else rbac.revoke(user_id, name)
        )


def _turn(context: AdminContext) -> AbstractAsyncContextManager[None]:
    return context.setup.turns.take(context.state.user.id, at_once=1)


async def _commit(context: AdminContext, field: str, change: Change) -> None:
    """Even an addition is checked, as it can bring a condition."""
    user, needs = await _administrator(context), list(_roles_that_matter(context))
    if not _gets_in(context, user):
        # The app gave this login roles that the account lacks.
        user = context.state.user

    def check(effective: EffectiveRoles) -> None:
        if any(effective.holds_any(user, roles) != must_hold for roles, must_hold in needs):
            raise own_access(field)

    async with context.rbac.batch():
        await change()
        await context.rbac._impl.require_of(user, check)


async def _stored_roles_admit(context: AdminContext) -> bool:
    await context.rbac._impl.replica.catch_up()
    return _gets_in(context, await _administrator(context))


async def _administrator(context: AdminContext) -> User:
    """Return the caller with the account's roles as they are, which the login may not know yet."""
    account = await context.users.by_id(context.state.user.id) if context.has("edit_users") else None
    return context.state.user if account is None else _signed_in(context, account.user)


def _signed_in(context: AdminContext, user: User) -> User:
    return user if context.state.login is None else context.state.login.with_user(user).user


def _gets_in(context: AdminContext, user: User) -> bool:
    return context.runtime.roles.holds_any(user, context.setup.roles) and bool(context.state.decide_url(user))


def _roles_that_matter(context: AdminContext) -> Iterator[tuple[frozenset[str], bool]]:
    """Yield the roles that let this request in, with True, and those that would keep it out, with False."""
    yield context.setup.roles, True
    state, rules = context.state, context.runtime.rules
    if rules is None:
        return
    decision = rules.decide(state.user, state.method, state.path, state.address, state.connection, mfa=True)
    for entry in rules.matching(state.method, state.path):
        is_deciding = entry.decision is decision
        if (roles := entry.subject.roles) and (is_deciding or not entry.allows):
            is_held = context.runtime.roles.holds_any(state.user, roles)
            if is_held == entry.allows and entry.fits_address(state.address):
                yield roles, is_held
        if is_deciding:
            return

"""Keeps administrators from shutting themselves out."""

from collections.abc import Awaitable, Callable, Sequence

from ...base.user import User
from .desk import Desk
from .refusal import Refused


def own_access(field: str) -> Refused:
    return Refused(409, "That would end your own access to these pages. Ask another administrator.", field)


def spare_own_account(desk: Desk, user_id: str) -> None:
    if user_id == desk.visit.user.id:
        raise own_access("user_id")


def spare_own_roles(desk: Desk, user_id: str, account_roles: Sequence[str]) -> None:
    visit, gate = desk.visit, desk.gate
    if user_id != visit.user.id:
        return
    from_provider = visit.login.provider_roles if visit.login else ()
    after = User(user_id, visit.user.name, [*account_roles, *from_provider], visit.user.data)
    if not gate.roles.holds_any(after, desk.setup.roles) or not gate.decide_url(
        visit.site, after, visit.method, visit.path, visit.address, visit.connection
    ):
        raise own_access("role")


async def change_roles(desk: Desk, field: str, change: Callable[[], Awaitable[None]]) -> None:
    """Make a change to the role graph. Even an addition is tried first, as it can bring a condition."""
    if not await desk.rbac._would_hold(desk.visit.user, desk.setup.roles, change):
        raise own_access(field)
    await change()

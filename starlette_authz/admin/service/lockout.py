"""Keeps administrators from shutting themselves out."""

from collections.abc import Awaitable, Callable, Iterator, Sequence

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
    for roles, must_hold in _roles_that_matter(desk):
        if await desk.rbac._would_hold(desk.visit.user, roles, change) != must_hold:
            raise own_access(field)
    await change()


def _roles_that_matter(desk: Desk) -> Iterator[tuple[frozenset[str], bool]]:
    """Yield the roles that let this request in, with True, and those that would keep it out, with False."""
    visit, rules = desk.visit, desk.gate.rules
    yield desk.setup.roles, True
    if rules is None:
        return
    decision = rules.decide(visit.user, visit.method, visit.path, visit.address, visit.connection)
    for entry in rules._on(visit.method, visit.path):
        is_deciding = entry.decision is decision
        if (roles := entry.subject.roles) and (is_deciding or not entry.allows):
            is_held = desk.gate.roles.holds_any(visit.user, roles)
            if is_held == entry.allows and entry.fits_address(visit.address):
                yield roles, is_held
        if is_deciding:
            return

"""Hierarchical roles."""

import logging
import secrets
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any, Protocol, Self
from weakref import WeakSet

from ...base.arguments import Names
from ...base.decision import Decision
from ...base.errors import AuthzError, ConfigError, PolicyError
from ...base.file_version import take_version
from ...base.files import FilePath, read_toml
from ...base.user import User, UserId
from ..conditions import Condition, ConditionFunction
from ..journal.policy import Policy, PolicyImpl
from ..journal.replica import Change
from ..journal.storage import PolicyStorage
from ..journal.tables import Step
from ..journal.text import parse_key, parse_name
from . import reasons
from .declaration import VERSION, Declaration, parse_roles, require_item
from .effective import EffectiveRoles, Trial
from .graph import Graph
from .items import Item, When, make_item, operation, role, task
from .lookup import GraphLookup, decide
from .plans import Planner
from .tables import UNASSIGNED, Definition, RoleTables, StoredWhen

__all__ = ["Item", "Rbac", "operation", "role", "task"]

log = logging.getLogger("starlette_authz")


class Dependant(Protocol):
    """An `Acl`: it has entries for roles, to be dropped when the role is."""

    def has_entries_for(self, name: str) -> bool: ...

    def note_removed_role(self, name: str, stamp: str) -> None: ...

    async def forget_removed_roles(self) -> None: ...


class RbacImpl(PolicyImpl[RoleTables]):
    """What the rest of the package may ask of an `Rbac`."""

    def __init__(
        self,
        class_name: str,
        items: Iterable[Item],
        conditions: Mapping[str, ConditionFunction] | None,
        default_roles: Names,
        storage: PolicyStorage | None,
    ) -> None:
        super().__init__(class_name, "rbac", "the role policy", RoleTables, storage)
        self.declared = Declaration(items, conditions, default_roles)
        self.lookup = GraphLookup(self.declared, self.replica)
        self.dependants: WeakSet[Dependant] = WeakSet()

    def roles_of(self, user: User) -> list[str]:
        """The roles held through the ticket, assignments and the graph, without tasks and operations."""
        effective = self.lookup.effective_roles(user)
        return sorted(filter(effective.graph.is_role, effective.all_held(Trial({"user": user}))))

    def problems(self) -> list[str]:
        """Describe what is stored but no longer fits the code."""
        with self.replica.lock:
            return self.lookup.graph().problems(self.replica.tables)

    async def require_of(self, user: User, check: Callable[[EffectiveRoles], None]) -> None:
        """In a batch, show `check` the user's roles at this point of the commit. It raises to stop it."""

        def plan(tables: RoleTables) -> list[Step]:
            graph = Graph(self.declared, tables, check_fit=True)
            check(EffectiveRoles(graph, user.roles, tables.assignments.get(user.id, UNASSIGNED)))
            return []

        await self.change("require", {}, plan)

    async def forget_user(self, user_id: str) -> bool:
        """Drop a deleted user's assignments, and return whether there were any. No observer is told."""

        def plan(tables: RoleTables) -> list[Step]:
            return [("revoke", user_id, name) for name, _ in tables.assignments.get(user_id, UNASSIGNED)]

        return bool(await self.replica.commit([Change("forget_user", {}, plan)]))

    def parse_when(self, when: When, place: str) -> StoredWhen:
        stored = self.declared.parse_when(when, place)
        if isinstance(stored, Condition) and self.poller is not None:
            raise PolicyError(f"{place}: a function cannot be stored. Name it in Rbac(conditions=).")
        return stored

    async def plan(
        self, operation: str, details: dict[str, Any], plan: Callable[[Planner], list[Step]]
    ) -> None:
        await self.change(operation, details, lambda tables: plan(Planner(self.declared, tables)))

    async def commit(self, changes: list[Change]) -> None:
        await super().commit(changes)
        for dependant in list(self.dependants):
            try:
                await dependant.forget_removed_roles()
            except AuthzError as error:
                log.warning("The entries of a removed role no longer apply, but are still stored: %s", error)


class Rbac(Policy):
    """Operations, tasks and roles in a graph without cycles, and who holds them.

    What is declared here is fixed. Changes at run time go to `storage`, or stay in this process if there
    is none. A change that does not fit raises `PolicyError` and changes nothing. With a storage, every
    method raises `Unavailable` while the policy is not loaded or is out of touch with it.
    """

    _impl: RbacImpl

    def __init__(
        self,
        items: Iterable[Item] = (),
        conditions: Mapping[str, ConditionFunction] | None = None,
        default_roles: Names = (),
        storage: PolicyStorage | None = None,
    ) -> None:
        self._impl = RbacImpl(type(self).__name__, items, conditions, default_roles, storage)

    @classmethod
    def from_file(
        cls,
        path: FilePath,
        conditions: Mapping[str, ConditionFunction] | None = None,
        storage: PolicyStorage | None = None,
    ) -> Self:
        """Declare the items and default roles of a TOML file."""
        document = read_toml(path)
        take_version(document, VERSION, path)
        try:
            items, default_roles = parse_roles(document)
            return cls(items, conditions, default_roles, storage)
        except ConfigError as error:
            raise type(error)(f"{path}: {error}") from None

    def can(self, user: User, name: str, /, **parameters: Any) -> Decision:
        """Decide whether the user holds the item. Conditions receive `user` and the parameters they name."""
        effective = self._impl.lookup.effective_roles(user)
        # A role that only the ticket knows passes a rule that names it, but it is not an item.
        if name in effective.certain and name in effective.graph.items:
            return Decision(True, partial(reasons.held, effective, name))
        if name not in effective.doubtful or name not in effective.graph.items:
            return Decision(False, partial(reasons.not_held, effective, name))
        parameters["user"] = user
        return decide(effective, name, parameters)

    def items(self) -> list[Item]:
        """Every item as it is now, in order of name."""
        graph = self._impl.lookup.graph()
        return [graph.describe(name) for name in sorted(graph.items)]

    def held_by(self, user: User, /, **parameters: Any) -> set[str]:
        """The names of all items for which `can(user, name, **parameters)` allows."""
        effective = self._impl.lookup.effective_roles(user)
        return effective.graph.items.keys() & effective.all_held(Trial({**parameters, "user": user}))

    def assignments(self, user_id: UserId) -> dict[str, When]:
        """The items assigned to a user, each with its condition or None."""
        self._impl.replica.require_current()
        assigned = dict(self._impl.replica.tables.assignments.get(str(user_id), UNASSIGNED))
        return {
            name: when.function if isinstance(when, Condition) else when
            for name, when in sorted(assigned.items())
        }

    def holders(self, name: str, *, inherited: bool = True) -> list[str]:
        """The sorted ids of the users who are assigned the item or, with `inherited`, one that leads to it.

        Conditions are not evaluated. Roles that come with a login, and default roles, are not assignments.
        """
        with self._impl.replica.lock:
            graph = self._impl.lookup.graph()
            if name not in graph.items:
                raise PolicyError(f"There is no operation, task or role {name!r}.")
            names = graph.leading_to(name) if inherited else {name}
            return sorted(self._impl.replica.tables.holders(names))

    async def add(self, item: Item) -> None:
        """Add an item. Its children must exist."""
        require_item(item)
        item = make_item(item.kind, item.name, item.children, item.description, item.when)
        when = self._impl.parse_when(item.when, f"{item.kind} {item.name!r}")
        # A role that lives in memory is made again at each start, and must then find its stored entries.
        stamp = "" if self._impl.poller is None else secrets.token_hex(8)
        definition = Definition(item.kind, item.description, when, stamp)
        details = {"name": item.name, "kind": item.kind, "children": list(item.children), "when": _name(when)}
        await self._impl.plan(
            "add", details, lambda planner: planner.add(item.name, definition, item.children)
        )

    async def remove(self, name: str) -> None:
        """Remove an item with its links, its assignments and its entries in object permissions."""
        name = parse_name(name, "The item's name")
        stamp = ""

        def has_entries() -> bool:
            return any(dependant.has_entries_for(name) for dependant in list(self._impl.dependants))

        def plan(tables: RoleTables) -> list[Step]:
            nonlocal stamp
            stamp = tables.items[name].stamp if name in tables.items else ""
            return Planner(self._impl.declared, tables).remove(name, has_entries)

        def tell_dependants() -> None:
            for dependant in list(self._impl.dependants):
                dependant.note_removed_role(name, stamp)

        await self._impl.submit(
            [Change("remove", {"name": name}, plan, slow=True, on_commit=tell_dependants)]
        )

    async def add_child(self, parent: str, child: str) -> None:
        """Let whoever holds `parent` hold `child`."""
        link = _parse_link(parent, child)
        await self._impl.plan("add_child", link, lambda planner: planner.add_child(**link))

    async def remove_child(self, parent: str, child: str) -> None:
        """Undo `add_child`."""
        link = _parse_link(parent, child)
        await self._impl.plan("remove_child", link, lambda planner: planner.remove_child(**link))

    async def assign(self, user_id: UserId, name: str, when: When = None) -> None:
        """Give a user an item, in place of any earlier assignment of it."""
        pair = _parse_assignment(user_id, name)
        condition = self._impl.parse_when(when, f"The assignment of {name!r}")
        details = {**pair, "when": _name(condition)}
        await self._impl.plan("assign", details, lambda planner: planner.assign(**pair, when=condition))

    async def revoke(self, user_id: UserId, name: str) -> None:
        """Undo `assign`. A role that comes with the login is the account's, and is changed there."""
        pair = _parse_assignment(user_id, name)
        await self._impl.plan("revoke", pair, lambda planner: planner.revoke(**pair))


def _name(when: StoredWhen) -> str | None:
    return when.name if isinstance(when, Condition) else when


def _parse_link(parent: str, child: str) -> dict[str, str]:
    return {"parent": parse_name(parent, "The parent's name"), "child": parse_name(child, "The child's name")}


def _parse_assignment(user_id: UserId, name: str) -> dict[str, str]:
    return {"user_id": parse_key(user_id, "The user's id"), "name": parse_name(name, "The item's name")}

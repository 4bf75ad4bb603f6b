"""The role graph: its items, their links, and who is assigned them."""

from collections.abc import Awaitable, Callable
from functools import partial
from typing import Literal

from pydantic import BaseModel, Field

from ...policy.roles.graph import Graph
from ...policy.roles.items import make_item
from .accounts import require_still_there
from .context import AdminContext
from .fields import Given, Key, Name, NameList, Paged, Sliced, Text
from .holders import require_not_held, require_on_no_account
from .lockout import change_assignment, change_graph
from .operation import operation
from .refusal import Refused
from .users import AnyUserRef, condition_name


class ItemSearch(Paged):
    search: Text = Field("", description="Part of a name.")


class ItemRef(Given):
    name: Name


class ItemQuery(ItemRef, Sliced):
    """`offset` and `limit` page the holders."""


class NewItem(ItemRef):
    kind: Literal["role", "task", "operation"] = "role"
    description: Text = ""
    children: NameList = []  # noqa: RUF012 - pydantic copies it
    when: Name | None = Field(None, description="The name of a condition that the app's code defines.")


class ItemLink(Given):
    parent: Name
    child: Name


class NewAssignment(ItemRef, AnyUserRef):
    when: Name | None = Field(None, description="The name of a condition that the app's code defines.")


class AssignmentRef(ItemRef):
    user_id: Key


class Relative(BaseModel):
    name: str
    kind: Literal["role", "task", "operation"]
    fixed: bool = Field(description="Whether code declares this link, so that it cannot be removed here.")


class ItemSummary(BaseModel):
    name: str
    kind: Literal["role", "task", "operation"]
    description: str
    when: str | None
    fixed: bool = Field(description="Whether code declares the item, so that it cannot be removed here.")
    default: bool = Field(description="Whether everyone starts from it, guests too.")
    children: list[Relative]


class ItemList(BaseModel):
    items: list[ItemSummary]
    conditions: list[str] = Field(description="The names that `when` can have.")
    next: str | None


class Holder(BaseModel):
    id: str
    name: str
    when: str | None


class ItemDetail(ItemSummary):
    parents: list[Relative]
    holders: list[Holder] = Field(
        description="Who is assigned it directly. Accounts' own roles are not here."
    )
    total_holders: int


@operation("GET", "roles", "rbac")
async def list_items(context: AdminContext, given: ItemSearch) -> ItemList:
    """List roles, tasks and operations by name."""
    graph, wanted = context.rbac._impl.lookup.graph(), given.search.casefold()
    names = sorted(name for name in graph.items if wanted in name.casefold() and name > (given.after or ""))
    page, following = given.cut(names)
    return ItemList(
        items=[summarize(graph, name) for name in page],
        conditions=sorted(graph.declared.conditions),
        next=following,
    )


@operation("GET", "roles/get", "rbac", conflict="name")
async def get_item(context: AdminContext, given: ItemQuery) -> ItemDetail:
    """Show an item, what holds it, and who is assigned it."""
    graph, name = _require(context, name=given.name), given.name
    # In stored order: `Rbac.holders` sorts, for which it visits every assignment on every page.
    with context.rbac._impl.replica.lock:
        tables = context.rbac._impl.replica.tables
        count = tables.holder_counts.get(name, 0)
        holders = (
            user for user, assigned in tables.assignments.items() for held, _ in assigned if held == name
        )
        page = given.take(holders, count)
    parents = sorted(parent for parent in graph.items if name in graph.children.get(parent, ()))
    return ItemDetail(
        **dict(summarize(graph, name)),
        parents=[_relative(graph, parent, parent, name) for parent in parents],
        holders=[await _holder(context, user_id, name) for user_id in page],
        total_holders=count,
    )


@operation("POST", "roles/create", "rbac", conflict="children")
async def create_item(context: AdminContext, given: NewItem) -> ItemSummary:
    """Add a role, task or operation."""
    if given.name in _require(context).items:
        raise Refused(409, f"There is an item {given.name!r} already.", "name")
    _require_condition(context, given.when)
    item = make_item(given.kind, given.name, given.children, given.description, given.when)
    await change_graph(context, "name", lambda: context.rbac.add(item))
    return summarize(_require(context, name=given.name), given.name)


@operation("POST", "roles/delete", "rbac", conflict="name")
async def delete_item(context: AdminContext, given: ItemRef) -> None:
    """Remove an item with its links, its assignments and its entries on objects.

    It is refused while an account has the item among its own roles.
    """
    if not _require(context, name=given.name).describe(given.name).fixed:
        await require_on_no_account(context, given.name)
    await change_graph(context, "name", lambda: context.rbac.remove(given.name))


@operation("POST", "roles/add-child", "rbac", conflict="child")
async def add_child(context: AdminContext, given: ItemLink) -> None:
    """Let whoever holds `parent` hold `child`."""
    graph = _require(context, parent=given.parent, child=given.child)
    await _change_link(context, graph, given, context.rbac.add_child)


@operation("POST", "roles/remove-child", "rbac", conflict="child")
async def remove_child(context: AdminContext, given: ItemLink) -> None:
    """Remove the link from `parent` to `child`."""
    graph = _require(context, parent=given.parent, child=given.child)
    is_linked = given.child in graph.children.get(given.parent, ())
    if not is_linked and given.parent != given.child and given.parent in graph.leading_to(given.child):
        raise Refused(
            409, f"{given.parent!r} holds {given.child!r} through another item. Change that.", "child"
        )
    await _change_link(context, graph, given, context.rbac.remove_child)


@operation("POST", "roles/assign", "rbac", conflict="name")
async def assign(context: AdminContext, given: NewAssignment) -> None:
    """Assign an item to a user, in place of any earlier assignment of it."""
    given.one_of("user_id", "user_name")
    _require(context, name=given.name)
    _require_condition(context, given.when)
    user = (await context.find(given.user_id, given.user_name)).user
    change = partial(context.rbac.assign, user.id, given.name, given.when)
    await change_assignment(context, user.id, given.name, "when", change)
    await require_still_there(context, user.id)


@operation("POST", "roles/revoke", "rbac", conflict="name")
async def revoke(context: AdminContext, given: AssignmentRef) -> None:
    """Undo an assignment, even one whose account or item is gone."""
    if given.name not in context.rbac.assignments(given.user_id):
        _require(context, name=given.name)
        await require_not_held(context, (await context.find(given.user_id)).user, given.name, "name")
        return
    change = partial(context.rbac.revoke, given.user_id, given.name)
    await change_assignment(context, given.user_id, given.name, "name", change)


async def _change_link(
    context: AdminContext, graph: Graph, link: ItemLink, change: Callable[[str, str], Awaitable[object]]
) -> None:
    was_linked = link.child in graph.children.get(link.parent, ())
    undo = context.rbac.add_child if was_linked else context.rbac.remove_child
    ends = (link.parent, link.child)
    await change_graph(context, "child", partial(change, *ends), partial(undo, *ends))


def summarize(graph: Graph, name: str) -> ItemSummary:
    item = graph.describe(name)
    return ItemSummary(
        name=name,
        kind=item.kind,
        description=item.description,
        when=condition_name(item.when),
        fixed=item.fixed,
        default=name in graph.declared.default_roles,
        children=[_relative(graph, child, name, child) for child in item.children],
    )


def _relative(graph: Graph, name: str, parent: str, child: str) -> Relative:
    is_fixed = child in graph.declared.children.get(parent, ())
    return Relative(name=name, kind=graph.items[name].kind, fixed=is_fixed)


async def _holder(context: AdminContext, user_id: str, name: str) -> Holder:
    when = condition_name(context.rbac.assignments(user_id).get(name))
    return Holder(id=user_id, name=(await context.user_of(user_id)).name, when=when)


def _require(context: AdminContext, **names: str) -> Graph:
    """Return the graph, which has these items. The keywords are the fields that named them."""
    graph = context.rbac._impl.lookup.graph()
    for field, name in names.items():
        if name not in graph.items:
            raise Refused(404, f"There is no role, task or operation {name!r}.", field)
    return graph


def _require_condition(context: AdminContext, when: str | None) -> None:
    if when is not None and when not in context.rbac._impl.declared.conditions:
        raise Refused(404, f"The app defines no condition {when!r}.", "when")

"""The items, links and assignments that were made at run time."""

from collections.abc import Iterator, MutableMapping
from typing import NamedTuple, Self

from ..conditions import Condition
from ..journal.tables import Step, Tables, drop_nested, put_nested
from .items import Kind

# A condition's name. The condition itself is possible only where nothing is written out.
StoredWhen = str | Condition | None
Assigned = frozenset[tuple[str, StoredWhen]]
Links = MutableMapping[str, dict[str, None]]

UNASSIGNED: Assigned = frozenset()


class Definition(NamedTuple):
    """An item without its links. `stamp` tells a stored item from an earlier one of the same name."""

    kind: Kind
    description: str
    when: StoredWhen
    stamp: str


class RoleTables(Tables):
    STEPS = frozenset({"define", "erase", "link", "unlink", "assign", "revoke"})
    SLOW_STEPS = frozenset({"erase"})

    def __init__(self) -> None:
        self.items: MutableMapping[str, Definition] = {}
        self.children: Links = {}
        self.parents: Links = {}
        self.assignments: MutableMapping[str, Assigned] = {}
        self.holder_counts: MutableMapping[str, int] = {}
        # Replaced whenever items or links change, so that what was worked out from them can be dropped.
        self.edition: object = object()

    def absorb(self, draft: Self) -> None:
        # First of all: a reader that takes no lock sees from this that it must wait for the rest.
        if draft.touched() & {"items", "children"}:
            self.edition = object()
        super().absorb(draft)

    def mentions(self, name: str) -> bool:
        return any(name in table for table in (self.items, self.children, self.parents, self.holder_counts))

    def holders(self, names: set[str]) -> set[str]:
        if not any(name in self.holder_counts for name in names):
            return set()
        return {user for user, assigned in self.assignments.items() for held, _ in assigned if held in names}

    def define(self, name: str, kind: Kind, description: str, when: StoredWhen, stamp: str) -> None:
        self.items[name] = Definition(kind, description, when, stamp)

    def erase(self, name: str) -> None:
        self.items.pop(name, None)
        for child in list(self.children.get(name, ())):
            self.unlink(name, child)
        for parent in list(self.parents.get(name, ())):
            self.unlink(parent, name)
        for user_id in self.holders({name}):
            self.revoke(user_id, name)

    def link(self, parent: str, child: str) -> None:
        put_nested(self.children, parent, child, None)
        put_nested(self.parents, child, parent, None)

    def unlink(self, parent: str, child: str) -> None:
        drop_nested(self.children, parent, child)
        drop_nested(self.parents, child, parent)

    def assign(self, user_id: str, name: str, when: StoredWhen) -> None:
        self.revoke(user_id, name)
        self.assignments[user_id] = self.assignments.get(user_id, UNASSIGNED) | {(name, when)}
        self.holder_counts[name] = self.holder_counts.get(name, 0) + 1

    def revoke(self, user_id: str, name: str) -> None:
        assigned = self.assignments.get(user_id, UNASSIGNED)
        kept = frozenset(pair for pair in assigned if pair[0] != name)
        if len(kept) == len(assigned):
            return
        self.assignments[user_id] = kept
        self.holder_counts[name] -= 1
        if not kept:
            del self.assignments[user_id]
        if not self.holder_counts[name]:
            del self.holder_counts[name]

    def dump(self) -> Iterator[Step]:
        for name, definition in self.items.items():
            yield ("define", name, *definition)
        for parent, children in self.children.items():
            yield from (("link", parent, child) for child in children)
        for user_id, assigned in self.assignments.items():
            yield from (("assign", user_id, name, when) for name, when in assigned)

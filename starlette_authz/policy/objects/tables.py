"""The object tree, its classes and their entries."""

import sys
from collections.abc import Iterator, MutableMapping
from typing import Literal, NamedTuple

from ...base.errors import PolicyError
from ..journal.tables import Step, Tables, drop_nested, put_nested

# The parent of the roots. No object has this key.
TOP = ""
ALL_ACTIONS = "*"

Scope = Literal["object", "class"]
SubjectKind = Literal["user", "role"]


class Grant(NamedTuple):
    """`stamp` says which role of its name an entry was made for. It is empty for users and declared roles."""

    allow: bool
    stamp: str


Cell = tuple[str, SubjectKind, str]  # action, kind of subject, subject
Cells = dict[Cell, Grant]


class ObjectTables(Tables):
    """The tree is flat dicts of strings: they are small, and the garbage collector never looks into them.

    Siblings form a ring, so that a change costs the same however many of them there are.
    """

    STEPS = frozenset(
        {"add", "move", "rename", "remove", "add_class", "join", "leave", "remove_class"}
        | {"set_entry", "clear_entry", "forget_role"}
    )
    SLOW_STEPS = frozenset({"remove", "remove_class", "forget_role"})

    def __init__(self) -> None:
        self.parents: MutableMapping[str, str] = {}
        self.first_child: MutableMapping[str, str] = {}
        self.following: MutableMapping[str, str] = {}
        self.preceding: MutableMapping[str, str] = {}
        self.names: MutableMapping[str, str] = {}
        self.types: MutableMapping[str, str] = {}
        self.class_sizes: MutableMapping[str, int] = {}
        self.classes_of: MutableMapping[str, tuple[str, ...]] = {}
        self.object_entries: MutableMapping[str, Cells] = {}
        self.class_entries: MutableMapping[str, Cells] = {}

    def require(self, key: str) -> None:
        if key not in self.parents:
            raise PolicyError(f"There is no object {key!r}.")

    def require_class(self, name: str) -> None:
        if name not in self.class_sizes:
            raise PolicyError(f"There is no class {name!r}. add_to_class() makes one.")

    def entries(self, scope: Scope, target: str) -> MutableMapping[str, Cells]:
        """The table that holds the entries of a target, which must exist."""
        if scope == "class":
            self.require_class(target)
            return self.class_entries
        self.require(target)
        return self.object_entries

    def children(self, parent: str, after: str | None = None) -> Iterator[str]:
        first = self.first_child.get(parent)
        if first is None:
            return
        if after is None:
            yield first
        key = self.following[after or first]
        while key != first:
            yield key
            key = self.following[key]

    def lineage(self, key: str) -> Iterator[str]:
        """The object, then its ancestors from the nearest."""
        while key != TOP:
            yield key
            key = self.parents[key]

    def descendants(self, key: str) -> Iterator[str]:
        """Everything below an object, in order, each parent before its children."""
        branches = [self.children(key)]
        while branches:
            for child in branches[-1]:
                yield child
                if child in self.first_child:
                    branches.append(self.children(child))
                    break
            else:
                branches.pop()

    def members(self, class_name: str) -> Iterator[str]:
        return (key for key, classes in self.classes_of.items() if class_name in classes)

    def add(self, key: str, parent: str, name: str | None, type_name: str | None, after: str | None) -> None:
        if key in self.parents:
            raise PolicyError(f"There is an object {key!r} already.")
        self._attach(key, parent, after)
        if name is not None:
            self.names[key] = name
        if type_name is not None:
            self.types[key] = sys.intern(type_name)

    def move(self, key: str, parent: str, after: str | None) -> None:
        self.require(key)
        if parent != TOP:
            self.require(parent)
        if key in self.lineage(parent):
            raise PolicyError(f"{key!r} cannot move under {parent!r}, which is itself or lies below it.")
        if after == key:
            raise PolicyError(f"{key!r} cannot be placed after itself.")
        self._detach(key)
        self._attach(key, parent, after)

    def rename(self, key: str, name: str) -> None:
        self.require(key)
        self.names[key] = name

    def remove(self, key: str) -> None:
        self.require(key)
        doomed = [key, *self.descendants(key)]
        self._detach(key)
        for gone in doomed:
            for class_name in self.classes_of.get(gone, ()):
                self.class_sizes[class_name] -= 1
        tree = (self.parents, self.first_child, self.following, self.preceding)
        for table in (*tree, self.names, self.types, self.classes_of, self.object_entries):
            for gone in doomed:
                if gone in table:
                    del table[gone]

    def add_class(self, class_name: str) -> None:
        self.class_sizes.setdefault(class_name, 0)

    def join(self, class_name: str, key: str) -> None:
        self.require(key)
        self.class_sizes[class_name] = self.class_sizes.get(class_name, 0) + 1
        self.classes_of[key] = (*self.classes_of.get(key, ()), sys.intern(class_name))

    def leave(self, class_name: str, key: str) -> None:
        self.class_sizes[class_name] -= 1
        self.classes_of[key] = tuple(name for name in self.classes_of[key] if name != class_name)
        if not self.classes_of[key]:
            del self.classes_of[key]

    def remove_class(self, class_name: str) -> None:
        self.require_class(class_name)
        for key in list(self.members(class_name)):
            self.leave(class_name, key)
        del self.class_sizes[class_name]
        self.class_entries.pop(class_name, None)

    def set_entry(
        self, scope: Scope, target: str, action: str, kind: SubjectKind, subject: str, allow: bool, stamp: str
    ) -> None:
        cell: Cell = (sys.intern(action), "user" if kind == "user" else "role", sys.intern(subject))
        put_nested(self.entries(scope, target), target, cell, Grant(allow, sys.intern(stamp)))

    def clear_entry(self, scope: Scope, target: str, action: str, kind: SubjectKind, subject: str) -> None:
        drop_nested(self.entries(scope, target), target, (action, kind, subject))

    def forget_role(self, role: str, stamp: str) -> None:
        for table, target, cell in list(self.entries_of_role(role, stamp)):
            drop_nested(table, target, cell)

    def entries_of_role(
        self, role: str, stamp: str
    ) -> Iterator[tuple[MutableMapping[str, Cells], str, Cell]]:
        for table in (self.object_entries, self.class_entries):
            for target, cells in table.items():
                for cell, grant in cells.items():
                    if cell[2] == role and cell[1] == "role" and grant.stamp == stamp:
                        yield table, target, cell

    def dump(self) -> Iterator[Step]:
        for key in self.descendants(TOP):
            yield ("add", key, self.parents[key], self.names.get(key), self.types.get(key), None)
        yield from (("add_class", name) for name in self.class_sizes)
        for key, classes in self.classes_of.items():
            yield from (("join", name, key) for name in classes)
        for scope, table in (("object", self.object_entries), ("class", self.class_entries)):
            for target, cells in table.items():
                yield from (("set_entry", scope, target, *cell, *grant) for cell, grant in cells.items())

    def _attach(self, key: str, parent: str, after: str | None) -> None:
        """Place an object after a sibling: last if `after` is None, and first if it is the parent."""
        if parent != TOP:
            self.require(parent)
        first = self.first_child.get(parent)
        if after is not None and after != parent and self.parents.get(after) != parent:
            place = "a root" if parent == TOP else f"a child of {parent!r}"
            raise PolicyError(f"after={after!r} must be {place}.")
        if first is None:
            self.parents[key] = parent
            self.first_child[parent] = self.following[key] = self.preceding[key] = key
            return
        behind = first if after is None or after == parent else self.following[after]
        ahead = self.preceding[behind]
        # The strings that are in the tables already, so that a million objects share them.
        self.parents[key] = self.parents[first]
        self.preceding[key], self.following[key] = ahead, behind
        self.following[ahead] = self.preceding[behind] = key
        if after == parent:
            self.first_child[parent] = key

    def _detach(self, key: str) -> None:
        parent, ahead, behind = self.parents[key], self.preceding[key], self.following[key]
        self.following[ahead], self.preceding[behind] = behind, ahead
        if behind == key:
            del self.first_child[parent]
        elif self.first_child[parent] == key:
            self.first_child[parent] = behind

"""What an `Rbac` declares, in its constructor or in a TOML file, checked."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from difflib import get_close_matches
from graphlib import CycleError, TopologicalSorter
from itertools import chain
from typing import Any, get_args

from ...base.arguments import Names, parse_names
from ...base.errors import ConfigError
from ..conditions import Condition, ConditionFunction
from ..journal.text import DeclarationError
from .items import Item, Kind, When, make_item, require_may_hold
from .tables import Definition, Links, RoleTables, StoredWhen

VERSION = 1
KINDS: tuple[Kind, ...] = get_args(Kind)


class Unsure(Condition):
    """Stands where something stored no longer fits the code. It counts for denying, never for allowing."""

    def __init__(self, name: str) -> None:
        super().__init__(lambda: None, name, name)

    def evaluate(self, arguments: Mapping[str, Any]) -> None:
        return None


class Declaration:
    def __init__(
        self, items: Iterable[Item], conditions: Mapping[str, ConditionFunction] | None, default_roles: Names
    ) -> None:
        if not isinstance(conditions, Mapping | None):
            raise ConfigError("Rbac(conditions=) must map names to functions.")
        self.conditions = {
            name: Condition(function, f"Rbac(conditions=)[{name!r}]", name)
            for name, function in (conditions or {}).items()
        }
        self.items: dict[str, Definition] = {}
        self.children: Links = {}
        self.parents: Links = {}
        if isinstance(items, str) or not isinstance(items, Iterable):
            raise ConfigError("Rbac() takes a list of items. For a file, use Rbac.from_file(path).")
        for item in items:
            self._declare(item)
        self._check_links()
        self.default_roles = parse_names(default_roles, "Rbac(default_roles=)", allow_empty=True)
        for name in self.default_roles:
            if name not in self.items or self.items[name].kind != "role":
                raise DeclarationError(f"default_roles names {name!r}. Declare it as a role, or take it out.")

    def parse_when(self, when: When, place: str) -> StoredWhen:
        """Return a condition's name, or the checked condition if it has none."""
        if when is None:
            return None
        if isinstance(when, str):
            if when not in self.conditions:
                raise DeclarationError(
                    f"{place}: there is no condition {when!r}.{_suggest(when, self.conditions)} "
                    "Give its function in Rbac(conditions=)."
                )
            return when
        try:
            names = (name for name, condition in self.conditions.items() if condition.function == when)
            return next(names, None) or Condition(when, place)
        except ConfigError as error:
            raise DeclarationError(str(error)) from None

    def condition(self, when: StoredWhen) -> Condition | None:
        if isinstance(when, str):
            return self.conditions.get(when) or Unsure(when)
        return when

    def leads_to(self, top: str, bottom: str, stored: RoleTables) -> bool:
        """Whether a path of declared and stored links leads down from `top` to `bottom`.

        The search goes from both ends in turn and stops with the shorter, so that building a long chain
        link by link is not quadratic in either direction.
        """
        down = walk(top, lambda name: chain(self.children.get(name, ()), stored.children.get(name, ())))
        up = walk(bottom, lambda name: chain(self.parents.get(name, ()), stored.parents.get(name, ())))
        return any(below == bottom or above == top for below, above in zip(down, up, strict=False))

    def _declare(self, item: Item) -> None:
        require_item(item)
        if item.name in self.items:
            raise DeclarationError(
                f"{item.name!r} is declared twice. Items of all kinds share one set of names."
            )
        when = self.parse_when(item.when, f"{item.kind} {item.name!r}")
        self.items[item.name] = Definition(item.kind, item.description, when, "")
        self.children[item.name] = dict.fromkeys(item.children)

    def _check_links(self) -> None:
        for parent, children in self.children.items():
            kind = self.items[parent].kind
            for child in children:
                if child not in self.items:
                    raise DeclarationError(
                        f"The {kind} {parent!r} holds {child!r}, which is not declared."
                        + (_suggest(child, self.items) or " Declare it, or take it out.")
                    )
                require_may_hold(parent, kind, child, self.items[child].kind)
                self.parents.setdefault(child, {})[parent] = None
        if cycle := find_cycle(self.children):
            raise DeclarationError(f"The items form a cycle: {show_path(cycle)}. Take one link out.")


def require_item(item: object) -> None:
    if not isinstance(item, Item):
        raise DeclarationError(f"{item!r} is not an item. Make one with operation(), task() or role().")


def _suggest(name: str, known: Iterable[str]) -> str:
    close = get_close_matches(name[:100], list(known), n=1)
    return f" Did you mean {close[0]!r}?" if close else ""


def show_path(names: list[str]) -> str:
    shown = [repr(name) for name in names]
    if len(shown) > 20:
        shown[10:-9] = [f"({len(shown) - 19} more)"]
    return " > ".join(shown)


def find_cycle(children: Mapping[str, Iterable[str]]) -> list[str]:
    try:
        TopologicalSorter(children).prepare()
    except CycleError as error:
        return list(reversed(error.args[1]))
    return []


def walk(start: str, neighbours: Callable[[str], Iterable[str]]) -> Iterator[str]:
    yield start
    seen, waiting = {start}, [start]
    while waiting:
        for name in neighbours(waiting.pop()):
            if name not in seen:
                seen.add(name)
                waiting.append(name)
                yield name


def parse_roles(document: dict[str, Any]) -> tuple[list[Item], tuple[str, ...]]:
    """Return a file's items and default roles."""
    _refuse_unknown_keys(document, ("version", "default_roles", *KINDS), "the top level")
    items = []
    for kind in KINDS:
        tables = document.get(kind, [])
        if not isinstance(tables, list) or not all(isinstance(table, dict) for table in tables):
            raise ConfigError(f'write each {kind} as a [[{kind}]] table with name = "...".')
        items += [_parse_item(kind, table, f"[[{kind}]] number {n}") for n, table in enumerate(tables, 1)]
    return items, parse_names(document.get("default_roles", ()), "default_roles", allow_empty=True)


def _parse_item(kind: Kind, table: dict[str, Any], place: str) -> Item:
    _refuse_unknown_keys(table, ("name", "children", "description", "when"), place)
    if "name" not in table:
        raise ConfigError(f'{place} has no name. Add name = "...".')
    try:
        return make_item(
            kind, table["name"], table.get("children", ()), table.get("description", ""), table.get("when")
        )
    except ConfigError as error:
        raise ConfigError(f"{place}: {error}") from None


def _refuse_unknown_keys(table: dict[str, Any], known: tuple[str, ...], place: str) -> None:
    # A misspelt `when` that was passed over would turn a conditional item into an unconditional one.
    for key in table:
        if key not in known:
            raise ConfigError(
                f"{place} has the unknown key {key!r}.{_suggest(key, known)} Its keys are {', '.join(known)}."
            )

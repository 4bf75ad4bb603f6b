"""Lays out a part of the role graph in columns, each item to the left of those that it holds."""

from collections.abc import Iterable
from graphlib import TopologicalSorter
from itertools import islice, pairwise
from statistics import fmean
from typing import NamedTuple

from ...policy.roles.declaration import walk
from ...policy.roles.graph import Graph
from ..service.items import ItemSummary, summarize

MAX_BOXES = 40
WIDTH, HEIGHT = 140, 44
COLUMN, ROW, LANE, MARGIN = 190, 56, 14, 4

# An item, or the lane that a link takes through a column that it only crosses.
Slot = str | tuple[str, int]


class Box(NamedTuple):
    item: ItemSummary
    x: float
    y: float


class Arrow(NamedTuple):
    path: str
    fixed: bool


class Drawing(NamedTuple):
    boxes: list[Box]
    arrows: list[Arrow]
    width: float
    height: float
    is_whole: bool
    box_width: int = WIDTH
    box_height: int = HEIGHT


def draw_overview(graph: Graph) -> Drawing:
    """Draw the whole graph if it is small, and otherwise roles alone."""
    is_small = len(graph.items) <= MAX_BOXES
    names = sorted(name for name in graph.items if is_small or graph.is_role(name))
    return _draw(graph, names[:MAX_BOXES], is_whole=is_small)


def draw_around(graph: Graph, name: str) -> Drawing:
    """Draw what leads to an item and what it leads to, as far as there is room."""
    parents: dict[str, list[str]] = {}
    for parent, children in graph.children.items():
        for child in children:
            parents.setdefault(child, []).append(parent)
    half = MAX_BOXES // 2
    above = list(islice(walk(name, lambda item: parents.get(item, ())), half + 1))
    below = list(islice(walk(name, lambda item: graph.children.get(item, ())), half + 1))
    names = sorted({*above[:half], *below[:half]} & graph.items.keys())
    return _draw(graph, names, is_whole=max(len(above), len(below)) <= half)


def _draw(graph: Graph, names: list[str], *, is_whole: bool) -> Drawing:
    items = {name: summarize(graph, name) for name in names}
    links = [(name, child) for name in names for child in items[name].children if child.name in items]
    column = _columns(names, [(parent, child.name) for parent, child in links])
    columns: list[list[Slot]] = [[] for _ in range(max(column.values(), default=-1) + 1)]
    for name in names:
        columns[column[name]].append(name)
    routes: list[list[Slot]] = []
    for parent, child in links:
        # Links to one child share their lanes.
        lanes = [(child.name, number) for number in range(column[parent] + 1, column[child.name])]
        for lane in lanes:
            if lane not in columns[lane[1]]:
                columns[lane[1]].append(lane)
        routes.append([parent, *lanes, child.name])
    middle, height = _arrange(columns, [step for route in routes for step in pairwise(route)])
    return Drawing(
        [Box(items[name], MARGIN + column[name] * COLUMN, middle[name] - HEIGHT / 2) for name in names],
        [
            Arrow(_curve(column[parent], [middle[slot] for slot in route]), child.fixed)
            for (parent, child), route in zip(links, routes, strict=True)
        ],
        (len(columns) - 1) * COLUMN + WIDTH + 2 * MARGIN,
        height,
        is_whole,
    )


def _columns(names: list[str], links: list[tuple[str, str]]) -> dict[str, int]:
    parents = {name: [parent for parent, child in links if child == name] for name in names}
    column: dict[str, int] = {}
    for name in TopologicalSorter(parents).static_order():
        column[name] = max((column[parent] + 1 for parent in parents[name]), default=0)
    for name in names:
        if not parents[name]:
            column[name] = min((column[child] - 1 for parent, child in links if parent == name), default=0)
    return column


def _arrange(columns: list[list[Slot]], steps: list[tuple[Slot, Slot]]) -> tuple[dict[Slot, float], float]:
    """Sweep to and fro, sorting each column by where its neighbours are, so that few links cross."""
    height = max((sum(map(_room, slots)) for slots in columns), default=0)
    middle: dict[Slot, float] = {}

    def stack(slots: Iterable[Slot], top: float) -> None:
        for slot in slots:
            middle[slot] = top + _room(slot) / 2
            top += _room(slot)

    before: dict[Slot, list[Slot]] = {}
    behind: dict[Slot, list[Slot]] = {}
    for left, right in steps:
        before.setdefault(right, []).append(left)
        behind.setdefault(left, []).append(right)
    for slots in columns:
        stack(slots, 0)
    for neighbours, order in [(before, columns), (behind, columns[::-1]), (before, columns)]:
        for slots in order:
            pull = {slot: fmean(middle[near] for near in neighbours.get(slot, [slot])) for slot in slots}
            slots.sort(key=pull.__getitem__)
            stack(slots, (height - sum(map(_room, slots))) / 2)
    return middle, height


def _room(slot: Slot) -> int:
    return ROW if isinstance(slot, str) else LANE


def _curve(first_column: int, heights: list[float]) -> str:
    x, gap = MARGIN + first_column * COLUMN + WIDTH, COLUMN - WIDTH
    bends = [
        f"c{gap / 2:g} 0 {gap / 2 - 6:g} {to - at:g} {gap - 6} {to - at:g}h6" for at, to in pairwise(heights)
    ]
    return f"M{x} {heights[0]:g}" + f"h{WIDTH}".join(bends)

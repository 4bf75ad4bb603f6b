"""Describes the public API as text. `python -m tests.support.api_outline` writes the sample again."""

import ast
import dataclasses
import importlib
import inspect
import textwrap
import typing
from pathlib import Path

PACKAGE = "starlette_authz"
MODULES = [PACKAGE, *(f"{PACKAGE}.{name}" for name in ("fastapi", "sql", "ldap", "admin", "testing"))]
SAMPLE = Path(__file__).parents[1] / "samples/public_api.txt"
PROTOCOL_METHODS = {"__call__", "__bool__", "__len__", "__iter__", "__contains__", "__aenter__", "__aexit__"}
WIDTH = 110
INDENT = "    "


def is_ours(thing):
    return getattr(thing, "__module__", "").partition(".")[0] == PACKAGE


def definition(thing):
    # From the source, because how an annotation prints varies with the version of Python and of each library.
    return ast.parse(textwrap.dedent(inspect.getsource(thing))).body[0]


def parameters_of(arguments):
    def spell(argument, default=None, stars=""):
        return stars + ast.unparse(argument) + (f" = {ast.unparse(default)}" if default else "")

    positional = arguments.posonlyargs + arguments.args
    defaults = [None] * (len(positional) - len(arguments.defaults)) + arguments.defaults
    found = list(map(spell, positional, defaults))
    if arguments.posonlyargs:
        found.insert(len(arguments.posonlyargs), "/")
    if arguments.vararg or arguments.kwonlyargs:
        found.append(spell(arguments.vararg, stars="*") if arguments.vararg else "*")
    found += map(spell, arguments.kwonlyargs, arguments.kw_defaults)
    return found + ([spell(arguments.kwarg, stars="**")] if arguments.kwarg else [])


def function_lines(node):
    yield from (f"@{ast.unparse(each)}" for each in node.decorator_list)
    start = f"{'async ' * isinstance(node, ast.AsyncFunctionDef)}def {node.name}("
    end = f") -> {ast.unparse(node.returns)}" if node.returns else ")"
    parameters = parameters_of(node.args)
    line = start + ", ".join(parameters) + end
    yield from [line] if len(line) <= WIDTH else [start, *(f"{INDENT}{each}," for each in parameters), end]


def members_of(node):
    """Yield the name and the lines of each thing that a class body defines, or assigns on `self`."""
    for member in node.body:
        if isinstance(member, ast.FunctionDef | ast.AsyncFunctionDef):
            yield member.name, list(function_lines(member))
        elif isinstance(member, ast.AnnAssign):
            yield member.target.id, [ast.unparse(member)]
        elif isinstance(member, ast.Assign) and isinstance(member.targets[0], ast.Name):
            yield member.targets[0].id, [ast.unparse(member)]
    for part in ast.walk(node):
        is_assigned = isinstance(part, ast.Attribute) and isinstance(part.ctx, ast.Store)
        if is_assigned and ast.unparse(part.value) == "self":
            yield part.attr, [f"self.{part.attr}"]


def class_lines(kind, public):
    bases = [
        base.__name__
        for base in kind.__mro__[1:-1]
        if base in public or (not is_ours(base) and base.__name__ not in ("BaseException", "Generic", "ABC"))
    ]
    node = definition(kind)
    yield from (f"@{ast.unparse(each)}" for each in node.decorator_list)
    yield f"class {kind.__name__}" + (f"({', '.join(bases)})" if bases else "")
    members = {}
    for owner in filter(is_ours, kind.__mro__):
        for name, lines in members_of(definition(owner)):
            members.setdefault(name, lines)
    names = [name for name in members if name[0] != "_" or name in PROTOCOL_METHODS | {"__init__"}]
    # The order of fields is the order of a constructor's arguments. Any other order is free to change.
    fields = [each.name for each in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    fields += [*getattr(kind, "_fields", ()), "__init__"]
    for name in sorted(names, key=lambda name: (fields.index(name) if name in fields else len(fields), name)):
        yield from (INDENT + line for line in members[name])


def describe(name, thing, public=()):
    if inspect.isclass(thing):
        return list(class_lines(thing, public))
    if inspect.isfunction(thing):
        return list(function_lines(definition(thing)))
    if hasattr(thing, "__metadata__"):
        kinds = typing.get_args(thing.__origin__) or [thing.__origin__]
        return [
            f"{name} = Annotated[{' | '.join(kind.__name__ for kind in kinds)}, ...]".replace(
                "NoneType", "None"
            )
        ]
    return [f"{name}: {type(thing).__name__}"]


def outline():
    modules = [importlib.import_module(name) for name in MODULES]
    public = [getattr(module, name) for module in modules for name in module.__all__]
    blocks = []
    for module in modules:
        blocks.append(f"# {module.__name__}")
        blocks += [
            "\n".join(describe(name, getattr(module, name), public)) for name in sorted(module.__all__)
        ]
    return "\n\n".join(blocks) + "\n"


if __name__ == "__main__":
    SAMPLE.write_text(outline())

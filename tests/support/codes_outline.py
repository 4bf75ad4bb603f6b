"""The error codes and event kinds in the source. `python -m tests.support.codes_outline` writes them."""

import ast
from functools import cache
from typing import get_args

from starlette_authz.accounts import account
from tests.support.imports import PACKAGE, ROOT

SAMPLE = ROOT / "tests/samples/public_codes.txt"
CODE_VARIABLES = {"code", "_CODES", "STANDARD_ERRORS"}
# Expressions that only pass on a name from elsewhere.
PASSED_ON = {"code", "error.reason", "kind"}


def nodes():
    for path in sorted((ROOT / PACKAGE).rglob("*.py")):
        yield from ast.walk(ast.parse(path.read_text()))


def literals(node):
    """Return the strings that an expression can stand for, or that a table holds as values."""
    match node:
        case ast.Constant(str(text)):
            return {text} - {""}
        case ast.IfExp(_, one, other):
            return literals(one) | literals(other)
        case ast.BoolOp(_, parts) | ast.Dict(_, parts) | ast.Tuple(parts):
            return set().union(*map(literals, parts))
        case ast.Call(ast.Attribute(_, "get"), [_, default]):
            return literals(default)
    return set()


def argument(call, position):
    found = literals(call.args[position])
    assert found or ast.unparse(call.args[position]) in PASSED_ON, f"Spell out the name: {ast.unparse(call)}"
    return found


def codes_in(node):
    match node:
        case ast.Call(ast.Name("Refusal")):
            yield from argument(node, 1)
        case ast.Call(ast.Name("bad_field"), [_, _, _]) | ast.Call(
            ast.Attribute(_, "show_error"), [_, _, _, _]
        ):
            yield from literals(node.args[2])
        case ast.keyword("code", value):
            yield from literals(value)
        case ast.Assign([ast.Name(name)], value) if name in CODE_VARIABLES:
            yield from literals(value)
        case ast.Dict(keys, values):
            for key, value in zip(keys, values, strict=True):
                if literals(key) == {"error"}:
                    yield from literals(value)
        case ast.FunctionDef("bad_field", arguments):
            yield from literals(arguments.defaults[-1])
        case ast.ClassDef(_, [ast.Name("Refusal")]):
            for call in ast.walk(node):
                if isinstance(call, ast.Call) and ast.unparse(call.func) == "super().__init__":
                    yield from argument(call, 1)


def kinds_in(node):
    match node:
        case ast.Call(ast.Attribute(_, "record") | ast.Name("record"), [_, *_]):
            yield from argument(node, 0)
        case ast.Call(ast.Name("recorder")):
            yield from argument(node, 1)
        case ast.For(ast.Tuple([_, ast.Name("kind")]), pairs) if "recorder(" in ast.unparse(node):
            yield from literals(pairs)


@cache
def names():
    everything = list(nodes())
    return {
        # Routes answer with the reason of an `AccountError`.
        "error codes": {code for node in everything for code in codes_in(node)}
        | {*get_args(account.Refusal)},
        "event kinds": {kind for node in everything for kind in kinds_in(node)},
    }


def outline():
    return "\n".join("\n".join([f"# {title}", *sorted(each), ""]) for title, each in names().items())


if __name__ == "__main__":
    SAMPLE.write_text(outline())

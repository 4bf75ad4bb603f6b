"""What the package's source imports, read without running it."""

import ast
import importlib.util
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).parents[2]
PACKAGE = "starlette_authz"


class Import(NamedTuple):
    """`file` is relative to the package. `name` is dotted and absolute: a module, or a name in one."""

    file: str
    line: int
    name: str
    is_relative: bool

    @property
    def library(self):
        return self.name.partition(".")[0]

    def __str__(self):
        return f"{self.file}:{self.line} imports {self.name}"


def imports_in(file, source):
    """Yield every import, those inside functions and under `TYPE_CHECKING` too."""
    package = ".".join([PACKAGE, *file.split("/")[:-1]])
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (Import(file, node.lineno, alias.name, False) for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            for alias in node.names:
                yield Import(file, node.lineno, f"{module}.{alias.name}", node.level > 0)


def source_files():
    return sorted(path.relative_to(ROOT / PACKAGE).as_posix() for path in (ROOT / PACKAGE).rglob("*.py"))


def package_imports():
    return [
        each for file in source_files() for each in imports_in(file, (ROOT / PACKAGE / file).read_bytes())
    ]

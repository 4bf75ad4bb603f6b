"""What a user gets from `pip install`: the files, the command, the dependencies and the types."""

import os
import re
import subprocess
import sys
import tarfile
import tomllib
import zipfile
from importlib.metadata import Distribution, packages_distributions
from importlib.util import find_spec

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from tests.support.imports import PACKAGE, ROOT, package_imports

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
EXTRAS = PROJECT["optional-dependencies"]
DECLARED = [Requirement(line) for lines in (PROJECT["dependencies"], *EXTRAS.values()) for line in lines]

WITHOUT = """
import sys

class Uninstalled:
    def find_spec(name, *_):
        if name in {missing!r}:
            raise ModuleNotFoundError(f"No module named {{name!r}}", name=name)

sys.meta_path.insert(0, Uninstalled)
"""


def python(*arguments, **options):
    return subprocess.run([sys.executable, *arguments], capture_output=True, text=True, **options)


@pytest.fixture(scope="module")
def dist(tmp_path_factory):
    """The sdist, and the wheel that is built from it."""
    folder = tmp_path_factory.mktemp("dist")
    offline = ["--no-isolation"] if find_spec("hatchling") else []
    built = python("-m", "build", *offline, "--outdir", folder, ROOT)
    assert built.returncode == 0, built.stdout + built.stderr
    return folder


@pytest.fixture(scope="module")
def site(dist):
    """A folder with the wheel unpacked in it."""
    with zipfile.ZipFile(next(dist.glob("*.whl"))) as wheel:
        wheel.extractall(dist / "site")
    return dist / "site"


@pytest.fixture
def run_installed(site, tmp_path):
    """Runs a program on the wheel's files, as though the `missing` modules were not installed."""

    def run(program, missing=()):
        program = WITHOUT.format(missing=set(missing)) + program
        return python("-c", program, cwd=tmp_path, env=os.environ | {"PYTHONPATH": str(site)})

    return run


def package_files(parent):
    paths = [path for path in (parent / PACKAGE).rglob("*") if "__pycache__" not in path.parts]
    return {path.relative_to(parent).as_posix() for path in paths if path.is_file() and path.name[0] != "."}


def test_wheel_holds_the_whole_package_and_nothing_else(site):
    assert package_files(site) == package_files(ROOT)
    data = ["py.typed", "web/page.css", "admin/static/admin.css", "admin/templates/layout.html"]
    assert {f"{PACKAGE}/{name}" for name in data} <= package_files(site)
    assert {path.name for path in site.iterdir()} == {PACKAGE, f"{PACKAGE}-{PROJECT['version']}.dist-info"}


def test_sdist_holds_the_package_and_what_its_tests_need(dist):
    with tarfile.open(next(dist.glob("*.tar.gz"))) as sdist:
        names = {name.partition("/")[2] for name in sdist.getnames()}
    assert package_files(ROOT) | {"README.md", "scripts/test", "tests/conftest.py", "docs/rules.md"} <= names
    assert [name for name in names if name.startswith((".venv", ".demo", ".node", ".valkey"))] == []


def test_command_runs_from_the_wheel_with_no_extras(site, run_installed):
    (command,) = Distribution.at(next(site.glob("*.dist-info"))).entry_points
    assert (command.group, command.name) == ("console_scripts", "starlette-authz")
    program = f"""
import {command.module} as command
print(command.__file__)
sys.argv[1:] = ["new-secret"]
sys.exit(command.{command.attr}())
"""
    ran = run_installed(program, missing=["sqlalchemy", "ldap3", "jinja2", "pydantic", "fastapi"])
    assert ran.returncode == 0, ran.stderr
    file, secret = ran.stdout.splitlines()
    assert file.startswith(str(site))
    assert len(secret) >= 32


@pytest.mark.parametrize(
    ("missing", "program", "extra"),
    [
        ("sqlalchemy", "import starlette_authz.sql", "sql"),
        ("sqlalchemy", "from starlette_authz import *; Acl(Rbac()).where(GUEST, 'read', None)", "sql"),
        ("greenlet", "from starlette_authz.sql import SqlStore; SqlStore('sqlite:///app.db')", "sql"),
        ("aiosqlite", "from starlette_authz.sql import SqlStore; SqlStore('sqlite:///app.db')", "sql"),
        ("asyncpg", "from starlette_authz.sql import SqlUsers; SqlUsers('postgresql://127.0.0.1/a')", "sql"),
        ("ldap3", "from starlette_authz.ldap import Ldap; Ldap('ldap://127.0.0.1', base_dn='o=a')", "ldap"),
        ("jinja2", "import starlette_authz.admin", "admin"),
        ("pydantic", "import starlette_authz.admin", "admin"),
    ],
)
def test_missing_extra_gives_the_install_command(run_installed, missing, program, extra):
    message = run_installed(program, [missing]).stderr.splitlines()[-1]
    assert re.fullmatch(rf"ImportError: .* pip install \".*\[{extra}\]\".*", message)
    assert extra in EXTRAS


def test_missing_driver_that_no_extra_has_is_named(run_installed):
    ran = run_installed("from starlette_authz.sql import *; PhpBB('mysql+aiomysql:///a')", ["aiomysql"])
    assert re.fullmatch("ImportError: PhpBB.* pip install aiomysql", ran.stderr.splitlines()[-1])


def test_missing_fastapi_gives_the_install_command(run_installed):
    message = run_installed("import starlette_authz.fastapi", ["fastapi"]).stderr.splitlines()[-1]
    assert re.fullmatch("ImportError: .* pip install fastapi", message)


def test_declared_dependencies_are_those_that_are_imported():
    libraries = {each.library for each in package_imports()} - sys.stdlib_module_names - {PACKAGE}
    owners = packages_distributions()
    imported = {canonicalize_name(owners[library][0]) for library in libraries}
    # `User` imports pydantic-core only when pydantic asks it for a schema.
    brought_by_the_app = {"fastapi", "pydantic-core"}
    loaded_by_our_libraries = {"python-multipart", "aiosqlite", "asyncpg", "hiredis"}
    declared = {canonicalize_name(each.name) for each in DECLARED}
    assert declared == (imported - brought_by_the_app) | loaded_by_our_libraries


def test_the_accounts_extra_brings_the_sql_extra():
    extras = PROJECT["optional-dependencies"]
    assert set(extras["sql"]) <= set(extras["accounts"])


def test_each_dependency_has_a_lower_bound_and_no_cap():
    assert [str(each) for each in DECLARED if [part.operator for part in each.specifier] != [">="]] == []


def test_a_users_code_passes_strict_mypy():
    # Strict mode refuses an unused `type: ignore`, so each one there is a mistake that must be caught.
    checked = python("-m", "mypy", "--strict", "tests/typing", cwd=ROOT)
    assert checked.returncode == 0, checked.stdout + checked.stderr

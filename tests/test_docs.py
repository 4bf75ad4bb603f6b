"""The manual's examples run, and its links lead somewhere."""

import ast
import inspect
import re
import sys
import types
from pathlib import Path

import pytest

from tests.support.apps import SECRET

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/*.md"))]
BLOCK = re.compile(r'^```(\w+)(?: title="(.+?)")?\n(.*?)^```', re.DOTALL | re.MULTILINE)


def name_of(page):
    return page.name


@pytest.mark.parametrize("page", [page for page in PAGES if "```python" in page.read_text()], ids=name_of)
async def test_examples_run(page, request, tmp_path, monkeypatch):
    text = page.read_text()
    if any("redis://localhost" in block[3] for block in BLOCK.finditer(text)):
        text = re.sub(r'redis://localhost[^"]*', request.getfixturevalue("redis_url"), text)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("SECRET_KEY", SECRET)
    module = types.ModuleType("example")
    monkeypatch.setitem(sys.modules, module.__name__, module)
    for block in BLOCK.finditer(text):
        language, file_name, source = block.groups()
        if file_name:
            (tmp_path / file_name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / file_name).write_text(source)
        if language == "python":
            # Padded, so that a traceback names the page's own line.
            padding = "\n" * text.count("\n", 0, block.start(3))
            code = compile(padding + source, str(page), "exec", ast.PyCF_ALLOW_TOP_LEVEL_AWAIT)
            if inspect.isawaitable(result := eval(code, vars(module))):
                await result


def anchors_of(page):
    headings = re.findall(r"^#+ (.*)", BLOCK.sub("", page.read_text()), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", BLOCK.sub("", page.read_text())):
        target = page.parent / file if file else page
        assert target.exists(), file
        assert not anchor or anchor in anchors_of(target), f"{file}#{anchor}"


def test_readme_lists_every_page():
    readme = (ROOT / "README.md").read_text()
    assert [page.name for page in PAGES[1:] if f"{page.name})" not in readme] == []


@pytest.mark.parametrize("face", ["", ".fastapi", ".sql", ".ldap", ".admin", ".testing"])
def test_reference_names_everything_public(face):
    reference = (ROOT / "docs/reference.md").read_text()
    names = __import__(f"starlette_authz{face}", fromlist=["__all__"]).__all__
    assert [name for name in names if not re.search(rf"`@?{name}\b", reference)] == []

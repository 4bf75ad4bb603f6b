"""The manual's examples run, and its links lead somewhere."""

import ast
import inspect
import re
import sys
import types
from pathlib import Path

import pytest
from starlette.testclient import TestClient

from tests.support.apps import SECRET

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/*.md"))]
BLOCK = re.compile(r'^```(\w+)(?: title="(.+?)")?\n(.*?)^```', re.DOTALL | re.MULTILINE)
# The examples of existing-app.md are changes to a project, and tests/existing_app runs them there.
WITH_EXAMPLES = [page for page in PAGES if "```python" in page.read_text() and page.name != "existing-app.md"]


def name_of(page):
    return page.name


@pytest.mark.parametrize("page", WITH_EXAMPLES, ids=name_of)
@pytest.mark.usefixtures("disposes_engines")
async def test_examples_run(page, request, tmp_path, monkeypatch):
    text = page.read_text()
    if "\nfrom mcp" in text:
        pytest.importorskip("mcp", reason="install the package mcp")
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


PASSWORD = "an example password"
# For each request, the status that a guest gets, then bob, then ada, who is an editor.
SITE = {"GET /": (200, 200, 200), "GET /members": (401, 200, 200), "GET /desk": (401, 403, 200)}
SITE |= {"GET /added-later": (401, 403, 403)}
SMALL_API = {"GET /docs": (200, 200, 200), "GET /me": (401, 200, 200), "GET /added-later": (401, 404, 404)}
API = SMALL_API | {
    "GET /hello": (200, 200, 200),
    "GET /reports/count": (401, 403, 200),
    "PUT /posts/1?title=x": (401, 403, 200),
    "PUT /posts/2?title=x": (401, 200, 200),
}
TUTORIALS = {"starlette": ("", [SITE, SITE]), "fastapi": ("@example.com", [SMALL_API, API, API])}


def steps_that_make_an_auth(text):
    """Yield the source of each. A step that adds an argument in words gets the last source, with it."""
    source = None
    for step in re.split(r"^## ", text, flags=re.MULTILINE):
        code = "".join(block[3] for block in BLOCK.finditer(step) if block[1] == "python")
        if "Auth(" in code:
            yield (source := code)
        elif added := re.search(r"Add `(\w+=(\w+).*?)` to the `Auth`", step):
            yield f"from starlette_authz import {added[2]}\n" + source.replace("\n)\n", f"\n{added[1]})\n", 1)


@pytest.mark.parametrize("tutorial", TUTORIALS)
def test_each_step_of_a_tutorial_is_a_whole_app_that_refuses(tutorial, redis_url, tmp_path, monkeypatch):
    text = (ROOT / f"docs/tutorial-{tutorial}.md").read_text().replace("redis://localhost", redis_url)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("SECRET_KEY", SECRET)
    for _, file_name, content in BLOCK.findall(text):
        if file_name:
            (tmp_path / file_name).write_text(content)
    domain, tables = TUTORIALS[tutorial]
    for source, expected in zip(steps_that_make_an_auth(text), tables, strict=True):
        namespace = {"__name__": "app"}
        exec(source, namespace)
        answers = dict.fromkeys(expected, ())
        with TestClient(namespace["app"], headers={"accept": "application/json"}) as client:
            for name in (None, "bob", "ada"):
                if name:
                    form = {"username": name + domain, "password": PASSWORD}
                    client.post("/login", data=form, follow_redirects=False)
                for request in expected:
                    answers[request] += (client.request(*request.split()).status_code,)
        assert answers == expected


@pytest.mark.parametrize("tutorial", TUTORIALS)
def test_the_test_of_a_tutorial_needs_only_app_and_auth(tutorial, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("SECRET_KEY", SECRET)
    before, after = (ROOT / f"docs/tutorial-{tutorial}.md").read_text().split("## 3. Test it")
    for _, file_name, content in BLOCK.findall(before):
        if file_name:
            (tmp_path / file_name).write_text(content)
    module = {"__name__": "app"}
    exec(BLOCK.findall(before)[-1][2], module)
    exec(BLOCK.search(after)[3], {"app": module["app"], "auth": module["auth"]})


def test_every_auth_on_the_providers_page_has_rules():
    blocks = [
        block[3] for block in BLOCK.finditer((ROOT / "docs/providers.md").read_text()) if block[1] == "python"
    ]
    calls = [node for node in ast.walk(ast.parse("".join(blocks))) if isinstance(node, ast.Call)]
    arguments = [{each.arg for each in call.keywords} for call in calls if ast.unparse(call.func) == "Auth"]
    assert arguments
    assert all("rules" in names for names in arguments)


def anchors_of(page):
    headings = re.findall(r"^#+ (.*)", BLOCK.sub("", page.read_text()), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", BLOCK.sub("", page.read_text())):
        target = page.parent / file if file else page
        assert target.exists(), file
        assert not anchor or anchor in anchors_of(target), f"{file}#{anchor}"


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_every_block_is_closed(page):
    # An example that is not closed is no block, so it would never be run.
    assert "```" not in BLOCK.sub("", page.read_text())


def test_the_index_lists_every_page():
    index = (ROOT / "docs/index.md").read_text()
    assert [page.name for page in ROOT.glob("docs/*.md") if f"({page.name})" not in index] == ["index.md"]


@pytest.mark.parametrize("face", ["", ".fastapi", ".sql", ".ldap", ".admin", ".testing"])
def test_reference_names_everything_public(face):
    reference = (ROOT / "docs/reference.md").read_text()
    names = __import__(f"starlette_authz{face}", fromlist=["__all__"]).__all__
    assert [name for name in names if not re.search(rf"`@?{name}\b", reference)] == []

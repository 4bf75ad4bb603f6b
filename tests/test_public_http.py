"""Generated clients and replaced templates depend on these names, so each change must show in a diff."""

import re
from pathlib import Path

import pytest

from tests.support import codes_outline
from tests.support.http_outline import SAMPLE, auth_with_everything, outline, template_names

DOCS = Path(__file__).parents[1] / "docs"


def test_routes_models_and_templates_are_those_of_the_sample():
    advice = "If the change is meant, run: python -m tests.support.http_outline"
    assert outline().splitlines() == SAMPLE.read_text().splitlines(), advice


def test_the_reference_lists_each_route_with_its_name():
    listed = re.findall(r"`(/\S*)` \| `(authz_\w+)`", (DOCS / "reference.md").read_text())
    assert sorted(listed) == sorted((route.path, route.name) for route in auth_with_everything().routes())


def test_the_manual_names_each_template():
    manual = "".join(page.read_text() for page in DOCS.glob("*.md") if page.name != "architecture.md")
    assert [name for name in template_names() if not re.search(rf"[`/]{Path(name).name}`", manual)] == []


def test_error_codes_and_event_kinds_are_those_of_the_sample():
    advice = "If the change is meant, run: python -m tests.support.codes_outline"
    assert codes_outline.outline().splitlines() == codes_outline.SAMPLE.read_text().splitlines(), advice


@pytest.mark.parametrize("title", ["error codes", "event kinds"])
def test_the_reference_lists_each_name_with_a_page_that_explains_it(title):
    section = (DOCS / "reference.md").read_text().split(f"## {title.capitalize()}\n")[1].split("\n## ")[0]
    rows = re.findall(r"^\| \[.+?\]\(([\w-]+\.md).*?\) \| (.+) \|$", section, re.MULTILINE)
    listed = [(name, page) for page, names in rows for name in re.findall(r"`(\w+)`", names)]
    assert sorted(name for name, _ in listed) == sorted(codes_outline.names()[title])
    assert [(name, page) for name, page in listed if f"`{name}`" not in (DOCS / page).read_text()] == []

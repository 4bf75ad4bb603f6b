from pathlib import Path

import pytest

from starlette_authz import Rules

SAMPLES = Path(__file__).parents[1] / "samples" / "rules"


def meaning(rules):
    return [repr(rule) for rule in rules._rules], rules._default, rules._ignore_case


@pytest.mark.parametrize("name", ["web.config", "application.xml"])
def test_the_output_is_the_same_rules_and_nothing_else(cli, name):
    ran = cli("import", SAMPLES / name)
    Path("rules.toml").write_text(ran.out, encoding="utf-8")
    assert ran.status == 0
    assert meaning(Rules.from_file("rules.toml")) == meaning(Rules.from_file(SAMPLES / name))
    assert "Auth(secret_key, login_url=" in ran.err


def test_a_named_condition_is_carried_along(cli):
    Path("rules.toml").write_text('[[rule]]\nallow = "/a"\nwhen = "is_open"\n')
    assert 'when = "is_open"' in cli("import", "rules.toml").out


def test_a_malformed_file_is_one_line(cli):
    Path("web.config").write_text("<configuration>\n<system.web>\n</configuration>")
    assert "web.config:3: not valid XML" in cli("import", "web.config").error

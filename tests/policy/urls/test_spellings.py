"""A refusal matches what was meant, in any Unicode form. Nothing admits more for it."""

import logging

import pytest
from starlette.applications import Starlette
from starlette.testclient import TestClient

from starlette_authz import GUEST, Acl, Auth, ConfigError, Rbac, Rules, User, allow, deny, only, role
from tests.support.rules import allows, index_of, write_site

NFC, NFD = "caf\xe9", "cafe\u0301"
FORMS = [
    (NFC, NFD),
    (NFD, NFC),
    ("cafe", "\uff43afe"),
    ("a b", "a\xa0b"),
    ("a\u202fb", "a b"),
    ("a\xadb", "ab"),
    ("\u2764\ufe0f", "\u2764"),
    ("ab", "a\u034fb"),
]
STAFF = User("1", "ada", roles="staff")


def can_visit(rules, path, user=GUEST, rbac=None):
    return bool(Auth("k" * 40, rules=rules, rbac=rbac).can_visit(user, path))


@pytest.mark.parametrize(("written", "asked"), FORMS)
@pytest.mark.parametrize("ignore_case", [False, True])
def test_another_form_is_refused_and_never_admitted(written, asked, ignore_case):
    user = User("1", asked, roles=[asked])
    for paths, whom in [([f"/{written}/**"], {}), ([], {"users": written}), ([], {"roles": written})]:
        assert not can_visit(Rules([deny(*paths, **whom)], "allow", ignore_case), f"/{asked}/x", user)
        assert can_visit(Rules([deny(*paths, **whom)], "allow", ignore_case), "/cafes/x", STAFF)
        for admit in (allow, only):
            assert not can_visit(Rules([admit(*paths, **whom)], "deny", ignore_case), f"/{asked}/x", user)


@pytest.mark.parametrize(("declared", "other"), FORMS)
def test_a_role_in_another_form_is_followed_through_the_graph_for_denying_only(declared, other):
    rbac = Rbac([role("banned"), role(declared, "banned"), role("team", [declared])])
    holder, member = User("1", roles=[other]), User("2", roles="team")
    assert not can_visit(Rules([deny(roles="banned")], "allow"), "/", holder, rbac)
    assert not can_visit(Rules([deny(roles=other)], "allow"), "/", member, rbac)
    assert not can_visit(Rules([allow(roles="banned")], ignore_case=True), "/", holder, rbac)
    assert not can_visit(Rules([allow(roles=other)], ignore_case=True), "/", member, rbac)


@pytest.mark.parametrize(("declared", "other"), FORMS)
@pytest.mark.parametrize("denied", ["itself", "its child"])
@pytest.mark.parametrize("both_exist", [False, True])
async def test_an_entry_for_a_role_in_another_form_denies_and_never_allows(
    declared, other, denied, both_exist
):
    rbac = Rbac([role("staff"), role("temp"), role(declared, "temp"), *[role(other)] * both_exist])
    acl, user = Acl(rbac), User("1", roles=["staff", other])
    for key, parent in [("site", None), ("pay", "site"), ("club", None)]:
        await acl.add(key, parent)
    await acl.allow("read", on="site", role="staff")
    await acl.deny("read", on="pay", role=declared if denied == "itself" else "temp")
    await acl.allow("read", on="club", role=declared)
    assert acl.filter(user, "read", ["site", "pay", "club"]) == ["site"]
    assert "another Unicode form" in acl.can(user, "read", "pay").reason
    assert acl.can(STAFF, "read", "pay")


@pytest.mark.parametrize(
    ("written", "meant", "named"),
    [
        ("/staff%20files/**", "/staff files/a", "percent escape '%20'"),
        ("/caf%C3%A9", f"/{NFD}", f"Write '/{NFC}'"),
        ("/a%2Fb/*", "/a/b/c", "percent escape '%2F'"),
        ("/staff\xa0files/**", "/staff files/a", "no-break space (U+00A0)"),
        ("/admin\xa0/**", "/admin/a", "no-break space (U+00A0)"),
        ("/pay\u2011roll/**", "/pay-roll/a", "non-breaking hyphen (U+2011)"),
        ("/pay\u2013roll/**", "/pay-roll/a", "write '/pay-roll/**'"),
        ("/admin /**", "/admin/a", "space beside a slash"),
        ("/admin\u200b/**", "/admin/a", "zero-width space (U+200B)"),
        ("/admin/*\u200b", "/admin/a", "zero-width space (U+200B)"),
        (f"/{NFD}/*.pdf", f"/{NFC}/a.pdf", "combining acute accent (U+0301)"),
        ("/caf%E9", f"/{NFC}", f"Write '/{NFC}'"),
        ("/admin\ufe0f/**", "/admin/a", "variation selector-16 (U+FE0F)"),
        ("/a; /b;", "/b", "does not separate paths"),
        ("/a; /b/**", "/b/c", "does not separate paths"),
        ("/a, /b/**", "/a", "does not separate paths"),
    ],
)
def test_a_pasted_path_refuses_as_meant_with_a_warning(written, meant, named):
    for rule in (deny([written]), only([written], roles="staff")):
        index = index_of(rule, default="allow")
        assert not allows(index, meant)
        assert allows(index, "/other/page")
        [warning] = index.warnings()
        assert named in warning
    for rule in (allow([written]), only([written], roles="staff")):
        assert not allows(index_of(rule), meant, STAFF)


@pytest.mark.parametrize("argument", ["users", "roles"])
@pytest.mark.parametrize(
    ("written", "meant", "named"),
    [
        ("bo; cy", "cy", "Write ['bo', 'cy']"),
        (["bo, cy"], "bo", "Write ['bo', 'cy']"),
        ("bo\uff0ccy", "cy", "Write ['bo', 'cy']"),
        ("bo\u060c cy", "cy", "Write ['bo', 'cy']"),
        ("\u201cbo\u201d", "bo", "quotation marks"),
        ("'bo'", "bo", "quotation marks"),
        ("mary\u2011ann", "mary-ann", "non-breaking hyphen (U+2011)"),
        ("O\u2019Brien", "o'brien", "right single quotation mark"),
        ("bo\u3164", "bo", "hangul filler"),
        ("bo%20li", "bo li", "percent escape '%20'"),
        ("bo\xa0li", "bo li", "no-break space"),
        ("\u200bbo", "bo", "zero-width space"),
    ],
)
def test_a_pasted_name_refuses_as_meant_with_a_warning(argument, written, meant, named):
    user = User("2", meant, roles=[meant])
    index = index_of(deny(**{argument: written}), default="allow")
    assert not allows(index, "/", user)
    assert allows(index, "/", STAFF)
    [warning] = index.warnings()
    assert named in warning
    for admit in (allow, only):
        assert not allows(index_of(admit(**{argument: written})), "/", user)


@pytest.mark.parametrize("users", ["?; bo", "?\u200b", "*\u200b"])
def test_a_pasted_sign_refuses_guests(users):
    assert not allows(index_of(deny(users=users), default="allow"), "/")


@pytest.mark.parametrize("path", ["/**/*%2F*", "/**/*\u200b*", "/**/*%20", "/**/*%00*", "/**/*;/**"])
def test_a_deny_of_an_odd_character_does_not_close_the_site(path):
    index = index_of(deny(path), default="allow")
    assert allows(index, "/a/b/c")
    assert not allows(index, path.replace("**", "a").replace("*", "b"))


@pytest.mark.parametrize(
    "rule",
    [deny("/users/:id"), only("/a/<int:id>/**", users="@"), deny(users="temp*"), deny(roles="CORP\\*")],
)
def test_a_wildcard_of_another_system_is_warned_of(rule):
    [warning] = index_of(rule, default="allow").warnings()
    assert "matched as plain text" in warning


def test_ordinary_text_is_not_warned_of():
    persian = "\u0645\u06cc\u200c\u0631\u0648\u0645"
    rule = deny(f"/{NFC}", "/100%", "/a b", f"/{persian}", users=r"\@", roles=["CN=Staff,DC=corp"])
    index = index_of(rule, default="allow")
    assert index.warnings() == []
    assert allows(index, "/a b", User("1", roles=["DC=corp"]))


@pytest.mark.parametrize("methods", ["GET; POST", "POST\u200b", "GET%20"])
def test_a_pasted_method_stops_start_up(methods):
    with pytest.raises(ConfigError, match="List HTTP methods"):
        deny(methods=methods)


def test_paths_in_one_string_stay_in_their_folder():
    rules = Rules({"/my%20site": [deny("/a; /b")]}, default="allow")
    assert [allows(rules, path) for path in ("/my site/a", "/my site/b", "/b")] == [False, False, True]


def test_a_condition_gets_the_captures_that_the_route_does():
    index = index_of(deny("/people/{name}", when=lambda user, name: user.name != name), default="allow")
    assert allows(index, f"/people/{NFD}", User("1", NFD))


def test_an_imported_folder_and_name_refuse_in_another_form(tmp_path):
    section = f'<authorization><deny users="{NFC}"/></authorization>'
    config = f"<configuration><system.web>{section}</system.web></configuration>"
    rules = Rules.from_file(
        write_site(tmp_path, {"web.config": "<configuration/>", f"{NFD}/web.config": config})
    )
    assert not allows(rules, f"/{NFC}/a", User("1", NFD))
    assert allows(rules, f"/{NFC}/a", STAFF)


def test_an_app_refuses_what_its_file_meant_and_logs_the_fix(tmp_path, caplog):
    write_site(
        tmp_path, {"rules.toml": 'default = "allow"\n[[rule]]\nonly = "/pay%20slips/**"\nroles = "hr"'}
    )
    app = Starlette()
    Auth("k" * 40, rules=Rules.from_file(tmp_path / "rules.toml")).install(app)
    with caplog.at_level(logging.WARNING), TestClient(app) as client:
        assert client.get("/pay%20slips/may.pdf", follow_redirects=False).status_code == 303
        assert client.get("/news").status_code == 404
    assert "rules.toml:2 (rule 1): the path '/pay%20slips/**' holds the percent escape" in caplog.text


@pytest.mark.parametrize("name", ["a\uff0fb.pdf", "\u2100", "\u200b"])
def test_an_odd_file_name_does_not_hide_a_folder_in_another_form(name):
    assert not can_visit(Rules([deny(f"/{NFC}/*")], "allow"), f"/{NFD}/{name}")


def test_an_emoji_or_an_apostrophe_is_no_slip():
    assert index_of(deny("/\u2764\ufe0f/**", users=["o'brien", "'t hart"]), default="allow").warnings() == []


def test_a_scope_with_a_star_may_admit_without_a_warning():
    assert not index_of(only("/orders/**", roles="orders:*"), default="allow").warnings()

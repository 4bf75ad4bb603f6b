import asyncio
import enum
import re
import uuid
from pathlib import Path

import pytest

from starlette_authz.base.errors import ConfigError, PolicyError
from starlette_authz.base.user import GUEST, User
from starlette_authz.policy.roles.rbac import Rbac, operation, role, task

ADA = User("1", roles="author")
BEN = User("2")


def is_author(user, post):
    return post["author"] == user.id


@pytest.fixture
def rbac():
    return Rbac(
        [
            operation("readPost", description="Read a post"),
            operation("updatePost"),
            task("updateOwnPost", ["updatePost"], when="is_author"),
            role("reader", ["readPost"]),
            role("author", ["reader", "updateOwnPost"]),
        ],
        conditions={"is_author": is_author, "on_duty": lambda user: user.data["on_duty"]},
    )


@pytest.mark.parametrize(
    ("user", "name", "parameters", "allowed", "reason"),
    [
        (ADA, "readPost", {}, True, "'author' > 'reader' > 'readPost' ('author' is a role of the login)"),
        (ADA, "updatePost", {"post": {"author": "1"}}, True, "'updateOwnPost' > 'updatePost'"),
        (ADA, "updatePost", {"post": {"author": "1"}}, True, "given 'is_author'"),
        (
            ADA,
            "updatePost",
            {"post": {"author": "2"}},
            False,
            "'updateOwnPost', the condition 'is_author' is false",
        ),
        (ADA, "updatePost", {}, False, "'is_author' was not given 'post'"),
        (ADA, "updatePost", {"post": None}, False, "'is_author' raised an exception"),
        (ADA, "updatePost", {"post": {"author": "2"}, "user": BEN, "name": "x"}, False, "is false"),
        (User("3", roles="reader"), "updatePost", {}, False, "from 'reader'; it comes with 'updateOwnPost'"),
        (GUEST, "readPost", {}, False, "has no roles"),
        (ADA, "readpost", {}, False, "there is no operation, task or role 'readpost'"),
        (User("3", roles="stranger"), "stranger", {}, False, "there is no"),
        (User("3", roles="readPost"), "readPost", {}, False, "has no roles"),
    ],
)
def test_a_decision_explains_itself(rbac, user, name, parameters, allowed, reason):
    decision = rbac.can(user, name, **parameters)
    assert bool(decision) is allowed
    assert reason in decision.reason


def test_a_parameter_cannot_stand_in_for_the_user(rbac):
    assert "updatePost" in rbac.held_by(ADA, post={"author": "1"})
    assert "updatePost" not in rbac.held_by(ADA, post={"author": "9"}, user=User("9"))


async def test_a_reason_describes_the_policy_as_it_decided(rbac):
    await rbac.add(role("temp", "reader"))
    await rbac.assign(BEN.id, "temp")
    post = {"author": "2"}
    allowed, denied = rbac.can(BEN, "readPost"), rbac.can(ADA, "updatePost", post=post)
    await rbac.remove("temp")
    post["author"] = "1"
    assert allowed.reason == "holds 'temp' > 'reader' > 'readPost' ('temp' is assigned)"
    assert "is false" in denied.reason


def test_a_condition_runs_once_and_only_where_it_bears_on_the_item():
    calls = []
    conditions = {name: lambda name=name: calls.append(name) for name in ("near", "far")}
    items = [operation("a"), operation("b"), task("x", "a", when="near"), task("y", "a", when="near")]
    rbac = Rbac([*items, task("z", "b", when="far"), role("r", "x, y, z")], conditions, "r")
    assert "'near' is false" in rbac.can(GUEST, "a").reason
    assert calls == ["near"]


async def test_a_plain_function_is_a_condition_where_nothing_is_stored(rbac):
    await rbac.assign(BEN.id, "updatePost", when=lambda day: day == "Monday")
    assert rbac.can(BEN, "updatePost", day="Monday")
    assert not rbac.can(BEN, "updatePost", day="Sunday")


@pytest.mark.parametrize("user_id", [7, uuid.UUID(int=7)])
async def test_an_id_is_converted_as_in_user(rbac, user_id):
    await rbac.assign(user_id, "reader", when="on_duty")
    assert rbac.can(User(user_id, data={"on_duty": True}), "readPost")
    assert rbac.assignments(user_id) == {"reader": "on_duty"}
    assert rbac.holders("readPost") == [str(user_id)]
    assert rbac.holders("readPost", inherited=False) == []


async def test_a_member_of_a_string_enum_is_its_value(rbac):
    names = enum.Enum("Names", {"EDITOR": "editor"}, type=str)
    await rbac.add(role(names.EDITOR, "reader"))
    assert rbac.can(User("9", roles="editor"), names.EDITOR)


async def test_items_say_what_is_fixed(rbac):
    await rbac.add(role("editor", "author", description="Edits", when="on_duty"))
    items = {item.name: item for item in rbac.items()}
    assert items["editor"] == role("editor", "author", description="Edits", when="on_duty")
    assert [name for name, item in items.items() if not item.fixed] == ["editor"]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Rbac([role("a", "b"), role("b", "c"), role("c", "a")]), "cycle: 'a' > 'b' > 'c' > 'a'"),
        (lambda: Rbac([role("a", "a")]), "cycle"),
        (lambda: Rbac([role("a"), task("t", "a")]), "The task 't' cannot hold the role 'a'"),
        (lambda: Rbac([task("t"), operation("o", "t")]), "cannot hold the task"),
        (lambda: Rbac([role("reader"), role("a", "raeder")]), "Did you mean 'reader'"),
        (lambda: Rbac([role("a"), task("a")]), "declared twice"),
        (lambda: Rbac([role("a", when="nope")]), "no condition 'nope'"),
        (lambda: Rbac([role("a", when="")]), "no condition ''"),
        (lambda: Rbac([role("a", when=False)]), "must be a function"),
        (lambda: Rbac([role("a", when=asyncio.sleep)]), "async"),
        (lambda: Rbac([], conditions={"c": asyncio.sleep}), "async"),
        (lambda: Rbac([task("t")], default_roles="t"), "Declare it as a role"),
        (lambda: Rbac(["admin"]), "not an item"),
        (lambda: Rbac("roles.toml"), "from_file"),
        (lambda: Rbac(storage="policy.json"), "FilePolicy(path)"),
        (lambda: role(""), "must not be empty"),
        (lambda: role("a" * 1001), "limit is 1000"),
    ],
)
def test_a_bad_declaration_names_the_fix(make, message):
    with pytest.raises(ConfigError, match=re.escape(message)):
        make()


@pytest.mark.parametrize(
    ("method", "arguments", "message"),
    [
        ("add", [role("reader")], "already"),
        ("add", [role("new", "reader, nobody")], "no operation, task or role 'nobody'"),
        ("add", [task("new", "reader")], "cannot hold"),
        ("add", [role("new", "new")], "cycle"),
        ("add", [role("new", when="nope")], "no condition"),
        ("add", ["new"], "not an item"),
        ("add_child", ["reader", "author"], "cycle"),
        ("add_child", ["reader", "reader"], "cycle"),
        ("add_child", ["readPost", "updateOwnPost"], "cannot hold"),
        ("remove", ["reader"], "fixed"),
        ("remove", ["nobody"], "no operation"),
        ("remove_child", ["author", "reader"], "fixed"),
        ("assign", ["2", "nobody"], "no operation"),
        ("assign", ["", "reader"], "must not be empty"),
        ("assign", [BEN, "reader"], "not User"),
        ("assign", ["a\0", "reader"], "NUL"),
        ("assign", ["\ud800", "reader"], "surrogate"),
        ("revoke", ["2", "nobody"], "no operation"),
    ],
)
async def test_a_bad_change_is_refused_and_changes_nothing(rbac, method, arguments, message):
    before = rbac.items()
    with pytest.raises(PolicyError, match=message):
        await getattr(rbac, method)(*arguments)
    assert rbac.items() == before
    assert rbac.holders("reader") == []


@pytest.mark.parametrize("when", [None, "yes"])
def test_a_deep_chain_and_a_graph_of_diamonds_are_no_trouble(when):
    chain = [role(f"c{n}", f"c{n + 1}", when=when) for n in range(5000)] + [role("c5000", "a0, b0")]
    diamonds = [role(f"{side}{n}", f"a{n + 1}, b{n + 1}", when=when) for n in range(200) for side in "ab"]
    items = [*chain, *diamonds, role("a200"), role("b200")]
    rbac = Rbac(items, {"yes": lambda: True, "no": lambda: False})
    decision = rbac.can(User("1", roles="c0"), "a200")
    assert decision
    assert len(decision.reason) < 400
    assert len(rbac.held_by(User("1", roles="c0"))) == len(items)
    blocked = Rbac([*items, role("top", "c0", when="no")], {"yes": lambda: True, "no": lambda: False})
    assert "on 'top'" in blocked.can(User("1", roles="top"), "a200").reason


@pytest.mark.parametrize("order", [range(5000), range(4999, -1, -1)])
async def test_a_deep_chain_can_be_linked_from_either_end(order):
    rbac = Rbac([role(f"c{n}") for n in range(5001)])
    for n in order:
        await rbac.add_child(f"c{n}", f"c{n + 1}")
    assert rbac.can(User("1", roles="c0"), "c5000")
    with pytest.raises(PolicyError, match="cycle"):
        await rbac.add_child("c5000", "c0")


def test_the_cache_is_bounded(rbac, monkeypatch):
    monkeypatch.setattr("starlette_authz.policy.roles.lookup.MAX_CACHED_ITEMS", 1000)
    assert all(rbac.can(User("1", roles=["reader", f"group{n}"]), "readPost") for n in range(500))
    assert len(rbac._impl.lookup._cache.known) < 50


@pytest.mark.parametrize(
    ("roles", "name", "strict", "in_any_case", "denying"),
    [
        ("author", "readPost", True, True, True),
        ("stranger", "stranger", True, True, True),
        ("Stranger", "stranger", False, True, True),
        ("AUTHOR", "readPost", False, True, True),
        ("author", "READER", False, True, True),
        ("author", "updatePost", False, False, True),
        ("readPost", "readPost", False, False, False),
        ("READPOST", "readPost", False, False, False),
        ("reader", "author", False, False, False),
    ],
)
def test_rules_allow_strictly_and_deny_generously(rbac, roles, name, strict, in_any_case, denying):
    lookup, user, folded = rbac._impl.lookup, User("1", roles=roles), frozenset([name.casefold()])
    assert lookup.holds_any(user, frozenset([name])) is strict
    assert lookup.explain(user, frozenset([name])).startswith("holds") is strict
    assert lookup.may_hold_any(user, folded, if_unsure=False) is in_any_case
    assert lookup.may_hold_any(user, folded, if_unsure=True) is denying


async def test_a_task_that_outlives_a_batch_makes_its_change_alone(rbac):
    go = asyncio.Event()

    async def later():
        await go.wait()
        await rbac.assign(BEN.id, "reader")

    async with rbac.batch():
        pending = asyncio.create_task(later())
    go.set()
    await pending
    assert rbac.can(BEN, "reader")


ROLES_FILE = (Path(__file__).parents[2] / "samples/roles-v1.toml").read_text()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_roles_are_read_from_toml(tmp_path, encoding):
    path = tmp_path / "roles.toml"
    path.write_text(ROLES_FILE, encoding, newline="\r\n")
    rbac = Rbac.from_file(path, {"is_author": is_author})
    assert rbac.held_by(GUEST) == {"reader", "readPost"}
    assert rbac.can(ADA, "readOwnDraft", post={"author": "1"})
    assert rbac.items()[1].description == "Read a post"


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("when =", "wen =", "[[task]] number 1 has the unknown key 'wen'. Did you mean 'when'"),
        ("[[role]]", "[[roles]]", "unknown key 'roles'"),
        ("[[role]]", "[role]", "as a [[role]] table"),
        ('name = "reader"', "", "has no name"),
        ('name = "reader"', "name = 3", "must be a string"),
        ('"is_author"', "true", "must be a function or its name"),
        ('"is_author"', '"is_owner"', "no condition 'is_owner'"),
        ("version = 1", "version = 2", "Upgrade"),
        ("version = 1", 'version = "1"', "without quotes"),
    ],
)
def test_a_mistake_in_the_file_is_named(tmp_path, old, new, message):
    path = tmp_path / "roles.toml"
    path.write_text(ROLES_FILE.replace(old, new))
    with pytest.raises(ConfigError, match=rf"roles\.toml.*{re.escape(message)}"):
        Rbac.from_file(path, {"is_author": is_author})

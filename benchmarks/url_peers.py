"""One URL decision among many rules, by us and by two policy engines."""

import json

import casbin
import cedarpy

from benchmarks.role_check import casbin_model
from starlette_authz import Auth, Rules, User, only


def _asked(rules, count):
    """The user `u<n>` holds `team<n>`, which section n admits. The sections are spread over the list."""
    sections = [n * rules // 64 for n in range(64)]
    return [(sections[n * 37 % 64], f"/s{sections[n * 37 % 64]}/items/{n}") for n in range(count)]


def ours(rules, count=5000):
    listed = Rules([only(f"/s{n}/items/**", roles=f"team{n}", methods="GET") for n in range(rules)])
    auth = Auth("x" * 32, rules=listed)
    users = {n: User(f"u{n}", roles=f"team{n}") for n, _ in _asked(rules, 64)}
    return _checked(auth.can_visit, [(users[n], path) for n, path in _asked(rules, count)])


def pycasbin(rules, count=8):
    model = casbin.Model()
    model.load_model_from_text(casbin_model("r.act == p.act && g(r.sub, p.sub) && keyMatch2(r.obj, p.obj)"))
    enforcer = casbin.Enforcer(model)
    enforcer.add_policies([[f"team{n}", f"/s{n}/items/*", "GET"] for n in range(rules)])
    enforcer.add_grouping_policies([[f"u{n}", f"team{n}"] for n, _ in _asked(rules, 64)])
    return _checked(enforcer.enforce, [(f"u{n}", path, "GET") for n, path in _asked(rules, count)])


def cedar(rules, count=16):
    text = "".join(
        f'permit(principal in Role::"team{n}", action == Action::"GET", resource) '
        f'when {{ context.path like "/s{n}/items/*" }};'
        for n in range(rules)
    )
    people = [
        {"uid": {"type": "User", "id": f"u{n}"}, "attrs": {}, "parents": [{"type": "Role", "id": f"team{n}"}]}
        for n, _ in _asked(rules, 64)
    ]
    # Parsed once, not on each call.
    policies, entities = cedarpy.PolicySet.from_str(text), cedarpy.Entities.from_json_str(json.dumps(people))

    def decide(user, path):
        request = {
            "principal": user,
            "action": 'Action::"GET"',
            "resource": 'Site::"s"',
            "context": {"path": path},
        }
        return cedarpy.is_authorized(request, policies, entities).allowed

    return _checked(decide, [(f'User::"u{n}"', path) for n, path in _asked(rules, count)])


def _checked(decide, questions):
    assert all(decide(*question) for question in questions)
    assert not decide(questions[0][0], *questions[1][1:])
    return decide, questions

"""The cost of `rbac.can` as roles grow, beside pycasbin's FastEnforcer: `python -m benchmarks.role_check`.

Roles stand in chains of four, and each holds one operation. Each user is assigned the top of a chain. Half
of the questions are about an operation in that chain, and half about one outside it.
"""

import asyncio
import random
import tempfile
from pathlib import Path

import casbin
from casbin.model import FastModel

from benchmarks.timing import print_costs, print_ratio, time_in_turn
from starlette_authz.base.user import User
from starlette_authz.policy.roles.rbac import Rbac, operation, role
from starlette_authz.stores.file.policy import FilePolicy

CHAIN = 4


def casbin_model(matcher):
    return f"""
[request_definition]
r = sub, obj, act
[policy_definition]
p = sub, obj, act
[role_definition]
g = _, _
[policy_effect]
e = some(where (p.eft == allow))
[matchers]
m = {matcher}
"""


def links(roles):
    return {f"role{n}": f"role{n + 1}" for n in range(roles) if (n + 1) % CHAIN}


def top_of(user, roles):
    return user * 7919 % (roles // CHAIN) * CHAIN


def questions(roles, users, count):
    """(user's number, operation, the right answer)"""
    draw = random.Random(1)
    for _ in range(count):
        user, allowed = draw.randrange(users), draw.random() < 0.5
        number = (top_of(user, roles) + draw.randrange(CHAIN) + (0 if allowed else CHAIN)) % roles
        yield user, f"op{number}", allowed


async def ours(roles, users=64, storage=None):
    below = links(roles)
    items = [operation(f"op{n}") for n in range(roles)]
    items += [role(f"role{n}", f"op{n},{below.get(f'role{n}', '')}") for n in range(roles)]
    rbac = Rbac(items, storage=storage)
    people = [User(f"user{n}") for n in range(users)]
    async with rbac.batch():
        for number, person in enumerate(people):
            await rbac.assign(person.id, f"role{top_of(number, roles)}")
    asked = list(questions(roles, users, 20_000))
    assert all(bool(rbac.can(people[user], name)) == allowed for user, name, allowed in asked)
    return rbac.can, [(people[user], name) for user, name, _ in asked]


def peer(roles, users=64):
    model = FastModel([1, 2])
    model.load_model_from_text(casbin_model("r.obj == p.obj && r.act == p.act && g(r.sub, p.sub)"))
    enforcer = casbin.FastEnforcer(model, cache_key_order=[1, 2])
    for number in range(roles):
        enforcer.add_policy(f"role{number}", f"op{number}", "do")
    enforcer.add_grouping_policies([list(link) for link in links(roles).items()])
    enforcer.add_grouping_policies([[f"user{n}", f"role{top_of(n, roles)}"] for n in range(users)])
    asked = list(questions(roles, users, 500))
    assert all(enforcer.enforce(f"user{user}", name, "do") == allowed for user, name, allowed in asked)
    return enforcer.enforce, [(f"user{user}", name, "do") for user, name, _ in asked]


async def main():
    with tempfile.TemporaryDirectory() as folder:
        cases = {f"{roles:,} roles": await ours(roles) for roles in (100, 1_000, 10_000)}
        cases |= {f"{roles:,} roles, 5,000 users": await ours(roles, 5_000) for roles in (100, 10_000)}
        cases["pycasbin, 1,000 roles"] = peer(1_000)
        # The timing keeps the loop from polling, which a long grace allows for.
        cases["1,000 roles, stored"] = await ours(
            1_000, storage=FilePolicy(Path(folder, "policy"), grace=600)
        )
        costs = time_in_turn(cases)
    print_costs(costs)
    print_ratio(costs, "1,000 roles", "pycasbin, 1,000 roles", 0.04)
    print_ratio(costs, "1,000 roles, stored", "pycasbin, 1,000 roles", 0.04)
    print_ratio(costs, "10,000 roles", "100 roles", 1.5)
    print_ratio(costs, "10,000 roles, 5,000 users", "100 roles, 5,000 users", 1.5)


if __name__ == "__main__":
    asyncio.run(main())

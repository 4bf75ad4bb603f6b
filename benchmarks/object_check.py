"""The cost of `acl.can` at 1,000 and 1,000,000 objects: `python -m benchmarks.object_check`.

Both trees are three levels deep, with one entry for every ten objects. The questions are about leaves:
first 1,000 of them again and again, then any of the million, which the processor cannot keep in its cache.
"""

import asyncio
import random

from benchmarks.timing import print_costs, print_ratio, time_in_turn
from starlette_authz.base.user import User
from starlette_authz.policy.objects.acl import Acl
from starlette_authz.policy.roles.rbac import Rbac, role

GROUPS = [role("staff"), *(role(f"desk{number}", "staff") for number in range(10))]


async def fill(acl, width):
    """Make `width` cubed articles under `width` squared sections, each with a name and a type."""
    for publication in range(width):
        async with acl.batch():
            root = f"publication:{publication}"
            await acl.add(root, name=f"Publication {publication}", type="publication")
            await acl.allow("read", on=root, role="staff")
            for section in range(publication * width, (publication + 1) * width):
                await acl.add(f"section:{section}", root, f"Section {section}", "section")
                for article in range(section * width, (section + 1) * width):
                    await acl.add(f"article:{article}", f"section:{section}", f"Article {article}", "article")
                    if article % 10 == 0:
                        await acl.deny("read", on=f"article:{article}", role=f"desk{article // 10 % 2}")


def questions(acl, articles, distinct):
    draw = random.Random(1)
    users = [User(number, roles=f"desk{number % 10}") for number in range(64)]
    numbers = draw.sample(range(articles), distinct)
    asked = [(draw.choice(users), draw.choice(numbers)) for _ in range(50_000)]
    for user, number in asked[:1000]:
        denied = number % 10 == 0 and user.roles == (f"desk{number // 10 % 2}",)
        assert bool(acl.can(user, "read", f"article:{number}")) != denied
    return acl.can, [(user, "read", f"article:{number}") for user, number in asked]


async def main():
    small, large = Acl(Rbac(GROUPS)), Acl(Rbac(GROUPS))
    await fill(small, 10)
    await fill(large, 100)
    costs = time_in_turn(
        {
            "1,000 objects": questions(small, 1_000, 1_000),
            "1,000,000 objects, 1,000 asked for": questions(large, 1_000_000, 1_000),
            "1,000,000 objects, any asked for": questions(large, 1_000_000, 1_000_000),
        }
    )
    print_costs(costs)
    print_ratio(costs, "1,000,000 objects, 1,000 asked for", "1,000 objects", 1.5)
    print_ratio(costs, "1,000,000 objects, any asked for", "1,000 objects", 1.5)


if __name__ == "__main__":
    asyncio.run(main())

"""Looks at every master for `starlette-authz doctor`. It reads INFO, as many hosts forbid CONFIG."""

import asyncio
from collections.abc import Iterator
from typing import Any

from redis import exceptions

from ...base.diagnosis import Finding
from ...base.errors import Unavailable
from .client import Client
from .facts import Facts, facts_of, is_too_old, version_of
from .layout import Names
from .problems import NEEDED_VERSION, explain
from .target import Address, describe, server_client

RIGHTS = "+@read +@write +@scripting +@connection -@dangerous +info +select"
_NEEDED = (
    "GET; SET v; DEL; EXISTS; PTTL; PEXPIRE 1; HGET f; HSET f v; HSETNX f v; HDEL f; HINCRBY f 1; "
    "HRANDFIELD; ZADD 1 m; ZREM m; ZSCORE m; ZRANGE 0 1; ZRANDMEMBER; "
    "XADD * f v; XDEL 0-1; XRANGE - +; XREVRANGE + -"
)
# ARGV: the commands above, then a name of each kind. Returns what is refused, or nil before Redis 7.
_REFUSED = """
if not redis.acl_check_cmd then return false end
local refused = {}
for command in ARGV[1]:gmatch('[^;]+') do
  local words = {}
  for word in command:gmatch('%S+') do table.insert(words, word) end
  for i = 2, #ARGV do
    if not redis.acl_check_cmd(words[1], ARGV[i], unpack(words, 2)) then
      table.insert(refused, words[1])
      break
    end
  end
end
return refused
"""


async def diagnose(client: Client, names: Names) -> list[Finding]:
    findings = []
    try:
        await client.call(names.feed, ("EXISTS", names.feed))
    except Unavailable as error:
        findings.append(
            Finding("fault", str(error), "Check the URL, the password, and that the master runs.")
        )
        if not client.target.seeds:
            return findings
    link = await client.link()
    for found in await asyncio.gather(
        *(_examine(client, link.credentials, at, names) for at in link.masters())
    ):
        findings += found
    return findings


async def _examine(client: Client, credentials: Any, address: Address, names: Names) -> list[Finding]:
    name = f"Redis at {describe(address)}"
    samples = names.session("AAAA"), names.index("a")[1], names.counter("a"), names.feed
    server = server_client(address, client.target.access, credentials, client.timeout)
    try:
        async with asyncio.timeout(client.timeout), server, server.pipeline(transaction=False) as pipeline:
            for command in (("HELLO", 2), ("INFO",), ("EVAL", _REFUSED, 0, _NEEDED, *samples)):
                pipeline.execute_command(*command)
            hello, info, refused = await pipeline.execute(raise_on_error=False)
    except (exceptions.RedisError, OSError) as error:
        return [Finding("fault", f"{name}: {explain(error, client.timeout)}", "Check that this master runs.")]
    findings = [*_judge(facts_of(hello, info)), _judge_rights(refused, names.prefix)]
    return [finding._replace(text=f"{name} {finding.text}") for finding in findings]


def _judge(facts: Facts) -> Iterator[Finding]:
    if is_too_old(facts):
        yield Finding("fault", f"is version {version_of(facts)}.", f"{NEEDED_VERSION}.")
    elif version_of(facts):
        yield Finding("ok", f"is {facts.get('server', 'version')} {version_of(facts)}.")
    else:
        yield Finding("warning", "does not tell its version.", f"{NEEDED_VERSION}.")

    policy, fix = facts.get("maxmemory_policy"), "Set maxmemory-policy to noeviction."
    if policy is None:
        fix = "Allow INFO (+info), or check with the host that it has noeviction and appendonly."
        yield Finding("warning", "does not tell its eviction policy or persistence.", fix)
        return
    if policy == "noeviction":
        yield Finding("ok", "evicts nothing.")
    elif policy.startswith("volatile"):
        yield Finding(
            "warning", f"has the eviction policy {policy}, and signs users out when it is full.", fix
        )
    else:
        yield Finding("fault", f"has the eviction policy {policy}, which can revive revoked tickets.", fix)
    if 0 < int(facts.get("maxmemory", 0)) <= int(facts.get("used_memory", 0)) and policy == "noeviction":
        yield Finding("fault", "is full, and refuses sign-ins.", "Raise maxmemory.")

    if facts.get("aof_enabled") == "1":
        yield Finding("ok", "keeps an append-only file.")
    else:
        text = "keeps no append-only file, so a restart can undo sign-outs."
        yield Finding("warning", text, "Set appendonly to yes.")


def _judge_rights(refused: Any, prefix: str) -> Finding:
    fix = f"Give the user ~{prefix}* {RIGHTS}."
    if refused is None:
        return Finding("warning", "runs scripts, but cannot list this user's rights before Redis 7.", fix)
    if isinstance(refused, Exception):
        return Finding("fault", f"refuses the store's scripts: {explain(refused, 0)}", fix)
    if refused:
        return Finding("fault", f"refuses {b', '.join(refused).decode()} on the store's keys.", fix)
    return Finding("ok", "grants the rights that the store needs.")

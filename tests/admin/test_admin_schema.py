"""Schemathesis holds the API to its own description."""

import asyncio
import os
import sys
from pathlib import Path

from starlette_authz import User
from tests.support.newsroom import Client

# Raise it for a longer search.
EXAMPLES = os.environ.get("AUTHZ_API_EXAMPLES", "4")


async def test_generated_requests_get_the_answers_that_are_described(newsroom, newsroom_url, tmp_path):
    # Not among the accounts, so no generated request can sign this administrator out.
    client = await Client(None).signed_in(newsroom.auth, User("examiner", roles="admin"))
    process = await asyncio.create_subprocess_exec(
        Path(sys.executable).with_name("schemathesis"),
        *("run", f"{newsroom_url}/access/api/openapi.json", "--no-color"),
        *("--header", f"Cookie: authz={client.cookies['authz']}", "--header", "Accept: application/json"),
        *("--phases", "fuzzing", "--mode", "all", "--seed", "7", "--max-examples", EXAMPLES),
        *("--generation-with-security-parameters", "false", "--suppress-health-check", "all"),
        # The schema does not say "exactly one of these fields", so what fits it may still be refused.
        *("--checks", "all", "--exclude-checks", "positive_data_acceptance"),
        stdout=asyncio.subprocess.PIPE,
        stderr=asyncio.subprocess.STDOUT,
        cwd=tmp_path,
    )
    output, _ = await process.communicate()
    print(output.decode())
    assert process.returncode == 0
    assert any(event.actor == "examiner" and event.kind.endswith("_changed") for event in newsroom.events)

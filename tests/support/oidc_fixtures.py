"""Two OpenID providers: a real one, and a strict one of our own for what the real one does not check."""

import json
import sys

import pytest

from tests.support.processes import Server, free_port

PEOPLE = [
    {"sub": "ada-1", "preferred_username": "ada", "groups": ["shop-admins", "chess"]},
    {"sub": "bob-2", "preferred_username": "bob", "groups": ["chess"]},
]


@pytest.fixture
def issuer(clock):
    from tests.support.strict_issuer import StrictIssuer

    with StrictIssuer(clock) as running:
        yield running


@pytest.fixture(scope="session")
def oidc_server():
    """The URL of oidc-provider-mock, whose page has a button for the `sub` of each of `PEOPLE`."""
    port = free_port()
    people = [part for claims in PEOPLE for part in ("--user-claims", json.dumps(claims))]
    with Server([sys.executable, "-m", "oidc_provider_mock", "-p", port, "-n", "true", *people], port):
        yield f"http://127.0.0.1:{port}"

"""What libraries import only when first used is loaded at start-up, so that no request waits for the disk."""

import subprocess
import sys

from tests.support.apps import SECRET

PROGRAM = """
import asyncio, sys
from starlette_authz import Auth, Oidc, SignUp, testing
from starlette_authz.accounts.addresses import normalize_email
from starlette_authz.providers.jwt.remote_json import JsonClient
from starlette_authz.providers.settings import read_ca_file
from starlette_authz.sql import SqlUsers

secret, database, issuer = sys.argv[1:]
Auth(
    secret, users=SqlUsers(database), public_url="https://shop.example", mail=testing.Outbox(),
    features=[SignUp()], providers=[Oidc("corp", issuer=issuer, client_id="shop", client_secret=None)],
)
before = set(sys.modules)
assert normalize_email("ada@b\\xfccher.example")
assert asyncio.run(JsonClient(read_ca_file(None, ""), 5).call(f"{issuer}/keys"))[0] == 200
print(*{name.partition(".")[0] for name in sys.modules.keys() - before})
"""


def test_the_http_client_and_the_tables_of_domain_names_are_loaded_at_start_up(tmp_path, issuer):
    command = [sys.executable, "-c", PROGRAM, SECRET, f"sqlite:///{tmp_path}/site.db", issuer.url]
    late = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout.split()
    assert not {"httpcore2", "h11", "idna"} & set(late)

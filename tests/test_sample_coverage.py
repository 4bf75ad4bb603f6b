"""Whatever the package seals or stores is in a frozen sample. Other tests show that the samples work."""

import base64
import json
import re
import sqlite3
from contextlib import closing
from importlib import import_module

from starlette_authz.sessions import ticket
from starlette_authz.sessions.backend import CARRIERS
from starlette_authz.sessions.keys import Keyring, Sealer
from starlette_authz.sessions.revocations import Revocations
from starlette_authz.sql import metadata
from starlette_authz.stores.redis.layout import Names, expiry_of
from tests.support import apps, sso_app
from tests.support.imports import PACKAGE, ROOT

SAMPLES = [path for path in (ROOT / "tests/samples").rglob("*.*") if not path.name.startswith("public_")]
FROZEN = "\n".join(path.read_text(errors="replace") for path in SAMPLES)
SOURCES = [path for path in (ROOT / PACKAGE).rglob("*.py") if not path.match("sessions/keys.py")]
SOURCE = "\n".join(path.read_text() for path in SOURCES)


def purposes(call):
    found = re.findall(rf'{call}(?:[\w.]+, )?f?"([^"]+)"', SOURCE)
    assert len(found) == len(re.findall(call, SOURCE)) > 0, "Spell out each purpose where its key is made."
    return [purpose for each in found for purpose in {each.format(name=name) for name in CARRIERS}]


def one_time_purposes(path):
    module = ".".join(path.relative_to(ROOT).with_suffix("").parts)
    constants = set(re.findall(r"tokens\.issue\(\s*([^,]+)", path.read_text()))
    return [getattr(import_module(module), name) for name in constants]


SEALING, DERIVING = purposes(r"\bSealer\("), ["tag", *purposes(r"\.derive\(")]
ONE_TIME = [purpose for path in SOURCES for purpose in one_time_purposes(path)]


def decoded(text):
    return base64.urlsafe_b64decode(text + "==").decode()


def payloads(purpose):
    """Return what the samples hold that was sealed for this purpose."""
    answers = re.findall(r'"clientDataJSON": "(.+?)"', FROZEN)
    text = " ".join([FROZEN, *(decoded(json.loads(decoded(each))["challenge"]) for each in answers)])
    values = re.findall(r"(?:authz_(?:refresh_)?)?([\w-]+\.[\w-]{43})", text)
    sealer = Sealer(Keyring([apps.SECRET, sso_app.SECRET]), purpose)
    return [payload for value in values if (payload := sealer.open(value.encode())) is not None]


def test_no_two_kinds_of_value_share_a_key_purpose():
    assert len({*SEALING, *DERIVING}) == len(SEALING) + len(DERIVING)


def test_the_table_of_formats_names_each_purpose():
    table = (ROOT / "docs/architecture.md").read_text().split("## Stored formats")[1]
    listed = re.findall(r"`(.+?)`", " ".join(re.findall(r"^\|.+?\|(.*?)\|", table, re.MULTILINE)))
    assert sorted(listed) == sorted(SEALING + DERIVING + ONE_TIME)


def test_each_sealing_purpose_opens_a_sample():
    assert [purpose for purpose in SEALING if not payloads(purpose)] == []


def test_each_kind_of_one_time_token_is_in_a_sample():
    assert [
        each for each in ONE_TIME if not re.search(rf"""','{each}','|"purpose": "{each}\"""", FROZEN)
    ] == []


def test_each_key_of_a_tickets_extras_is_in_a_sample():
    records = [json.loads(each) for carrier in CARRIERS for each in payloads(f"ticket/{carrier}")]
    records += [json.loads(json.loads(each)) for each in re.findall(r'ticket": ("\[.+\]")', FROZEN)]
    keys = {value for name, value in vars(ticket).items() if name.isupper() and isinstance(value, str)}
    assert {key for record in records if record[0] == 2 for key in record[-1]} == keys


def test_each_kind_of_notice_is_in_a_sample():
    kinds = set(Revocations(None, float)._stamps)
    assert set(re.findall(r"""'\["[\w-]{8}","(\w)",""", FROZEN)) == kinds


def test_each_table_has_a_sample_with_its_columns_and_a_row():
    filled = set()
    for sample in (path for path in SAMPLES if path.suffix == ".sql"):
        with closing(sqlite3.connect(":memory:")) as database:
            database.executescript(sample.read_text())
            for (name,) in database.execute("SELECT name FROM sqlite_master WHERE type = 'table'").fetchall():
                rows = database.execute(f"SELECT * FROM {name}")
                if rows.fetchone():
                    filled.add((name, *(column[0] for column in rows.description)))
    assert {(name, *table.columns.keys()) for name, table in metadata().tables.items()} - filled == set()


def test_each_kind_of_redis_key_is_in_a_sample():
    def kind(key):
        return re.sub(r"(?<=:\{..\}).+", "*", re.sub(r":\{..\}", ":{..}", key))

    names, keys = Names("authz:"), []
    for member in (getattr(names, name) for name in dir(names) if not name.startswith("_")):
        made = member("name") if callable(member) else member
        keys += made if isinstance(made, tuple) else [made]
    keys += [expiry_of(key) for key in keys if isinstance(key, bytes) and b"{feed}" in key]
    kinds = {kind(key.decode()) for key in keys if isinstance(key, bytes) and key.startswith(b"authz:")}
    assert {kind(key) for key in re.findall(r'\["[A-Z]+", "(authz:.+?)"', FROZEN)} == kinds

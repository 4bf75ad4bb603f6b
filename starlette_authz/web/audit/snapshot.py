"""The stored form of an audit, and what has changed since one was stored."""

import json
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Any

from ...base.errors import ConfigError
from ...base.files import FilePath, read_text
from .report import RouteAudit, RouteRow

VERSION = 1
MAX_SNAPSHOT_BYTES = 64 * 1024 * 1024

GUESTS = "guest"
SIGNED_IN = "signed-in"
_ACCESS = ("allowed", "denied", "conditional")
_REMAKE = "Make it with: starlette-authz routes pkg:app --format json > FILE"

Record = dict[str, Any]


def snapshot_of(audit: RouteAudit) -> str:
    """Return JSON with one route a line. Only a change of access changes it."""
    lines = ",\n".join(f"    {json.dumps(record)}" for record in _records(audit))
    return f'{{\n  "version": {VERSION},\n  "routes": [\n{lines}\n  ]\n}}\n'


def changes_since(path: FilePath, audit: RouteAudit) -> list[str]:
    """Return one line for each route that is new, gone, or open to others than the file says."""
    before, now = _by_route(_read(path)), _by_route(_records(audit))
    changes = []
    for key in sorted(before.keys() | now.keys()):
        host, route, method, _ = key
        if key not in now:
            change = "gone"
        elif key not in before:
            change = "new: " + ", ".join(f"{who} {_shown(now[key], who)}" for who in now[key]["access"])
        else:
            change = ", ".join(_differences(before[key], now[key]))
        if change:
            changes.append(f"{method} {host}{route}: {change}")
    return changes


def _records(audit: RouteAudit) -> list[Record]:
    rows = (row for row in audit.rows if row.guest.access != "unreachable")
    return [_record(row) for row in sorted(rows, key=lambda row: (row.host, row.path, row.method))]


def _record(row: RouteRow) -> Record:
    verdicts = {GUESTS: row.guest, SIGNED_IN: row.signed_in}
    verdicts |= {f"role:{role}": verdict for role, verdict in row.exceptions().items()}
    record = {
        "host": row.host,
        "path": row.path,
        "method": row.method,
        "access": {who: verdict.access for who, verdict in verdicts.items()},
        "conditions": {
            who: list(verdict.conditions) for who, verdict in verdicts.items() if verdict.conditions
        },
        "together": [list(group) for group in row.together],
    }
    return {key: value for key, value in record.items() if value}


def _by_route(records: Iterable[Record]) -> dict[tuple[str, str, str, int], Record]:
    """Two routes can look the same and both be reached, so each is numbered among its like."""
    seen: Counter[tuple[str, str, str]] = Counter()
    found = {}
    for record in records:
        key = (record.get("host", ""), record["path"], record["method"])
        seen[key] += 1
        found[*key, seen[key]] = record
    return found


def _differences(before: Record, now: Record) -> Iterator[str]:
    for who in {**now["access"], **before["access"]}:
        if _shown(before, who) != _shown(now, who):
            yield f"{who} {_shown(before, who)} -> {_shown(now, who)}"
    if before.get("together", []) != now.get("together", []):
        yield f"roles together {before.get('together', [])} -> {now.get('together', [])}"


def _shown(record: Record, who: str) -> str:
    who = who if who in record["access"] else SIGNED_IN
    conditions = record.get("conditions", {}).get(who)
    return f"{record['access'][who]} ({'; '.join(conditions)})" if conditions else str(record["access"][who])


def _read(path: FilePath) -> list[Record]:
    try:
        document = json.loads(read_text(path, MAX_SNAPSHOT_BYTES))
    except ConfigError as error:
        raise ConfigError(f"{error} {_REMAKE}") from None
    except json.JSONDecodeError as error:
        raise ConfigError(f"{path}:{error.lineno}: not valid JSON: {error.msg}. {_REMAKE}") from None
    except (RecursionError, ValueError):
        document = None
    if not isinstance(document, dict) or type(document.get("version")) is not int:
        raise ConfigError(f"{path}: is not a snapshot of routes. {_REMAKE}")
    if document["version"] != VERSION:
        raise ConfigError(
            f"{path}: has version {document['version']}, and this release reads version {VERSION}. "
            "Upgrade starlette-authz."
        )
    records = document.get("routes")
    if not isinstance(records, list):
        raise ConfigError(f"{path}: has no list of routes. {_REMAKE}")
    for number, record in enumerate(records, 1):
        if not _is_record(record):
            raise ConfigError(f"{path}: route {number} is malformed. {_REMAKE}")
    return records


def _is_record(record: Any) -> bool:
    match record:
        case {"path": str(), "method": str(), "access": {"guest": _, "signed-in": _} as access}:
            conditions = record.get("conditions", {})
            return (
                isinstance(record.get("host", ""), str)
                and all(value in _ACCESS for value in access.values())
                and isinstance(conditions, dict)
                and all(map(_is_texts, conditions.values()))
                and isinstance(together := record.get("together", []), list)
                and all(map(_is_texts, together))
            )
    return False


def _is_texts(value: object) -> bool:
    return isinstance(value, list) and all(isinstance(text, str) for text in value)

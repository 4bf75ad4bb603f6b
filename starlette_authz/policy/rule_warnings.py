"""Find rules that look as if they restrict access, and do not."""

from bisect import bisect_left
from collections.abc import Sequence
from http import HTTPMethod

from .path_index import PathIndex
from .rule_entry import Entry

_WEBDAV = {"COPY", "LOCK", "MKCOL", "MOVE", "PROPFIND", "PROPPATCH", "REPORT", "SEARCH", "UNLOCK"}
_KNOWN_METHODS = {*HTTPMethod, *_WEBDAV, "DEBUG", "PURGE", "QUERY"}

# Comparing each rule with all others on its paths is quadratic when thousands share one, so the
# search gives up after this many comparisons for each entry, on average.
_COMPARISONS_PER_ENTRY = 50
_LEAST_COMPARISONS = 50_000


def rule_warnings(entries: Sequence[Entry], paths: PathIndex[Entry], *, allows_by_default: bool) -> list[str]:
    """Return one sentence for each voided rule and each doubtful method."""
    found: list[str] = []
    for rule in dict.fromkeys(entry.rule for entry in entries):
        for method in rule._methods:
            if method not in _KNOWN_METHODS:
                found.append(
                    f"{rule} names the method {method!r}, which is not standard. Check the spelling."
                )
    budget = _LEAST_COMPARISONS + _COMPARISONS_PER_ENTRY * len(entries)
    for entry in entries:
        if entry.is_remainder or (entry.allows and not _is_selective(entry)):
            continue
        near = paths.near(entry.pattern)
        budget -= len(near)
        if budget < 0:
            break
        at = bisect_left(near, entry.number, key=lambda other: other.number)
        if entry.rule._effect == "allow":
            problem = _voided(entry, near[at + 1 :], allows_by_default)
        else:
            problem = _hidden(entry, near[:at])
        if problem is not None:
            found.append(problem)
    return list(dict.fromkeys(found))


def _hidden(entry: Entry, earlier: Sequence[Entry]) -> str | None:
    """Describe a `deny` or `only` that comes after an allow of all whom it is about."""
    for other in earlier:
        if other.allows and _includes(other, entry) and not (entry.allows and _has_callers_of(entry, other)):
            return (
                f"{entry.rule} is voided on {entry.pattern.text!r} by the earlier {other.rule}. Move it up."
            )
    return None


def _voided(entry: Entry, later: Sequence[Entry], allows_by_default: bool) -> str | None:
    """Describe an allow without which the same people would get in."""
    fix = "Use only() to refuse everyone else."
    for other in later:
        if not other.allows:
            shares_method = not (entry.methods and other.methods and entry.methods.isdisjoint(other.methods))
            if shares_method and other.overlaps(entry.pattern):
                return None
        elif _includes(other, entry) and not _has_callers_of(entry, other):
            return f"{entry.rule} shuts nobody out, because {other.rule} follows. {fix}"
    return (
        f"{entry.rule} shuts nobody out, because the default is to allow. {fix}"
        if allows_by_default
        else None
    )


def _is_selective(entry: Entry) -> bool:
    return bool(entry.is_for or entry.addresses or entry.condition)


def _has_callers_of(wide: Entry, narrow: Entry) -> bool:
    if wide.condition or not wide.subject.covers(narrow.subject):
        return False
    return not wide.addresses or bool(narrow.addresses and wide.addresses.covers(narrow.addresses))


def _includes(wide: Entry, narrow: Entry) -> bool:
    """Whether `wide` surely matches every request that `narrow` does."""
    fits_methods = wide.methods is None or (narrow.methods is not None and narrow.methods <= wide.methods)
    return fits_methods and _has_callers_of(wide, narrow) and wide.covers(narrow.pattern)

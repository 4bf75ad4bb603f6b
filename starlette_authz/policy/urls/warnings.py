"""Find rules that look as if they restrict access, and do not."""

import re
from bisect import bisect_left
from collections.abc import Iterator, Sequence
from http import HTTPMethod

from .path_index import PathIndex
from .patterns import Pattern, Span
from .rule import RuleSpec
from .rule_entry import RuleEntry
from .spellings import name_slips, path_slips

_WEBDAV = {"COPY", "LOCK", "MKCOL", "MOVE", "PROPFIND", "PROPPATCH", "REPORT", "SEARCH", "UNLOCK"}
_KNOWN_METHODS = {*HTTPMethod, *_WEBDAV, "DEBUG", "PURGE", "QUERY"}
# As Express, Flask and Yii write them.
_FOREIGN_PARAMETER = re.compile(r"/(:\w+|<\w+(:[^/]+)?>)(/|\Z)")

# Comparing every pair of rules is quadratic when thousands share a path. So a rule is compared with its
# closest neighbours, and the wider searches for a deny share an allowance. A warning may be missed then.
_NEIGHBOURS = 100
_WIDE_SEARCH_ALLOWANCE = 500_000


def rule_warnings(
    entries: Sequence[RuleEntry], paths: PathIndex[RuleEntry], *, allows_by_default: bool
) -> list[str]:
    """Return one sentence for each voided rule, each doubtful method and each slip in a refusal."""
    found = [
        f"{entry.rule} names the method {method!r}, which is not standard. Check the spelling."
        for entry in entries
        for method in entry.rule.methods
        if method not in _KNOWN_METHODS
    ]
    for rule in dict.fromkeys(entry.rule for entry in entries if not entry.allows):
        found += _slips_of(rule)
    allowance = _WIDE_SEARCH_ALLOWANCE
    for entry in entries:
        if entry.is_remainder or (entry.allows and not entry.needs_mfa and not _is_selective(entry)):
            continue
        around = paths.around(entry.pattern)
        at = bisect_left(around, entry.number, key=lambda other: other.number)
        earlier = around[max(at - _NEIGHBOURS, 0) : at]
        if first := _waiving_mfa(entry, earlier) or (
            entry.rule.effect != "allow" and _hiding(entry, earlier)
        ):
            found.append(f"{entry.rule} is voided by the earlier {first.rule}. Move it up.")
        if entry.rule.effect != "allow" or not _is_selective(entry):
            continue
        later = around[at + 1 : at + 1 + _NEIGHBOURS]
        wider = next((other for other in later if _is_wider_allow(other, entry)), None)
        end = wider.number if wider else len(entries)
        if not (wider or allows_by_default) or _is_followed_by_deny(entry, later, end) or allowance < 0:
            continue
        near = paths.near(entry.pattern)
        allowance -= len(entries) if _has_inner_wildcard(entry.pattern) else len(near)
        if not _is_followed_by_deny(entry, near, end):
            cause = f"{wider.rule} follows" if wider else "the default is to allow"
            found.append(
                f"{entry.rule} shuts nobody out, because {cause}. Use only() to refuse everyone else."
            )
    return list(dict.fromkeys(found))


def _slips_of(rule: RuleSpec) -> Iterator[str]:
    texts = [("path", pattern.text, path_slips) for pattern in rule.patterns]
    texts += [("user", name, name_slips) for name in rule.users]
    texts += [("role", name, name_slips) for name in rule.roles]
    for kind, text, find in texts:
        for slip in find(text):
            yield f"{rule}: the {kind} {text!r} {slip}. Until then, what was meant counts for refusing only."
        if kind == "path" and _FOREIGN_PARAMETER.search(text):
            yield f"{rule}: the path {text!r} is matched as plain text. Write a parameter as in '{{id}}'."
        elif kind != "path" and rule.effect == "deny" and "*" in text and text.lstrip("\\") != "*":
            yield f"{rule}: the {kind} {text!r} is matched as plain text, as names have no wildcards."


def _hiding(entry: RuleEntry, earlier: Sequence[RuleEntry]) -> RuleEntry | None:
    """Return an allow that admits all whom a later `deny` is about, or more than a later `only` would."""
    for other in earlier:
        if _is_wider_allow(other, entry) if entry.allows else other.allows and includes(other, entry):
            return other
    return None


def _waiving_mfa(entry: RuleEntry, earlier: Sequence[RuleEntry]) -> RuleEntry | None:
    """Return an allow that admits on one factor all of whom a later rule would ask two."""
    first = next((other for other in earlier if includes(other, entry)), None) if entry.needs_mfa else None
    return first if first and first.allows and not first.needs_mfa else None


def _is_followed_by_deny(entry: RuleEntry, others: Sequence[RuleEntry], end: int) -> bool:
    return any(
        not other.allows
        and entry.number < other.number < end
        and not (entry.methods and other.methods and entry.methods.isdisjoint(other.methods))
        and other.overlaps(entry.pattern)
        for other in others
    )


def _is_wider_allow(wide: RuleEntry, narrow: RuleEntry) -> bool:
    return wide.allows and includes(wide, narrow) and not _has_callers_of(narrow, wide)


def _has_inner_wildcard(pattern: Pattern) -> bool:
    """Whether a search for this pattern's neighbours may visit far more rules than it finds."""
    return any(isinstance(part, Span) or part.wildcards for part in pattern.parts[:-1])


def _is_selective(entry: RuleEntry) -> bool:
    return bool(entry.is_for or entry.addresses or entry.condition)


def _has_callers_of(wide: RuleEntry, narrow: RuleEntry) -> bool:
    if wide.condition or not wide.subject.covers(narrow.subject):
        return False
    return not wide.addresses or bool(narrow.addresses and wide.addresses.covers(narrow.addresses))


def includes(wide: RuleEntry, narrow: RuleEntry) -> bool:
    """Whether `wide` surely matches every request that `narrow` does."""
    fits_methods = wide.methods is None or (narrow.methods is not None and narrow.methods <= wide.methods)
    return fits_methods and _has_callers_of(wide, narrow) and wide.covers(narrow.pattern)

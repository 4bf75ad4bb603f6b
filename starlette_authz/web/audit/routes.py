"""The audit: every method of every route, against guests, signed-in users and each role."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import partial

from ...base.user import GUEST, User, restore_user
from ..gate import Gate
from ..guards import check_guards
from .callers import Caller
from .destinations import Checkpoint, Destination, destinations_of, gates_of
from .endpoint_checks import Check, endpoint_checks
from .findings import Findings
from .guard_checks import GUARD, NO_MIDDLEWARE, RoleCheck, SignedInCheck
from .report import RouteAudit, RouteRow, Verdict, in_series
from .routing import RouteMap, is_literal
from .url_check import Reach, Settled, UrlCheck, check_of_path, check_of_paths, reaches_of

UNCHECKED = Settled("URL rules", Verdict("allowed", "no auth middleware stands in front of this path"))

_METHOD_ORDER = {name: rank for rank, name in enumerate(["GET", "HEAD", "POST", "PUT", "PATCH", "DELETE"])}


def audit_routes(app: object) -> RouteAudit:
    """Judge every route without sending a request or calling a condition.

    Raises `ConfigError` for an app that has no auth middleware or could not start, and `Unavailable`
    if a stored role policy is not loaded.
    """
    routes = RouteMap(destinations_of(app))
    gates = gates_of(routes.destinations)
    findings = Findings(gates)
    planned = [plan for number in range(len(routes.destinations)) for plan in _plan(routes, number, findings)]
    panel = Panel(gates, findings.roles())
    rows = []
    for destination, method, checks in planned:
        rows.append(row := panel.judge(destination, method, checks))
        findings.note_row(destination, row)
    return RouteAudit(tuple(panel.by_role), tuple(rows), findings.warnings())


def check_setup(destination: Destination) -> None:
    if destination.entry is not None:
        for point in destination.way.checkpoints[-1:]:
            check_guards(destination.entry, point.gate)


def own_guard_checks(destination: Destination, paths: Sequence[str]) -> Iterator[Check]:
    """Yield the checks of the apps that guard themselves, given the path below each."""
    way = destination.way
    for guard, path in zip(way.own_guards, paths, strict=True):
        if way.checkpoints:
            yield SignedInCheck()
            yield RoleCheck(way.checkpoints[-1].gate, guard.roles_for(path))
        else:
            yield Settled(GUARD, NO_MIDDLEWARE)


def _plan(
    routes: RouteMap, number: int, findings: Findings
) -> Iterator[tuple[Destination, str, list[Check]]]:
    destination = routes.destinations[number]
    if destination.entry is None:
        return
    check_setup(destination)
    way = destination.way
    reaches = [
        reaches_of(point.gate.rules, destination.path.removeprefix(point.prefix)) if point.gate.rules else []
        for point in way.checkpoints
    ]
    own_paths = [destination.path.removeprefix(guard.prefix) for guard in way.own_guards]
    earlier: list[UrlCheck] = []
    for method in sorted(destination.methods, key=lambda name: (_METHOD_ORDER.get(name, 9), name)):
        if hider := routes.hider_of(number, method):
            why = f"{hider.path} comes first and takes all of its requests"
            yield destination, method, [Settled("route", Verdict("unreachable", why))]
            continue
        checks: list[Check] = []
        for point, found in zip(way.checkpoints, reaches, strict=True):
            findings.note_reaches(found, method)
            check = _url_check(routes, destination, method, point, found)
            checks.append(next((each for each in earlier if each.is_same_as(check)), check))
            if isinstance(check, UrlCheck):
                earlier.append(check)
        guards = [*own_guard_checks(destination, own_paths), *endpoint_checks(destination, method)]
        findings.note_guards(destination, guards)
        yield destination, method, [*(checks or [UNCHECKED]), *guards]


def _url_check(
    routes: RouteMap, destination: Destination, method: str, point: Checkpoint, reaches: list[Reach]
) -> Check:
    template = destination.path.removeprefix(point.prefix)
    if point.gate.rules is None or is_literal(template):
        return check_of_path(point, method, template, None)
    return check_of_paths(point, method, reaches, partial(_leads_to, routes, destination, method, point))


def _leads_to(routes: RouteMap, destination: Destination, method: str, point: Checkpoint, path: str) -> bool:
    """False only if a request for this path surely goes elsewhere."""
    way = destination.way
    if not is_literal(point.prefix + way.host) or destination.takes == frozenset():
        return True
    return routes.follow(method, point.prefix + path, way.host).destination is destination


class Panel:
    """A guest, a user with no role, and one user for each role."""

    def __init__(self, gates: Sequence[Gate], roles: Sequence[str]) -> None:
        self._guest = Caller(GUEST, gates, is_particular=False)
        self._member = Caller(_anyone(), gates, is_particular=False)
        self.by_role = {role: Caller(_anyone(role), gates, is_particular=False) for role in roles}
        # Only the roles that lead to a name which a route asks about are judged on that route.
        self._holders: defaultdict[str, list[str]] = defaultdict(list)
        for role, caller in self.by_role.items():
            for name in caller.folded_names():
                self._holders[name].append(role)

    def judge(self, destination: Destination, method: str, checks: Sequence[Check]) -> RouteRow:
        assert destination.entry is not None
        heading = (destination.path, method, destination.entry.name, destination.way.host)
        of_guest = [check.judge(self._guest) for check in checks]
        if of_guest[0].access == "unreachable":
            return RouteRow(*heading, of_guest[0], of_guest[0], {})
        of_member = [check.judge(self._member) for check in checks]
        of_roles = [
            {role: check.judge(self.by_role[role]) for role in self._roles_for(check)} for check in checks
        ]
        signed_in, roles = in_series(of_member), {}
        for role in sorted({role for verdicts in of_roles for role in verdicts}):
            verdict = in_series(
                [own.get(role, usual) for own, usual in zip(of_roles, of_member, strict=True)]
            )
            if verdict != signed_in:
                roles[role] = verdict
        return RouteRow(*heading, in_series(of_guest), signed_in, roles, _together(of_member, of_roles))

    def _roles_for(self, check: Check) -> set[str]:
        return {role for name in check.names for role in self._holders.get(name.casefold(), ())}


def _anyone(*roles: str) -> User:
    # No assignment can name this id.
    return restore_user("\0", "", roles, GUEST.data)


def _together(
    of_member: Sequence[Verdict], of_roles: Sequence[dict[str, Verdict]]
) -> tuple[tuple[str, ...], ...]:
    """Return the roles that pass each check, if two can do together what neither does alone."""
    groups = {
        frozenset(role for role, verdict in verdicts.items() if verdict.access != "denied")
        for usual, verdicts in zip(of_member, of_roles, strict=True)
        if usual.access == "denied"
    }
    needed = [group for group in groups if not any(other < group for other in groups)]
    return tuple(sorted(tuple(sorted(group)) for group in needed)) if len(needed) > 1 else ()

"""Turn the `web.config` files of a site into rules that decide as ASP.NET and IIS do together."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

from ....base.errors import ConfigError
from ....base.files import XmlElement
from ..rule import Match, RuleSpec
from ..subjects import literal_name
from .auth_arguments import WINDOWS_NAMES, forms_arguments
from .elements import check_element, listed, setting
from .other_urls import rules_for_other_urls
from .protections import admits_guests, protection_notes
from .result import Imported, foreign
from .site import Folder, literal_path
from .web_config import ASP_NET, IIS, LOCK_ATTRIBUTES, Scope, Sections, inherited, parse_sections, scopes_of

ANYONE = ("*",)

# With IIS sections, each path repeats the rules that it inherits.
MAX_INHERITED_RULES = 100_000

_KEYS = ("users", "roles", "verbs")
_Key = tuple[tuple[str, ...], ...]
_EVERYONE: _Key = (("*",), (), ())


@dataclass(frozen=True, slots=True)
class Clause:
    """No `verbs` means all of them. `users` is `ANYONE` alone, or holds no star."""

    allows: bool
    place: str
    users: tuple[str, ...] = ANYONE
    roles: tuple[str, ...] = ()
    verbs: tuple[str, ...] = ()
    match: Match = "any"

    @property
    def is_total(self) -> bool:
        return self.users == ANYONE and not self.verbs

    def rule(self, pattern: str) -> RuleSpec:
        # `@` is an ordinary name in these systems.
        users = [name if name in ("*", "?") else literal_name(name) for name in self.users]
        roles = [literal_name(name) for name in self.roles]
        return RuleSpec(
            "allow" if self.allows else "deny",
            [[pattern]],
            self.place,
            users or None,
            roles or None,
            self.verbs or None,
            match=self.match,
        )


def _parse_clause(element: XmlElement, *, allows: bool) -> Clause:
    """Read the `users`, `roles` and `verbs` of an element."""
    users, roles = listed(element, "users"), listed(element, "roles")
    if not users and not roles:
        raise ConfigError(f'{element.place}: <{element.tag}> needs users or roles. For all, write users="*".')
    for name in (*(user for user in users if len(user) > 1), *roles):
        if "*" in name or "?" in name:
            raise ConfigError(f"{element.place}: {name!r} is no name. '*' and '?' go alone in users.")
    verbs = tuple(verb.upper() for verb in listed(element, "verbs"))
    if "*" in verbs:
        # ASP.NET compares verbs as text, so this rule matched nothing there, whatever its author meant.
        if allows:
            raise ConfigError(
                f'{element.place}: verbs="*" matched no request, so importing it would admit more people. '
                "Remove verbs to mean all of them, or remove the rule."
            )
        verbs = ()
    if "*" in users:
        users, roles = ANYONE, ()
    return Clause(allows, element.place, users, roles, verbs)


def _both(first: Clause, second: Clause) -> Iterator[Clause]:
    """Return allow clauses that together match just the requests that both of these match."""
    verbs = first.verbs or second.verbs
    if first.verbs and second.verbs:
        verbs = _common(_with_head(first.verbs), _with_head(second.verbs))
        if not verbs:
            return
    joined = Clause(True, f"{first.place} and {second.place}", verbs=verbs)
    if ANYONE in (first.users, second.users):
        narrower = second if first.users == ANYONE else first
        yield replace(joined, users=narrower.users, roles=narrower.roles)
        return
    users, roles = _common(first.users, second.users), _common(first.roles, second.roles)
    if roles != first.roles and _common(second.roles, first.roles) != second.roles:
        raise ConfigError(
            f"{joined.place}: system.web and system.webServer must both allow, and ask for different roles. "
            "A rule cannot demand two roles at once: keep one of the sections, and add a guard for the other."
        )
    if users or roles:
        yield replace(joined, users=users, roles=roles)
    for one, other in ((first, second), (second, first)):
        if one.users and other.roles:
            yield replace(joined, users=one.users, roles=other.roles, match="all")


def _common(first: tuple[str, ...], second: tuple[str, ...]) -> tuple[str, ...]:
    folded = {name.casefold() for name in second}
    return tuple(name for name in first if name.casefold() in folded)


def _with_head(verbs: tuple[str, ...]) -> tuple[str, ...]:
    return (*verbs, "HEAD") if "GET" in verbs else verbs


def import_web_configs(files: Iterable[tuple[Folder, XmlElement]], site: Path, place: str) -> Imported:
    """Import each file's root element for its folder, which is below `site`."""
    scopes = [scope for folder, root in files for scope in scopes_of(root, folder)]
    notes = list(protection_notes(scopes))
    asp_net, iis = parse_sections(scopes, ASP_NET), parse_sections(scopes, IIS)
    notes += [*_starred_verbs(asp_net), *_starred_verbs(iis)]
    rules = list(_guest_denies(scopes, notes))
    ruled = {*asp_net, *iis, *(scope.key for scope in scopes if admits_guests(scope) is False)}
    rules += _joined_rules(asp_net, iis, notes, place) if iis else _asp_net_rules(asp_net)
    rules = [*rules_for_other_urls(rules, scopes, ruled, site, notes), *rules]
    arguments = forms_arguments(scopes, notes)
    if not arguments and not any(WINDOWS_NAMES in note for note in notes):
        # Windows sign-in is the default, so a site need not declare it.
        denies = (rule for rule in rules if rule.effect == "deny")
        named = [rule for rule in denies if any("\\" in name[1:] for name in (*rule.users, *rule.roles))]
        notes += [f"{rule.origin}: {WINDOWS_NAMES}" for rule in named[:1]]
    return foreign(rules, notes, arguments)


def _asp_net_rules(sections: Sections) -> Iterator[RuleSpec]:
    for key in _deepest_first(sections):
        for section in reversed(sections[key]):
            pattern = _pattern(section.scope)
            yield from (_asp_net_clause(element).rule(pattern) for element in section.element.children)


def _joined_rules(asp_net: Sections, iis: Sections, notes: list[str], place: str) -> Iterator[RuleSpec]:
    """Give each path a list that decides every request, since `clear` and `remove` undo what is above."""
    asp_net_clause = cache(_asp_net_clause)
    by_path = asp_net | iis
    room = MAX_INHERITED_RULES
    for key in _deepest_first(by_path):
        last = by_path[key][-1]
        ordered = [child for above in reversed(inherited(asp_net, key)) for child in above.element.children]
        edits = [child for above in inherited(iis, key) for child in above.element.children]
        room -= len(ordered) + len(edits)
        clauses = _join(
            [asp_net_clause(child) for child in ordered], _iis_list(edits, notes), last.element.place
        )
        for clause in clauses:
            room -= 1
            if room < 0:
                raise ConfigError(
                    f"{place}: its paths inherit more than {MAX_INHERITED_RULES:,} rules in all. "
                    "Import its folders one by one."
                )
            yield clause.rule(_pattern(last.scope))


def _join(ordered: list[Clause], unordered: list[Clause], place: str) -> Iterator[Clause]:
    """Allow what ASP.NET's first match allows, if an IIS allow matches too and no IIS deny does."""
    yield from (clause for clause in unordered if not clause.allows)
    grants = [clause for clause in unordered if clause.allows]
    grants = [clause for clause in grants if clause.is_total][:1] or grants
    ordered = [*ordered, Clause(True, place)]
    del ordered[next(at for at, clause in enumerate(ordered) if clause.is_total) + 1 :]
    # An allow just before the closing allow-all changes nothing, and might not be possible to join.
    while len(ordered) > 1 and ordered[-1].allows and ordered[-2].allows:
        del ordered[-2]
    for clause in ordered:
        if not clause.allows:
            yield clause
        elif clause.is_total:
            yield from grants
        elif grants and grants[0].is_total:
            yield clause
        else:
            yield from (joined for grant in grants for joined in _both(clause, grant))
    if ordered[-1].allows and not (grants and grants[0].is_total):
        yield Clause(False, place)


def _asp_net_clause(element: XmlElement) -> Clause:
    check_element(element, ("allow", "deny"), (*_KEYS, *LOCK_ATTRIBUTES))
    return _parse_clause(element, allows=element.tag == "allow")


def _iis_list(edits: list[XmlElement], notes: list[str]) -> list[Clause]:
    """Apply `add`, `remove` and `clear` to the allow-all that every site inherits from the server."""
    clauses: dict[_Key, list[Clause]] = {_EVERYONE: [Clause(True, "the server's inherited rule")]}
    for element in edits:
        check_element(element, ("add", "remove", "clear"), ("accesstype", *_KEYS, *LOCK_ATTRIBUTES))
        key = tuple(tuple(item.casefold() for item in listed(element, name)) for name in _KEYS)
        if element.tag == "clear":
            clauses.clear()
        elif element.tag == "add":
            access = setting(element, "accesstype")
            if access not in ("allow", "deny"):
                raise ConfigError(f'{element.place}: <add> needs accessType="Allow" or accessType="Deny".')
            clauses.setdefault(key, []).append(_parse_clause(element, allows=access == "allow"))
        elif clauses.pop(key, None) is None and key != _EVERYONE:
            notes.append(
                f"{element.place}: <remove> removes nothing: no rule has its users, roles and verbs. "
                "Spell them as the rule that should go does, or use <clear>."
            )
    return [clause for same_key in clauses.values() for clause in same_key]


def _starred_verbs(sections: Sections) -> Iterator[str]:
    for section in (section for same_path in sections.values() for section in same_path):
        for element in section.element.children:
            if element.tag != "remove" and "*" in listed(element, "verbs"):
                yield (
                    f'{element.place}: verbs="*" now denies every verb, though it may have denied none. '
                    "Remove verbs to mean all of them, or remove the rule."
                )


def _guest_denies(scopes: list[Scope], notes: list[str]) -> Iterator[RuleSpec]:
    """Without anonymous access, IIS refuses guests before it looks at any rule."""
    switches = [(scope, admits_guests(scope)) for scope in scopes]
    for scope in (scope for scope, admits in switches if admits is False):
        place = scope.element.place
        if any(admits and below.key[: len(scope.key)] == scope.key for below, admits in switches):
            notes.append(
                f"{place}: anonymous access is off here and on again below, so no rule was made of it. "
                "Add a deny for users '?' on the paths where it is off."
            )
            continue
        # Beside such a setting is the note that asks for this rule to be checked.
        with suppress(ConfigError):
            yield Clause(False, place, users=("?",)).rule(_pattern(scope))


def _deepest_first(sections: Sections) -> list[Folder]:
    return sorted(sections, key=lambda key: -len(key))


def _pattern(scope: Scope) -> str:
    return literal_path(scope.path, scope.element.place) + "/**"

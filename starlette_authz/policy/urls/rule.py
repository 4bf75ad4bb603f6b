"""URL rules as the package holds them, checked as they are written."""

import copy
import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Literal

from ...base.arguments import Names, parse_flag, parse_names
from ...base.errors import ConfigError
from ..conditions import Condition, ConditionFunction
from .addresses import parse_addresses
from .patterns import CONTROL_CHARACTER, Pattern, Span, parse_pattern, parse_patterns
from .subjects import parse_subject

Effect = Literal["allow", "deny", "only"]
Match = Literal["any", "all"]
Conditions = Mapping[str, ConditionFunction]
Argument = str | list[str] | bool


class RuleSpec:
    """A rule's checked arguments. Its repr is the call that makes it."""

    def __init__(
        self,
        effect: Effect,
        paths: Iterable[Names],
        origin: str,
        users: Names | None = None,
        roles: Names | None = None,
        methods: Names | None = None,
        ips: Names | None = None,
        when: ConditionFunction | str | None = None,
        match: Match = "any",
        mfa: bool = False,
    ) -> None:
        self.effect = effect
        self.origin = origin
        self.patterns = _parse_paths(paths, origin, may_refuse=effect != "allow")
        # Rules by folder put the folder before each of `patterns`, and leave these.
        self.written_paths = tuple(pattern.text for pattern in self.patterns)
        # Arguments as they were written. An empty one was left out.
        self.users = _parse_list(users, f"{origin}: users")
        self.roles = _parse_list(roles, f"{origin}: roles")
        self.methods = _parse_methods(methods, origin)
        self.ips = _parse_list(ips, f"{origin}: ips")
        self.match = match
        self.subject = parse_subject(self.users, self.roles, match, origin)
        self.addresses = parse_addresses(self.ips, f"{origin}: ips") if self.ips else None
        if isinstance(when, str) and not when.strip():
            raise ConfigError(f"{origin}: when is empty. Name a condition, or leave the argument out.")
        self.when = when if when is None or isinstance(when, str) else Condition(when, origin)
        self.mfa = _parse_mfa(mfa, effect, origin)

    def arguments(self) -> dict[str, Argument]:
        """The keyword arguments that were given, with a condition by its name."""
        lists = {"users": self.users, "roles": self.roles, "methods": self.methods, "ips": self.ips}
        arguments: dict[str, Argument] = {key: list(value) for key, value in lists.items() if value}
        if self.when is not None:
            arguments["when"] = self.when if isinstance(self.when, str) else self.when.name
        if self.subject.needs_both:
            arguments["match"] = "all"
        if self.mfa:
            arguments["mfa"] = True
        return arguments

    def __repr__(self) -> str:
        words = [repr(pattern.text) for pattern in self.patterns]
        for key, value in self.arguments().items():
            words.append(f"{key}={value[0] if isinstance(value, list) and len(value) == 1 else value!r}")
        return f"{self.effect}({', '.join(words)})"

    def __str__(self) -> str:
        return f"{self!r} at {self.origin}"


class RuleList:
    """The checked arguments of `Rules`."""

    def __init__(
        self,
        rules: Iterable[RuleSpec] | Mapping[str, Iterable[RuleSpec]],
        default: Literal["allow", "deny"] = "deny",
        ignore_case: bool = False,
        conditions: Conditions | None = None,
    ) -> None:
        if default not in ("allow", "deny"):
            raise ConfigError(f'Rules(default=) must be "allow" or "deny", not {default!r}.')
        parse_flag(ignore_case, "Rules(ignore_case=)")
        if not isinstance(conditions, Mapping | None):
            raise ConfigError("Rules(conditions=) must map names to functions.")
        listed = _by_folder(rules) if isinstance(rules, Mapping) else list(rules)
        # Paths are absolute here, and each `when` is a Condition or None.
        self.rules = tuple(_with_condition(rule, conditions or {}) for rule in listed)
        self.default = default
        self.ignore_case = ignore_case


def _by_folder(folders: Mapping[str, Iterable[RuleSpec]]) -> Iterator[RuleSpec]:
    roots = [(parse_pattern(folder, "A folder of Rules"), rules) for folder, rules in folders.items()]
    for root, rules in sorted(roots, key=lambda pair: -len(pair[0].parts)):
        if any(isinstance(part, Span) for part in root.parts):
            raise ConfigError(f"The folder {root.text!r} of Rules has no one depth. Name the folder alone.")
        for rule in rules:
            moved = copy.copy(rule)
            moved.patterns = tuple(
                parse_pattern(root.text.removesuffix("/") + pattern.text, rule.origin)
                for pattern in rule.patterns
            )
            yield moved


def _with_condition(rule: RuleSpec, conditions: Conditions) -> RuleSpec:
    """Look up a named condition, and check that each path gives it the arguments that it needs."""
    when = rule.when
    if when is None:
        return rule
    if isinstance(when, str):
        if when not in conditions:
            raise ConfigError(
                f"{rule.origin}: the condition {when!r} is unknown. "
                f"Pass conditions={{{when!r}: function}}; those given are {list(conditions)}."
            )
        rule = copy.copy(rule)
        when = rule.when = Condition(conditions[when], rule.origin, when)
    for pattern in rule.patterns:
        for name in sorted({"user", "request"}.intersection(pattern.capture_names)):
            raise ConfigError(
                f"{rule.origin}: the capture {{{name}}} would hide the condition's own {name!r}. Rename it."
            )
        for name in sorted(when.required - {"user", "request", *pattern.capture_names}):
            raise ConfigError(
                f"{rule.origin}: the condition {when.name!r} needs {name!r}, which {pattern.text!r} does "
                "not capture. A condition can take user, request and the captures of the path."
            )
    return rule


def _parse_paths(paths: Iterable[Names], origin: str, *, may_refuse: bool) -> tuple[Pattern, ...]:
    patterns: list[Pattern] = []
    for value in paths:
        found = parse_patterns(value, origin)
        if not found:
            raise ConfigError(f"{origin}: the list of paths is empty. Write '/**' for every path.")
        patterns += found
    # Meant as a wildcard or as a query, it would leave open what the rule was written to close.
    for pattern in patterns:
        if may_refuse and "?" in pattern.text:
            raise ConfigError(
                f"{origin}: the path {pattern.text!r} has a '?', which is no wildcard, and rules never see "
                "the query. Use '*' for any text in a segment."
            )
    return tuple(patterns) or (parse_pattern("/**", origin),)


def _parse_list(value: Names | None, place: str) -> tuple[str, ...]:
    if value is None:
        return ()
    names = parse_names(value, place)
    # Between double quotes, DOMAIN\nancy holds a line break, and a deny of that name would miss her.
    for name in names:
        if CONTROL_CHARACTER.search(name):
            raise ConfigError(f"{place} holds a control character in {name!r}. Write a backslash twice.")
    return names


def _parse_mfa(mfa: object, effect: Effect, origin: str) -> bool:
    if not isinstance(mfa, bool):
        raise ConfigError(f"{origin}: mfa must be true or false, without quotes, not {mfa!r}.")
    if mfa and effect == "deny":
        raise ConfigError(
            f"{origin}: mfa has no meaning on a deny, which admits nobody. Put it on an allow or an only."
        )
    return mfa


def _parse_methods(value: Names | None, origin: str) -> tuple[str, ...]:
    texts = _parse_list(value, f"{origin}: methods")
    return () if texts == ("*",) else tuple(_parse_method(text, origin) for text in texts)


def _parse_method(text: str, origin: str) -> str:
    method = text.upper()
    if method in ("WEBSOCKET", "WS"):
        raise ConfigError(f"{origin}: methods holds {text!r}. A WebSocket handshake counts as 'GET'.")
    if method in ("ANY", "ALL") or not re.fullmatch(r"[A-Z][A-Z0-9_-]*", method):
        raise ConfigError(
            f"{origin}: methods holds {text!r}. List HTTP methods, as in 'GET, POST', "
            "or leave the argument out for all of them."
        )
    return method

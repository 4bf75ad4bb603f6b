"""The TOML form of URL rules."""

import json
from difflib import get_close_matches
from typing import Any

from ...base.errors import ConfigError
from ...base.file_version import take_version
from ...base.files import FilePath, parse_toml, toml_table_places
from .rule import Argument, Effect, RuleList, RuleSpec

VERSION = 1

_EFFECTS: tuple[Effect, ...] = ("allow", "deny", "only")
_ARGUMENTS = ("users", "roles", "methods", "ips", "when", "match", "mfa")
_SETTINGS = ("version", "default", "ignore_case")


def parse_rule_file(text: str, path: FilePath) -> tuple[list[RuleSpec], dict[str, Any]]:
    """Return a file's rules, and those arguments of `RuleList` that it sets."""
    settings = parse_toml(text, path)
    take_version(settings, VERSION, path)
    _refuse_unknown_keys(settings, (*_SETTINGS, "rule"), str(path))
    tables = settings.pop("rule", [])
    if not isinstance(tables, list) or not all(isinstance(table, dict) for table in tables):
        raise ConfigError(f"{path}: start each rule with [[rule]], in double brackets.")
    if settings.get("default", "deny") not in ("allow", "deny"):
        raise ConfigError(f'{path}: default must be "allow" or "deny", not {settings["default"]!r}.')
    if not isinstance(settings.get("ignore_case", False), bool):
        raise ConfigError(f"{path}: ignore_case must be true or false, without quotes.")
    places = toml_table_places(text, path, "rule", len(tables))
    return [_parse_rule(table, place) for table, place in zip(tables, places, strict=True)], settings


def rules_to_toml(rules: RuleList) -> str:
    """Return a rule file that decides the same, given the same `conditions`."""
    lines = [f"version = {VERSION}", f"default = {_value(rules.default)}"]
    if rules.ignore_case:
        lines.append("ignore_case = true")
    for rule in rules.rules:
        arguments = rule.arguments()
        if arguments.get("when") == "<lambda>":
            raise ConfigError(f"{rule.origin}: a file cannot hold a lambda. Name it in conditions=.")
        lines += ["", "[[rule]]", f"{rule.effect} = {_value([pattern.text for pattern in rule.patterns])}"]
        lines += [f"{key} = {_value(value)}" for key, value in arguments.items()]
    return "\n".join(lines) + "\n"


def _parse_rule(table: dict[str, Any], place: str) -> RuleSpec:
    for key in _SETTINGS:
        if key in table:
            raise ConfigError(f"{place}: {key} is for the whole file. Move it above the first [[rule]].")
    _refuse_unknown_keys(table, (*_EFFECTS, *_ARGUMENTS), place)
    effects = [effect for effect in _EFFECTS if effect in table]
    if len(effects) != 1:
        raise ConfigError(f'{place}: needs exactly one of allow, deny and only, as in only = ["/admin/**"].')
    paths = table.pop(effects[0])
    return RuleSpec(effects[0], [paths], place, **table)


def _refuse_unknown_keys(table: dict[str, Any], known: tuple[str, ...], place: str) -> None:
    # A key that was skipped could widen a rule.
    for key in table:
        if key not in known:
            guess = "".join(f" Did you mean {near!r}?" for near in get_close_matches(key.lower(), known, 1))
            raise ConfigError(f"{place}: the key {key!r} is unknown.{guess} The keys are {', '.join(known)}.")


def _value(value: Argument) -> str:
    # JSON's strings, arrays and booleans are valid TOML, as rules hold no control characters.
    return json.dumps(value, ensure_ascii=False)

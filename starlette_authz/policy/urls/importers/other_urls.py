"""A server shows some pages at a second URL, such as a folder's. Rules for the page must hold there too."""

from collections.abc import Iterator
from contextlib import suppress
from itertools import takewhile
from pathlib import Path

from ....base.errors import ConfigError
from ....base.files import XmlElement, read_text
from ..patterns import split_path
from ..rule import RuleSpec
from .elements import setting
from .protections import rewrite_rules, sections
from .site import Folder, find_below, literal_path
from .web_config import Scope

_DEFAULT_DOCUMENTS = ("default.htm", "default.asp", "index.htm", "index.html", "iisstart.htm", "default.aspx")


def rules_for_other_url(rules: list[RuleSpec], url: str, page: Folder, notes: list[str]) -> list[RuleSpec]:
    """Return rules to put first, so that `url` refuses whoever `page` does and admits nobody new."""
    at_url, at_page = _deciding(rules, tuple(split_path(url))), _deciding(rules, page)
    # A deny that both have holds already, unless an allow for the URL alone comes before it.
    is_wider = any(not _is_deny(rule) and rule not in at_page for rule in at_url)
    denies = [rule for rule in at_page if _is_deny(rule) and (is_wider or rule not in at_url)]
    if not denies or list(map(_meaning, at_url)) == list(map(_meaning, at_page)):
        return []
    # Two ordered lists can be joined only if one of them has nothing but denies, and can go first.
    if all(map(_is_deny, at_url)):
        return [_moved(rule, url) for rule in (*at_url, *at_page)]
    if all(rule in takewhile(_is_deny, at_page) for rule in denies):
        return [_moved(rule, url) for rule in denies]
    notes.append(
        f"{denies[0].origin}: the page '/{'/'.join(page)}' is also served as {url!r}, which has other "
        f"rules. If the new app serves it there, add {url!r} to the paths of the page's rules."
    )
    return []


def open_folders(rules: list[RuleSpec]) -> Iterator[str]:
    """PRADO's rules for a folder are for the pages in it, so they miss the folder's own path."""
    denies = [rule for rule in rules if _is_deny(rule)]
    places: dict[str, str] = {}
    for rule in denies:
        for pattern in rule.patterns:
            folder = pattern.text.removesuffix("/*/**")
            if folder == pattern.text or folder in places:
                continue
            same_or_wider = (
                other for other in denies if _is_total(other) or _meaning(other) == _meaning(rule)
            )
            if not any(_matches(other, tuple(split_path(folder))) for other in same_or_wider):
                places[folder] = rule.origin
    for folder, place in places.items():
        yield (
            f"{place}: this deny is for the pages in {folder + '/'!r}, and leaves that path itself open. "
            f"If the new app serves it, change {folder + '/*/**'!r} to {folder + '/**'!r} in the TOML."
        )


def has_own_deny(rules: list[RuleSpec], page: Folder | None) -> bool:
    """Whether a deny that is not for the whole site covers this page, or with None, any page."""
    narrow = (rule for rule in rules if _is_deny(rule) and all(p.text != "/**" for p in rule.patterns))
    return any(page is None or _matches(rule, page) for rule in narrow)


def _deciding(rules: list[RuleSpec], path: Folder) -> list[RuleSpec]:
    """The rules for a path, less those that are never reached or only repeat the default."""
    found = []
    for rule in rules:
        if _matches(rule, path):
            found.append(rule)
            if _is_total(rule):
                break
    while found and not _is_deny(found[-1]):
        found.pop()
    return found


def _matches(rule: RuleSpec, path: Folder) -> bool:
    return any(pattern.matches(path, fold=True, typed=False) for pattern in rule.patterns)


def _is_deny(rule: RuleSpec) -> bool:
    return rule.effect == "deny"


def _is_total(rule: RuleSpec) -> bool:
    return rule.subject.is_everyone and not rule.methods and not rule.ips


def _meaning(rule: RuleSpec) -> object:
    return rule.effect, rule.arguments()


def _moved(rule: RuleSpec, url: str) -> RuleSpec:
    users, roles, methods, ips = (names or None for names in (rule.users, rule.roles, rule.methods, rule.ips))
    return RuleSpec(rule.effect, [[url]], rule.origin, users, roles, methods, ips, match=rule.match)


def rules_for_other_urls(
    rules: list[RuleSpec], scopes: list[Scope], ruled: set[Folder], site: Path, notes: list[str]
) -> Iterator[RuleSpec]:
    """`ruled` holds the case-folded paths that have rules of their own."""
    for url, page in (*_default_documents(scopes, ruled, site, notes), *_mappings(scopes, notes)):
        # A URL that no pattern can spell is not one that the server would have served.
        with suppress(ConfigError):
            yield from rules_for_other_url(rules, literal_path(url, "") or "/", page, notes)
    notes += _friendly_urls(rules, site)
    for scope in scopes:
        with suppress(ConfigError):  # It is reported with the rewrite rules that block.
            notes += _rewrites(rules, scope)


def _friendly_urls(rules: list[RuleSpec], site: Path) -> Iterator[str]:
    pages = (rule for rule in rules if _is_deny(rule) and ".aspx/" in rule.patterns[0].text.lower())
    with suppress(ConfigError):
        packages = find_below(site, ["packages.config"])
        listed = read_text(packages) if packages and packages.is_file() else ""
        if "AspNet.FriendlyUrls" in listed and (rule := next(pages, None)):
            yield (
                f"{rule.origin}: {packages} lists FriendlyUrls, which serves each page without '.aspx' too. "
                "If the new app keeps those URLs, add them to the rules."
            )


def _default_documents(
    scopes: list[Scope], ruled: set[Folder], site: Path, notes: list[str]
) -> Iterator[tuple[Folder, Folder]]:
    settings = [
        (scope.key, section)
        for scope in sorted(scopes, key=lambda scope: (len(scope.path), scope.file_depth))
        for section in _readable(scope, notes, "system.webserver", "defaultdocument")
    ]
    pages = (scope.path for scope in scopes if scope.key in ruled)
    for folder in dict.fromkeys(page[:depth] for page in pages for depth in range(len(page))):
        key = tuple(name.casefold() for name in folder)
        for name in _document_names([section for above, section in settings if key[: len(above)] == above]):
            if key + _segments(name) in ruled:
                yield folder, folder + _segments(name)
            # IIS serves the first that exists.
            if _exists(site, folder + _segments(name)):
                break


def _document_names(inherited: list[XmlElement]) -> list[str]:
    names, is_enabled = list(_DEFAULT_DOCUMENTS), True
    for section in inherited:
        is_enabled = {"true": True, "false": False}.get(setting(section, "enabled"), is_enabled)
        added: list[str] = []
        for edit in (edit for files in section.find_all("files") for edit in files.children):
            value = setting(edit, "value").casefold()
            names = [name for name in names if edit.tag != "clear" and name != value]
            if edit.tag == "add" and _segments(value):
                added.append(value)
        names = added + names
    return names if is_enabled else []


def _mappings(scopes: list[Scope], notes: list[str]) -> Iterator[tuple[Folder, Folder]]:
    for scope in scopes:
        for section in _readable(scope, notes, "system.web", "urlmappings"):
            for added in section.find_all("add") if setting(section, "enabled") != "false" else ():
                url, page = (added.attributes.get(name, "") for name in ("url", "mappedurl"))
                if url and page:
                    yield scope.path + _segments(url), scope.path + _segments(page)


def _rewrites(rules: list[RuleSpec], scope: Scope) -> Iterator[str]:
    for rule, action in rewrite_rules(scope):
        target = setting(action, "url").partition("?")[0]
        page = (() if target.startswith("/") else scope.path) + _segments(target)
        if setting(action, "type") == "rewrite" and has_own_deny(rules, None if "{" in target else page):
            yield (
                f"{rule.place}: the <rewrite> rule {rule.attributes.get('name', '')!r} serves pages at other "
                "URLs, which their rules do not cover. If the new app keeps those, add them to the rules."
            )


def _readable(scope: Scope, notes: list[str], *tags: str) -> list[XmlElement]:
    try:
        return sections(scope, *tags)
    except ConfigError as error:
        notes.append(f"{error} Until then, a page may be open at a second URL.")
        return []


def _exists(site: Path, path: Folder) -> bool:
    try:
        return find_below(site, path) is not None
    except ConfigError:
        return False


def _segments(url: str) -> Folder:
    names = url.strip().partition("?")[0].replace("\\", "/").split("/")
    return tuple(name for name in names if name not in ("", ".", "~"))

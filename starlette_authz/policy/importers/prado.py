"""Turn a PRADO site's `config.xml` files and `application.xml` into rules."""

from collections.abc import Iterable, Iterator
from datetime import timedelta
from pathlib import Path
from typing import Any

from ...base.errors import ConfigError
from ...base.files import XmlElement, read_xml
from ..rule import Match
from .elements import count, descendants, flag
from .prado_rule import read_prado_rule
from .result import Imported, foreign
from .site import Folder, find_below

_REMEMBER_FOR = timedelta(days=30)


def import_prado(
    files: Iterable[tuple[Folder, XmlElement]], base: Path, match: Match | None, place: str
) -> Imported:
    """Import each file's root element for its folder. `base` is the folder that PRADO calls `Application`."""
    ordered = sorted(files, key=lambda file: (file[1].tag == "application", -len(file[0])))
    modules = [module for _, root in ordered for module in root.find_all("modules", "module")]
    guest_name = next((m.attributes["guestname"] for m in modules if "guestname" in m.attributes), "Guest")
    notes: list[str] = []
    rules = [
        read_prado_rule(element, folder, match, guest_name, notes)
        for folder, root in ordered
        for element in _rule_elements(root, base, notes)
    ]
    return foreign(rules, notes, _auth_arguments(modules, notes), place)


def pages_folder(application: XmlElement, base: Path) -> Path:
    """Return the folder that holds the pages of an `application.xml`."""
    name = "Application.pages"
    for service in _page_services(application):
        name = service.attributes.get("basepath", name)
    folder = _resolve(name, base, "")
    if folder is None or not folder.is_dir():
        raise ConfigError(
            f"{application.place}: its pages folder {name!r} is not beside it. "
            "Put it there, or name the file alone if no folder has rules."
        )
    return folder


def _rule_elements(root: XmlElement, base: Path, notes: list[str]) -> Iterator[XmlElement]:
    if root.tag not in ("application", "configuration"):
        raise ConfigError(
            f"{root.place}: <{root.tag}> is not the root of a web.config, config.xml or application.xml."
        )
    holders = [root, *_page_services(root)]
    sections = [section for holder in holders for section in holder.find_all("authorization")]
    for element in descendants(root):
        is_stray_section = element.tag == "authorization" and element not in sections
        if element.children and (is_stray_section or _holds_stray_rules(element, root)):
            raise ConfigError(
                f"{element.place}: these rules are not for pages, and cannot be imported. "
                "Move them into the <authorization> of the page service or of a config.xml, or remove them."
            )
    for element in (*root.find_all("allow"), *root.find_all("deny")):
        raise ConfigError(f"{element.place}: <{element.tag}> belongs inside <authorization>.")
    for holder in holders:
        for include in holder.find_all("include"):
            _check_include(include, base)
    filled = [section for section in sections if section.children or section.attributes]
    if len(filled) > 1:
        raise ConfigError(f"{filled[1].place}: is a second <authorization>, and PRADO reads one. Merge them.")
    for section in filled:
        for name in section.attributes:
            raise ConfigError(f"{section.place}: <authorization> has the unknown attribute {name!r}.")
        if root.tag == "application" and section in root.children:
            notes.append(f"{section.place}: imported, though PRADO reads rules only inside the page service.")
        yield from section.children


def _holds_stray_rules(element: XmlElement, root: XmlElement) -> bool:
    """Whether this looks like a misspelt `<authorization>`."""
    has_rules = any(child.tag in ("allow", "deny") for child in element.children)
    return has_rules and element.tag != "authorization" and element in root.children


def _check_include(include: XmlElement, base: Path) -> None:
    """An included file may depend on a PHP expression, so one is accepted only if it has no rules."""
    name = include.attributes.get("file", "")
    path = _resolve(name, base, ".xml")
    if path is None or any(e.tag in ("authorization", "include") for e in descendants(read_xml(path))):
        raise ConfigError(
            f"{include.place}: the included file {name!r} may hold rules, and cannot be followed. "
            "Copy its rules into this file, and remove the <include>."
        )


def _resolve(name: str, base: Path, suffix: str) -> Path | None:
    alias, *names = name.strip().replace("\\", ".").split(".")
    if alias.lower() != "application" or not names:
        return None
    return find_below(base, [*names[:-1], names[-1] + suffix])


def _page_services(root: XmlElement) -> list[XmlElement]:
    return [
        service
        for service in root.find_all("services", "service")
        if service.attributes.get("id", "").lower() == "page"
        or service.attributes.get("class", "").lower().endswith("pageservice")
    ]


def _auth_arguments(modules: list[XmlElement], notes: list[str]) -> dict[str, Any]:
    arguments: dict[str, Any] = {}
    for module in modules:
        if page := module.attributes.get("loginpage", "").strip():
            arguments["login_url"] = "/" + page.replace(".", "/")
        expiry = timedelta(seconds=count(module, "authexpire", 0))
        if expiry:
            arguments["timeout"] = expiry
        remembers = flag(module, "allowautologin")
        if remembers:
            arguments["remember_for"] = expiry or _REMEMBER_FOR
        elif remembers is False:
            notes.append(f"{module.place}: AllowAutoLogin is off. Offer no 'remember' field at sign-in.")
        if module.find_all("user"):
            notes.append(f"{module.place}: accounts are not rules. Read them with Users.from_file().")
    return arguments

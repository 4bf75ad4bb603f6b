"""Turn a PRADO site's `config.xml` files and `application.xml` into rules and arguments of `Auth`."""

import re
from collections.abc import Iterable, Iterator
from datetime import timedelta
from pathlib import Path
from typing import Any

from ....base.errors import ConfigError
from ....base.files import XmlElement
from ..rule import Match, RuleSpec
from ..subjects import literal_name
from .auth_arguments import login_url_argument
from .elements import check_element, descendants, has_clauses, listed, setting
from .other_urls import has_own_deny, open_folders, rules_for_other_url
from .prado_files import Namespaces, holders, page_services
from .protections import GUARD_MODULE
from .result import Imported, foreign
from .site import Folder, literal_path

_DEFAULT_PRIORITY = 10
_PRADOS_OWN = re.compile(r"System\.|\\?Prado\\|T[A-Z]\w+$")

_REMEMBER_FOR = timedelta(days=30)
_MAX_REMEMBER_FOR = timedelta(days=400)


def import_prado(files: Iterable[tuple[Folder, XmlElement]], base: Path, match: Match | None) -> Imported:
    """Import each file's root element for its folder. `base` is the folder that PRADO calls `Application`."""
    ordered = sorted(files, key=lambda file: (file[1].tag == "application", -len(file[0])))
    notes: list[str] = []
    elements = [(folder, element) for folder, root in ordered for element in _rule_elements(root, notes)]
    # From the top down, since a folder can use the aliases of those above it.
    namespaces = Namespaces(base)
    roots = [each for _, root in reversed(ordered) for each in namespaces.with_includes(root)][::-1]
    modules = [m for root in roots for holder in holders(root) for m in holder.find_all("modules", "module")]
    guest_name = next((m.attributes["guestname"] for m in modules if "guestname" in m.attributes), "Guest")
    rules = [_parse_prado_rule(element, folder, match, guest_name, notes) for folder, element in elements]
    _check_priorities([element for _, element in elements])
    services = [service for root in roots for service in page_services(root)]
    notes += [*open_folders(rules), *_module_notes(modules, rules), *_other_services(services)]
    for page in dict.fromkeys(setting(service, "defaultpage") or "home" for service in services) or ["home"]:
        rules = [*rules_for_other_url(rules, "/", tuple(page.split(".")), notes), *rules]
    return foreign(rules, notes, _auth_arguments(modules, notes))


def _check_priorities(elements: list[XmlElement]) -> None:
    """Not every PRADO reads `priority`, so it is accepted only where the order is the same without it."""
    highest: dict[str, tuple[float, XmlElement]] = {}
    for element in elements:
        text = setting(element, "priority") or str(_DEFAULT_PRIORITY)
        if not re.fullmatch(r"-?[0-9]+(\.[0-9]+)?", text):
            raise ConfigError(f"{element.place}: priority must be a number, not {text!r}.")
        priority = float(text)
        for tag, (earlier, other) in highest.items():
            if tag != element.tag and earlier > priority:
                raise ConfigError(
                    f"{element.place}: priority would put this rule ahead of {other.place}, and that is not "
                    "supported. Reorder the rules by hand, lowest number first, and remove priority."
                )
        if element.tag not in highest or priority > highest[element.tag][0]:
            highest[element.tag] = priority, element


def _other_services(services: list[XmlElement]) -> Iterator[str]:
    if len({setting(service, "basepath") or "application.pages" for service in services}) > 1:
        yield (
            f"{services[-1].place}: the site has page services for several folders, and one import is for "
            "one of them, at '/'. Import each pages folder on its own, and put its path before its rules."
        )


def _rule_elements(root: XmlElement, notes: list[str]) -> Iterator[XmlElement]:
    if root.tag not in ("application", "configuration"):
        raise ConfigError(
            f"{root.place}: <{root.tag}> is not the root of a web.config, config.xml or application.xml."
        )
    sections = [section for holder in holders(root) for section in holder.find_all("authorization")]
    for element in descendants(root):
        # One at the top that holds rules is a misspelt <authorization>.
        is_section = element.tag == "authorization" or (has_clauses(element) and element in root.children)
        if is_section and element.children and element not in sections:
            raise ConfigError(
                f"{element.place}: these rules are not for pages, and cannot be imported. "
                "Move them into the <authorization> of the page service or of a config.xml, or remove them."
            )
    for element in (*root.find_all("allow"), *root.find_all("deny")):
        raise ConfigError(f"{element.place}: <{element.tag}> belongs inside <authorization>.")
    for element in (inner for service in page_services(root) for inner in descendants(service)):
        if element.tag == "deny" and not any(element in section.children for section in sections):
            notes.append(f"{element.place}: this <deny> is left out. Move it into <authorization>.")
    filled = [section for section in sections if section.children or section.attributes]
    if len(filled) > 1:
        raise ConfigError(f"{filled[1].place}: is a second <authorization>, and PRADO reads one. Merge them.")
    for section in filled:
        for name in section.attributes:
            raise ConfigError(f"{section.place}: <authorization> has the unknown attribute {name!r}.")
        if root.tag == "application" and section in root.children:
            notes.append(
                f"{section.place}: imported, though PRADO reads rules only inside the page service. "
                "Move them there if they should hold, or remove them."
            )
        yield from section.children


def _parse_prado_rule(
    element: XmlElement, folder: Folder, match: Match | None, guest_name: str, notes: list[str]
) -> RuleSpec:
    """Translate a rule from the `config.xml` of `folder`."""
    check_element(element, ("allow", "deny"), ("pages", "users", "roles", "verb", "ips", "priority"))
    users, roles, verbs, ips = (listed(element, name) for name in ("users", "roles", "verb", "ips"))
    roles, verbs, ips = (() if "*" in items else items for items in (roles, verbs, ips))
    if guest_name.casefold() in map(str.casefold, users):
        notes.append(
            f"{element.place}: PRADO gives guests the name {guest_name!r}, so this rule has '?' too. "
            "Write '?' in place of the name, unless an account has it."
        )
        users += ("?",)
    if users and roles:
        if match is None:
            notes.append(
                f"{element.place}: has both users and roles. PRADO's code needs both, and so does this "
                'import; its manual says that either will do. Choose with match="all" or match="any".'
            )
        elif match == "any" and ("*" in users or "@" in users):
            roles = ()
    return RuleSpec(
        "allow" if element.tag == "allow" else "deny",
        [[_page_pattern(page, folder, element.place) for page in listed(element, "pages") or ("*",)]],
        element.place,
        [name if len(name) == 1 else literal_name(name) for name in users] or None,
        [literal_name(name) for name in roles] or None,
        verbs or None,
        [address for text in ips for address in _addresses(text, element.place, notes)] or None,
        match=match or "all",
    )


def _page_pattern(page: str, folder: Folder, place: str) -> str:
    """A trailing star stands for any text, dots too. So `admin.*` is below `/admin`, not that page."""
    place = f"{place}: in the page {page!r}"
    if not page.endswith("*"):
        return literal_path((*folder, *page.split(".")), place)
    *parents, start = (*folder, *page[:-1].split("."))
    if start:
        return literal_path((*parents, start), place) + "*/**"
    return literal_path(parents, place) + "/*/**" if parents else "/**"


def _addresses(text: str, place: str, notes: list[str]) -> list[str]:
    """PRADO compares the text before the first star, so `10.1*` has 10.1, 10.10 to 10.19 and 10.100 up."""
    start, star, rest = text.partition("*")
    if "/" in text:
        raise ConfigError(
            f"{place}: PRADO has no networks, so {text!r} never matched. Write it as in '10.*'."
        )
    if not star:
        return [text]
    if rest.strip(".:*"):
        notes.append(
            f"{place}: PRADO ignores what follows the first star, so {text!r} means '{start}*'. "
            "Write that, or list the addresses."
        )
    if start.endswith((".", ":")):
        return [start + "*"]
    if partial := re.fullmatch(r"((?:[0-9]+\.){1,3})([0-9]+)", start):
        tail = "" if start.count(".") == 3 else ".*"
        if numbers := [number for number in range(256) if str(number).startswith(partial[2])]:
            return [f"{partial[1]}{number}{tail}" for number in numbers]
    raise ConfigError(f"{place}: ips holds {text!r}. Put whole groups before the star, as in '10.*'.")


def _auth_arguments(modules: list[XmlElement], notes: list[str]) -> dict[str, Any]:
    """Return the sign-in settings. Where modules differ, the last one counts."""
    arguments: dict[str, Any] = {}
    for module in reversed(modules):
        for name, value in _arguments_of(module, notes).items():
            if arguments.setdefault(name, value) != value:
                notes.append(
                    f"{module.place}: this module has another {name} than the rest of the site, and is left "
                    "out. An Auth has one: choose it, or give these pages an app of their own."
                )
    return arguments


def _module_notes(modules: list[XmlElement], rules: list[RuleSpec]) -> Iterator[str]:
    """Note the modules that bear on access and are not carried over."""
    for module in modules:
        if module.find_all("user") or "userfile" in module.attributes:
            yield f"{module.place}: accounts are not rules. Read them with Users.from_file()."
        if setting(module, "class").endswith("permissionsmanager"):
            yield (
                f"{module.place}: permissions, default roles and roles within roles are not carried over, "
                "so a deny may miss someone. Write them as an Rbac."
            )
        kind = module.attributes.get("class", "").strip()
        if GUARD_MODULE.search(kind) and not _PRADOS_OWN.match(kind):
            yield (
                f"{module.place}: the module {kind!r} is code, and is not carried over. "
                "Write what it checks as rules or guards."
            )
        pages = [setting(url, "serviceparameter") for url in module.find_all("url")]
        if "configfile" in module.attributes and "urlmapping" in setting(module, "class"):
            pages.append("*")
        if any(has_own_deny(rules, None if "*" in page else tuple(page.split("."))) for page in pages):
            yield (
                f"{module.place}: this module serves protected pages at other URLs, which their rules do "
                "not cover. If the new app keeps those URLs, add them to the rules."
            )


def _arguments_of(module: XmlElement, notes: list[str]) -> dict[str, Any]:
    arguments: dict[str, Any] = {}
    if page := module.attributes.get("loginpage", "").strip():
        arguments |= login_url_argument(page.replace(".", "/"), module.place, notes)
    seconds = setting(module, "authexpire") or "0"
    if not re.fullmatch(r"[0-9]{1,10}", seconds):
        notes.append(f"{module.place}: AuthExpire is no number of seconds, and is left out. Pass timeout.")
    elif int(seconds):
        arguments["timeout"] = timedelta(seconds=int(seconds))
    remembers = setting(module, "allowautologin")
    if re.fullmatch(r"true|0*[1-9][0-9]*", remembers):
        arguments["remember_for"] = min(arguments.get("timeout", _REMEMBER_FOR), _MAX_REMEMBER_FOR)
    elif remembers:
        notes.append(f"{module.place}: AllowAutoLogin is off. Offer no 'remember' field at sign-in.")
    return arguments

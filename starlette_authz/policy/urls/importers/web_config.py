"""Read the authorization sections of `web.config` files."""

from collections.abc import Iterator
from difflib import get_close_matches
from pathlib import Path
from typing import NamedTuple

from ....base.errors import ConfigError
from ....base.files import XmlElement, read_xml
from .elements import descendants, flag
from .site import Folder, find_below, literal_path

ASP_NET = ("system.web", "authorization")
IIS = ("system.webserver", "security", "authorization")

LOCK_ATTRIBUTES = (
    "lockitem",
    "lockattributes",
    "lockallattributesexcept",
    "lockelements",
    "lockallelementsexcept",
)
_GROUPS = ((), ("system.web",), ("system.webserver",), ("system.webserver", "security"))
# Its rules are for another protocol, though they look like those of a misspelt system.webServer.
FTP = "system.ftpserver"


class Scope(NamedTuple):
    """A `<configuration>` or `<location>`, and the path that it is for."""

    path: Folder
    file_depth: int
    element: XmlElement

    @property
    def key(self) -> Folder:
        return tuple(segment.casefold() for segment in self.path)


class Section(NamedTuple):
    """An `<authorization>` element, with `configSource` followed."""

    scope: Scope
    element: XmlElement


# By case-folded path. At one path, an ancestor's location comes before the folder's own file.
Sections = dict[Folder, list[Section]]


def scopes_of(root: XmlElement, folder: Folder) -> Iterator[Scope]:
    """Return the scopes of one file."""
    if root.tag != "configuration":
        raise ConfigError(f"{root.place}: a web.config starts with <configuration>, not <{root.tag}>.")
    for element in (root, *root.find_all("location")):
        _refuse_misplaced_rules(element)
        yield Scope(folder + (() if element is root else _location_path(element)), len(folder), element)


def parse_sections(scopes: list[Scope], tags: tuple[str, ...]) -> Sections:
    """Return the sections of one kind that hold anything."""
    sections: Sections = {}
    for scope in sorted(scopes, key=lambda scope: scope.file_depth):
        for declared in scope.element.find_all(*tags):
            element = follow_source(declared)
            for name in element.attributes.keys() - {"bypassloginpages", *LOCK_ATTRIBUTES}:
                raise ConfigError(
                    f"{element.place}: <authorization> has {name!r}, which cannot be applied here. "
                    "Import the file as deployed, decrypted and with its transforms done."
                )
            if not element.children:
                continue
            literal_path(scope.path, scope.element.place)
            same_path = sections.setdefault(scope.key, [])
            if same_path and same_path[-1].scope.file_depth == scope.file_depth:
                raise ConfigError(
                    f"{declared.place}: is a second <authorization> for the same path as "
                    f"{same_path[-1].element.place}, so their order is in doubt. Merge the two."
                )
            same_path.append(Section(scope, element))
    _refuse_overrides(sections)
    return sections


def inherited(sections: Sections, key: Folder) -> list[Section]:
    """Return the sections that apply at a path, from the site's root down."""
    return [section for depth in range(len(key) + 1) for section in sections.get(key[:depth], ())]


def follow_source(element: XmlElement) -> XmlElement:
    """Return the element that holds a section's content: itself, or the root of its `configSource`."""
    source = element.attributes.get("configsource")
    if source is None:
        return element
    place = f"{element.place}: configSource {source!r}"
    if element.children:
        raise ConfigError(f"{place} is beside content of the element's own. Keep one of the two.")
    names = [name for name in source.strip().replace("\\", "/").split("/") if name != "."]
    path = find_below(Path(element.file).parent, names)
    if path is None or not path.is_file():
        raise ConfigError(f"{place} is not a file in or below this file's folder. Put it there.")
    root = read_xml(path)
    if root.tag != element.tag or "configsource" in root.attributes:
        raise ConfigError(f"{place} must hold the <{element.tag}> itself, and {root.place} does not.")
    return root


def _location_path(location: XmlElement) -> Folder:
    for name in location.attributes.keys() - {"path", "allowoverride", "overridemode"}:
        if name != "inheritinchildapplications":
            raise ConfigError(f"{location.place}: <location> has the unknown attribute {name!r}. Use path.")
    text = location.attributes.get("path", "").strip()
    path = tuple(name for name in text.replace("\\", "/").split("/") if name not in ("", "."))
    if path[:1] == ("~",) and (location.find_all(*ASP_NET) or location.find_all(*IIS)):
        raise ConfigError(
            f"{location.place}: '~' has no meaning in a location's path, so {text!r} protects nothing. "
            "Remove the '~/' to apply its rules, or remove the location."
        )
    return path


def _refuse_misplaced_rules(scope: XmlElement) -> None:
    for tags in _GROUPS:
        for group in scope.find_all(*tags):
            if "configsource" in group.attributes:
                raise ConfigError(
                    f"{group.place}: configSource cannot be followed on <{group.tag}>. Inline it."
                )
            for child in group.children:
                is_location = (group.tag, child.tag) == ("configuration", "location")
                is_in_place = is_location or (*tags, child.tag) in (*_GROUPS, ASP_NET, IIS)
                if not is_in_place and child.tag != FTP and _looks_like_rules(child):
                    raise ConfigError(
                        f"{child.place}: <{child.tag}> does not belong in <{group.tag}>. Rules go in "
                        "system.web/authorization or system.webServer/security/authorization."
                    )


def _looks_like_rules(element: XmlElement) -> bool:
    """Whether this is a rule or one of the elements around rules, perhaps misspelt."""
    holds_rules = any(
        inner.tag in ("allow", "deny") or "accesstype" in inner.attributes for inner in descendants(element)
    )
    is_wrapper = holds_rules and get_close_matches(element.tag, {*ASP_NET, *IIS, "location"}, cutoff=0.8)
    return element.tag in ("allow", "deny") or bool(is_wrapper)


def _refuse_overrides(sections: Sections) -> None:
    """The server would refuse such a site, and importing it would let the deeper rules win."""
    for key, same_path in sections.items():
        for above in inherited(sections, key):
            location = above.scope.element
            is_locked = flag(location, "allowoverride") is False or (
                location.attributes.get("overridemode", "").lower() == "deny"
            )
            if is_locked and same_path[-1].scope.file_depth > above.scope.file_depth:
                raise ConfigError(
                    f"{same_path[-1].element.place}: overrides the rules that {location.place} locks. "
                    "Remove these rules, or the lock."
                )

"""Look around an import for files with rules that it left out, and for a site that starts elsewhere.

Nothing here raises: it only decides what to report.
"""

import os
import re
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path

from ....base.errors import ConfigError
from ....base.files import XmlElement, parse_xml, read_text, read_xml
from .elements import descendants, has_clauses
from .prado_files import Namespaces
from .protections import protection_notes
from .site import SiteFile
from .web_config import ASP_NET, IIS, scopes_of

# A file may be named in a folder of any size, and the app must still start promptly.
MAX_ENTRIES = 100_000

ASP_NET_FILES = re.compile(r"web(\..+)?\.config", re.IGNORECASE)
PRADO_FILES = re.compile(r"(config|application([-_.].+)?)\.(xml|php)", re.IGNORECASE)
TOML_FILES = re.compile(r"rules\.toml", re.IGNORECASE)

_APPLICATION_FILES = re.compile(r"global\.asax|.*\.(cs|vb)proj", re.IGNORECASE)
_PAGE_FILES = re.compile(r".*\.aspx", re.IGNORECASE)
_RULE_TEXT = re.compile(r"<(\w+:)?authorization\b", re.IGNORECASE)
_APACHE_FILES = re.compile(r"\.htaccess")
_APACHE_REFUSAL = re.compile(r"(?im)^\s*(require(?!\s+all\s+granted)|deny\s+from)\s")
_TOOL_FOLDERS = {".git", "node_modules", "site-packages", "__pycache__"}
_BUILD_FOLDERS = {"bin", "obj"}


def unread_below(
    top: Path, names: list[re.Pattern[str]], read: Iterable[Path], *, report_gaps: bool = True
) -> list[str]:
    """Name each file in or below `top` that may hold rules and is not in `read`."""
    notes: list[str] = []
    taken = {os.path.realpath(path) for path in read}
    by_advice: dict[str, list[str]] = {}
    for path in _files_below(top, names, notes if report_gaps else []):
        if os.path.realpath(path) not in taken and may_hold_rules(path):
            by_advice.setdefault(_advice(path, top, taken), []).append(str(path))
    for advice, (first, *others) in by_advice.items():
        nor = f", nor {'were' if others[1:] else 'was'} {', '.join(others)}" if others else ""
        notes.append(f"{first}: was not read{nor}. {advice}")
    return notes


def _advice(path: Path, top: Path, taken: set[str]) -> str:
    name, site = path.name.lower(), top.absolute()
    if name.endswith(".php"):
        return "PRADO reads XML or PHP, and XML by default. If this site uses PHP, write those rules as XML."
    if name == "application.xml":
        return f"It starts a PRADO site. For its rules, name the folder {path.absolute().parent}."
    if name == "config.xml":
        for application in (Path(file) for file in taken if Path(file).name.lower() == "application.xml"):
            if _pages_of(application) in path.resolve().parents:
                return f"So the rules in the pages folder were not read. For all, name the folder {site}."
            return "It is outside the pages folder that was imported. Import its own pages folder too."
        return "So its rules protect nothing. Name the pages folder, or the folder of application.xml."
    if name.endswith(".xml"):
        return "If index.php starts the site from this file, rename it to application.xml."
    if name not in ("web.config", "rules.toml"):
        return "Transforms are not applied. If the deployed site has these rules, import its files instead."
    if any(Path(file).suffix.lower() == path.suffix.lower() for file in taken):
        return f"So what it closes may be open. To read the whole site, name the folder {site} instead."
    return "Its system is not the one that was imported. Import it on its own, and join the printed rules."


def unread_above_asp_net(top: Path) -> Iterator[str]:
    """A folder inherits rules, and its own belong below its path."""
    for folder in Path(os.path.abspath(top)).parents:
        for path in _files_in(folder, ASP_NET_FILES):
            if path.name.lower() == "web.config" and (has_url_rules(path) or not _is_application(top)):
                yield _starts_higher(path, top)


def unread_above_prado(top: Path) -> Iterator[str]:
    """A pages folder is a site's top, but `application.xml` adds rules and settings to it."""
    for folder in Path(os.path.abspath(top)).parents:
        for path in _files_in(folder, PRADO_FILES):
            name = path.name.lower()
            if name == "application.xml" and _pages_of(path) == top.resolve():
                if _bears_on_access(path):
                    yield f"{path}: was not read. For its rules and settings, name the folder {folder}."
            elif is_prado_application(path) or (name == "config.xml" and is_prado_config(path)):
                yield _starts_higher(path, top)
            elif name.endswith(".php") and may_hold_rules(path):
                yield f"{path}: was not read. {_advice(path, folder, set())}"


def apache_rules(application: Path) -> Iterator[str]:
    """The web root is above `application.xml`. The `.htaccess` beside it only hides the site's code."""
    for path in _files_in(Path(os.path.abspath(application)).parent.parent, _APACHE_FILES):
        with suppress(ConfigError):
            if path.is_file() and _APACHE_REFUSAL.search(read_text(path)):
                yield f"{path}: was not read. Write what Apache refuses there as rules."


def asp_net_starts_lower(top: Path, files: list[SiteFile]) -> Iterator[str]:
    """The rules of a site that starts in `Shop/` would all be for `/Shop/...`, which nobody asks for."""
    if _is_application(top):
        return
    own = [file.path for file in files if not file.folder]
    if any(map(has_url_rules, own)):
        return
    folders = {file.folder: file.path.parent for file in files if file.folder}
    ruled = [file.folder for file in files if has_url_rules(file.path)]
    starts = [folder for folder, path in folders.items() if _is_application(path)]
    if not own and not _files_in(top, _PAGE_FILES):
        starts = list(folders)
    for start in starts:
        is_highest = not any(start[:depth] in starts for depth in range(len(start)))
        if is_highest and any(folder[: len(start)] == start for folder in ruled):
            yield _starts_lower(top, folders[start], start)


def prado_starts_lower(top: Path, files: list[SiteFile]) -> Iterator[str]:
    """Without `application.xml`, the folder that was named is taken for the pages folder."""
    for file in files:
        names = [name.lower() for name in file.folder]
        if "pages" in names and all(other.folder for other in files):
            start = file.folder[: names.index("pages") + 1]
            yield _starts_lower(top, top.joinpath(*start), start)


def is_prado_application(path: Path) -> bool:
    """Other programs call their files `application.xml` too."""
    return path.name.lower() == "application.xml" and (_pages_of(path) is not None or may_hold_rules(path))


def _pages_of(application: Path) -> Path | None:
    root = _peek(application)
    try:
        return Namespaces(application.parent).pages_folder(root).resolve() if root else None
    except ConfigError:
        return None


def _bears_on_access(application: Path) -> bool:
    root = _peek(application)
    elements = descendants(root) if root else ()
    return may_hold_rules(application) or any(
        e.tag == "module" or "defaultpage" in e.attributes for e in elements
    )


def _starts_higher(path: Path, top: Path) -> str:
    return (
        f"{path}: was not read, and {top.absolute()} was taken for the path '/'. "
        f"If the site starts further up, name the folder {path.parent} instead."
    )


def _starts_lower(top: Path, path: Path, folder: tuple[str, ...]) -> str:
    return (
        f"{top}: the site seems to start further down, in {path}, whose rules protect only paths below "
        f"'/{'/'.join(folder)}'. If it does, name {path} instead."
    )


def _files_in(folder: Path, name: re.Pattern[str]) -> list[Path]:
    """Return the files of one folder that have such a name."""
    try:
        entries = sorted(os.listdir(folder))
    except OSError:
        return []
    return [folder / entry for entry in entries if name.fullmatch(entry)]


def _files_below(top: Path, names: list[re.Pattern[str]], notes: list[str]) -> Iterator[Path]:
    """Return the files at any depth that have such a name, and note where the search could not go."""
    waiting, seen = deque([top]), set[str]()
    room = MAX_ENTRIES
    while waiting:
        folder = waiting.popleft()
        real = os.path.realpath(folder)
        if real in seen:
            continue
        seen.add(real)
        try:
            with os.scandir(folder) as listing:
                entries = sorted(islice(listing, room + 1), key=lambda entry: entry.name)
        except OSError as error:
            notes.append(f"{folder}: was not searched for more rules: {error.strerror}. Make it readable.")
            continue
        room -= len(entries)
        if room < 0:
            notes.append(
                f"{top}: holds over {MAX_ENTRIES:,} files, and not all were searched for more rules. "
                "Keep the site's configuration in a folder of its own."
            )
            return
        # A project's build output holds copies of its files.
        is_project = any(_APPLICATION_FILES.fullmatch(entry.name) for entry in entries)
        skipped = _TOOL_FOLDERS | _BUILD_FOLDERS if is_project else _TOOL_FOLDERS
        for entry in entries:
            if not _is_folder(entry):
                yield from (folder / entry.name for name in names if name.fullmatch(entry.name))
            elif entry.name not in skipped:
                waiting.append(folder / entry.name)


def may_hold_rules(path: Path) -> bool:
    """Whether a file that was left out could refuse anyone. One that cannot be read could."""
    try:
        if not os.path.isfile(path):  # Opening a pipe would wait for ever.
            return os.path.islink(path)
        text = read_text(path)
    except ConfigError:
        return True
    if path.suffix.lower() == ".toml":
        return bool(text.strip())
    if path.suffix.lower() == ".php":
        return re.search(r"""["']authorization["']\s*(=>|\])""", text) is not None
    try:
        root = parse_xml(text, path)
        if path.suffix.lower() == ".xml":
            return _has_prado_rules(root)
        if root.tag != "configuration":
            return False
        return _has_asp_net_rules(root) or any(protection_notes(list(scopes_of(root, path.parent.parts))))
    except ConfigError:
        return path.suffix.lower() == ".config" or _RULE_TEXT.search(text) is not None


def has_url_rules(web_config: Path) -> bool:
    """Whether a `web.config` has, or may have, an authorization section."""
    root = _peek(web_config)
    return root is None or _has_asp_net_rules(root)


def is_prado_config(path: Path) -> bool:
    """Other programs call their files `config.xml` too."""
    root = _peek(path)
    if root is None:
        try:
            return _RULE_TEXT.search(read_text(path)) is not None
        except ConfigError:
            return False
    sections = root.find_all("authorization") if root.tag == "configuration" else []
    return any(has_clauses(section) or not (section.children or section.attributes) for section in sections)


def _is_application(folder: Path) -> bool:
    """Whether a folder has what only the root of an ASP.NET application has."""
    roots = (_peek(path) for path in _files_in(folder, ASP_NET_FILES))
    signs_in = any(root.find_all("system.web", "authentication") for root in roots if root)
    return signs_in or bool(_files_in(folder, _APPLICATION_FILES))


def build_folders(folder: Path) -> list[Path]:
    """Return where a project in this folder puts copies of its files."""
    return [folder / name for name in _BUILD_FOLDERS] if _files_in(folder, _APPLICATION_FILES) else []


def _peek(path: Path) -> XmlElement | None:
    """Return a file's root element, if it has one."""
    try:
        return read_xml(path) if os.path.isfile(path) else None
    except ConfigError:
        return None


def _is_folder(entry: os.DirEntry[str]) -> bool:
    try:
        return entry.is_dir()
    except OSError:
        return False


def _has_asp_net_rules(root: XmlElement) -> bool:
    scopes = (root, *root.find_all("location"))
    sections = (section for scope in scopes for tags in (ASP_NET, IIS) for section in scope.find_all(*tags))
    return any(section.children or section.attributes for section in sections)


def _has_prado_rules(root: XmlElement) -> bool:
    if root.tag not in ("application", "configuration"):
        return False
    includes = (*root.find_all("include"), *root.find_all("services", "service", "include"))
    return any("file" in include.attributes for include in includes) or any(
        element.tag == "authorization" and has_clauses(element) for element in descendants(root)
    )

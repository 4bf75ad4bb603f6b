"""Tell which format a file or folder is in, and import it."""

import os
from pathlib import Path

from ...base.errors import ConfigError
from ...base.files import FilePath, XmlElement, is_xml, parse_xml, read_text, read_xml
from ..rule import Match
from ..rule_toml import parse_rule_file
from ..rules import Conditions, Rules
from .aspnet import import_web_configs
from .prado import import_prado, pages_folder
from .result import Imported
from .site import Folder, SiteFile, find_below, find_files, literal_path

_NAMES = ("rules.toml", "web.config", "config.xml", "application.xml", "config.php", "application.php")
_WEB_CONFIG_TAGS = {"system.web", "system.webserver", "location"}


def import_rules(
    path: FilePath, match: Match | None = None, *, conditions: Conditions | None = None
) -> Imported:
    """Read a rule file or a site's folder. A rule that cannot be kept is a `ConfigError`."""
    if match not in (None, "any", "all"):
        raise ConfigError(f'match must be "any" or "all", not {match!r}.')
    if isinstance(path, str | os.PathLike) and os.path.isdir(path):
        return _import_folder(Path(path), match, conditions)
    text = read_text(path)
    suffix = Path(path).suffix.lower()
    if not is_xml(text) and suffix not in (".config", ".xml"):
        _refuse_match(match, path)
        rules, settings = parse_rule_file(text, path)
        notes = [] if rules else [f"{path}: holds no rules, so the default decides every request."]
        return Imported(Rules(rules, conditions=conditions, **settings), notes, {})
    root = parse_xml(text, path)
    if suffix == ".config" or any(c.tag in _WEB_CONFIG_TAGS for c in root.children):
        _refuse_match(match, path)
        return import_web_configs([((), root)], str(path))
    base = Path(path).absolute().parent
    imported = import_prado(
        [((), root)], base if root.tag == "application" else base.parent, match, str(path)
    )
    if root.tag == "application" and find_below(base, ["pages"]):
        imported.notes.append(f"{path}: the rules in the pages folder were not read. For all, name {base}.")
    return imported


def _import_folder(folder: Path, match: Match | None, conditions: Conditions | None) -> Imported:
    found = find_files(folder, _NAMES)
    applications = found["application.xml"]
    if applications and not applications[0].folder:
        root = read_xml(applications[0].path)
        pages = find_files(pages_folder(root, folder), _NAMES)
        return _import_pages(pages, [((), root)], folder, match, folder)
    # Other programs call their files config.xml too.
    has_pages = any("authorization" in read_text(file.path).lower() for file in found["config.xml"])
    kinds = [name for name in _NAMES[:2] if found[name]] + ["config.xml"] * has_pages
    if len(kinds) > 1:
        first, second = (found[name][0].path for name in kinds[:2])
        raise ConfigError(f"{folder}: holds both {first} and {second}. Keep the files of one system.")
    if found["web.config"]:
        _refuse_match(match, folder)
        return import_web_configs([(f.folder, read_xml(f.path)) for f in found["web.config"]], str(folder))
    if found["rules.toml"]:
        _refuse_match(match, folder)
        return _import_toml_files(found["rules.toml"], conditions)
    for file in applications:
        raise ConfigError(f"{folder}: the PRADO site starts further down. Name {file.path.parent} instead.")
    if not found["config.xml"] and not found["config.php"]:
        raise ConfigError(f"{folder}: holds no {', '.join(_NAMES[:3])} or application.xml. Check the path.")
    base = folder.absolute().parent
    imported = _import_pages(found, [], base, match, folder)
    if os.path.isfile(base / "application.xml"):
        imported.notes.append(f"{base / 'application.xml'}: was not read. To include it, name {base}.")
    return imported


def _import_pages(
    found: dict[str, list[SiteFile]],
    others: list[tuple[Folder, XmlElement]],
    base: Path,
    match: Match | None,
    site: Path,
) -> Imported:
    for file in (*found["config.php"], *found["application.php"]):
        is_page = find_below(file.path.parent, [file.path.stem + ".page"]) is not None
        if not is_page and "authorization" in read_text(file.path):
            raise ConfigError(f"{file.path}: rules in PHP cannot be imported. Write them as config.xml.")
    files = [(file.folder, read_xml(file.path)) for file in found["config.xml"]]
    return import_prado(files + others, base, match, str(site))


def _import_toml_files(files: list[SiteFile], conditions: Conditions | None) -> Imported:
    by_folder, site_settings = {}, {}
    for folder, path in files:
        rules, settings = parse_rule_file(read_text(path), path)
        if folder and settings:
            raise ConfigError(
                f"{path}: {min(settings)} is for the whole site. Move it to the top rules.toml."
            )
        by_folder[literal_path(folder, str(path)) or "/"] = rules
        site_settings.update(settings)
    return Imported(Rules(by_folder, conditions=conditions, **site_settings), [], {})


def _refuse_match(match: Match | None, path: FilePath) -> None:
    if match == "all":
        raise ConfigError(
            f"{path}: match chooses how PRADO's rules are read, and these are not. Leave it out."
        )

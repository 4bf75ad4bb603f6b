"""Tell which format a file or folder is in, and import it."""

import os
from contextlib import suppress
from pathlib import Path

from ....base.errors import ConfigError
from ....base.files import FilePath, XmlElement, is_xml, parse_xml, read_text, read_xml
from ..rule import Conditions, Match, RuleList
from ..toml import parse_rule_file
from . import survey
from .aspnet import import_web_configs
from .prado import import_prado
from .prado_files import Namespaces
from .result import Imported
from .site import Folder, SiteFile, find_below, find_files, literal_path
from .survey import ASP_NET_FILES, PRADO_FILES, TOML_FILES

_NAMES = ("rules.toml", "web.config", "config.xml", "application.xml", "config.php", "application.php")
_WEB_CONFIG_TAGS = {"system.web", "system.webserver", "location"}
_ALL_FILES = [ASP_NET_FILES, PRADO_FILES, TOML_FILES]
_CHECK_PATH = "Check the path. Rules in code, such as Yii's, must be written by hand."

Found = dict[str, list[SiteFile]]


def import_rules(
    path: FilePath, match: Match | None = None, *, conditions: Conditions | None = None
) -> Imported:
    """Read a rule file or a site's folder. A rule that cannot be kept is a `ConfigError`."""
    if match not in (None, "any", "all"):
        raise ConfigError(f'match must be "any" or "all", not {match!r}.')
    if isinstance(path, str | os.PathLike) and os.path.isdir(path):
        imported, left_out = _import_folder(Path(path), match, conditions)
    else:
        imported, left_out = _import_file(path, match, conditions)
    # What was left out comes first, because it opens the most.
    notes = [*left_out, *imported.notes]
    if not imported.rules.rules and imported.rules.default == "deny":
        notes.append(f"{path}: holds no rules, so the default decides every request.")
    elif not imported.rules.rules:
        finding = "gave no rules" if left_out else "holds no URL rules"
        notes.append(f"{path}: {finding}, so everything is allowed. {_CHECK_PATH}")
    return imported._replace(notes=list(dict.fromkeys(notes)))


def _import_file(
    path: FilePath, match: Match | None, conditions: Conditions | None
) -> tuple[Imported, list[str]]:
    """Return the import, and notes on the files that it left out."""
    text = read_text(path)
    file = Path(path)
    suffix, folder = file.suffix.lower(), file.parent
    if not is_xml(text) and suffix not in (".config", ".xml"):
        _refuse_match(match, path)
        rules, settings = parse_rule_file(text, path)
        # Our own file often lies in an app's root, among folders that are large or none of its business.
        is_top = TOML_FILES.fullmatch(file.name)
        notes = survey.unread_below(folder, [TOML_FILES], [file], report_gaps=False) if is_top else []
        return Imported(RuleList(rules, conditions=conditions, **settings), [], {}), notes
    root = parse_xml(text, path)
    if suffix == ".config" or any(c.tag in _WEB_CONFIG_TAGS for c in root.children):
        _refuse_match(match, path)
        imported = import_web_configs([((), root)], folder, str(path))
        names, notes = ASP_NET_FILES, list(survey.unread_above_asp_net(folder))
    elif root.tag == "application":
        imported = import_prado([((), root)], folder.absolute(), match)
        names, notes = PRADO_FILES, []
        with suppress(ConfigError):  # A file that is named alone needs no pages folder.
            pages = Namespaces(folder.absolute()).pages_folder(root)
            if not pages.resolve().is_relative_to(folder.resolve()):
                notes = survey.unread_below(pages, [PRADO_FILES], [])
    else:
        imported = import_prado([((), root)], folder.absolute().parent, match)
        names, notes = PRADO_FILES, list(survey.unread_above_prado(folder))
    # With no rules here, the site's real ones may be those of another system.
    searched = [names] if imported.rules.rules else [ASP_NET_FILES, PRADO_FILES]
    return imported, [*survey.unread_below(folder, searched, [file]), *notes]


def _import_folder(
    folder: Path, match: Match | None, conditions: Conditions | None
) -> tuple[Imported, list[str]]:
    """Return the import, and notes on the files that it left out."""
    found = find_files(folder, _NAMES)
    applications, web_configs = found["application.xml"], found["web.config"]
    if any(survey.has_url_rules(file.path) for file in web_configs):
        applications = [file for file in applications if survey.is_prado_application(file.path)]
    if applications and not applications[0].folder:
        return _import_application(applications[0].path, folder, match)
    # A PRADO site on IIS has a web.config for the server's settings, and its rules further down.
    if len(applications) == 1 and web_configs and not found["rules.toml"]:
        with suppress(ConfigError):  # Then application.xml is named below, in a note or an error.
            if not any(survey.has_url_rules(file.path) for file in web_configs):
                imported, notes = _import_application(applications[0].path, folder, match)
                if imported.rules.rules:
                    note = (
                        f"{folder}: {web_configs[0].path} has no rules, so the PRADO site was imported. "
                        f"To say so, name {applications[0].path.parent} instead."
                    )
                    return imported, [note, *notes]
    pages = [file for file in found["config.xml"] if survey.is_prado_config(file.path)]
    kinds = [files for files in (found["rules.toml"], web_configs, pages) if files]
    if len(kinds) > 1:
        first, second = (files[0].path for files in kinds[:2])
        raise ConfigError(f"{folder}: holds both {first} and {second}. Keep the files of one system.")
    if web_configs:
        _refuse_match(match, folder)
        imported = import_web_configs(
            [(f.folder, read_xml(f.path)) for f in web_configs], folder, str(folder)
        )
        copies = tuple(f"{path}{os.sep}" for path in survey.build_folders(folder))
        imported = imported._replace(notes=[note for note in imported.notes if not note.startswith(copies)])
        read = web_configs
        notes = [*survey.asp_net_starts_lower(folder, read), *survey.unread_above_asp_net(folder)]
    elif found["rules.toml"]:
        _refuse_match(match, folder)
        read, notes = found["rules.toml"], []
        imported = _import_toml_files(read, conditions)
    elif applications:
        start = applications[0].path.parent
        raise ConfigError(f"{folder}: the PRADO site starts further down. Name {start} instead.")
    elif found["config.xml"] or found["config.php"]:
        imported = import_prado(_page_files(found), folder.absolute().parent, match)
        read = found["config.xml"]
        notes = [*survey.prado_starts_lower(folder, read), *survey.unread_above_prado(folder)]
    else:
        raise ConfigError(f"{folder}: holds no {', '.join(_NAMES[:3])} or application.xml. {_CHECK_PATH}")
    return imported, [*notes, *survey.unread_below(folder, _ALL_FILES, [file.path for file in read])]


def _import_application(path: Path, top: Path, match: Match | None) -> tuple[Imported, list[str]]:
    root = read_xml(path)
    pages = Namespaces(path.parent).pages_folder(root)
    found = find_files(pages, _NAMES)
    imported = import_prado([*_page_files(found), ((), root)], path.parent, match)
    read = [path, *(file.path for file in found["config.xml"])]
    notes = [*survey.unread_below(top, _ALL_FILES, read), *survey.apache_rules(path)]
    if not pages.resolve().is_relative_to(top.resolve()):
        notes += survey.unread_below(pages, _ALL_FILES, read)
    return imported, notes


def _page_files(found: Found) -> list[tuple[Folder, XmlElement]]:
    for file in (*found["config.php"], *found["application.php"]):
        folder, stem = file.path.parent, file.path.stem
        twin = find_below(folder, [stem + ".xml"])
        if find_below(folder, [stem + ".page"]) or (twin and survey.may_hold_rules(twin)):
            continue
        if "authorization" in read_text(file.path):
            raise ConfigError(f"{file.path}: rules in PHP cannot be imported. Write them as config.xml.")
    return [(file.folder, read_xml(file.path)) for file in found["config.xml"]]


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
    return Imported(RuleList(by_folder, conditions=conditions, **site_settings), [], {})


def _refuse_match(match: Match | None, path: FilePath) -> None:
    if match == "all":
        raise ConfigError(
            f"{path}: match chooses how PRADO's rules are read, and these are not. Leave it out."
        )

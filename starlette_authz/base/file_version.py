"""The `version` of a rule, role or user file."""

from typing import Any

from .errors import ConfigError
from .files import FilePath


def take_version(document: dict[str, Any], known: int, path: FilePath) -> None:
    """Remove the key, which is optional, and refuse a file of another version."""
    version = document.pop("version", known)
    if type(version) is not int or version != known:
        raise ConfigError(
            f"{path}: has version = {version!r}, and this release reads version = {known}. "
            "Upgrade starlette-authz, or write that number, without quotes."
        )

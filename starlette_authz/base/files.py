"""The one place that turns a configuration file into text."""

import os
import tomllib
from pathlib import Path
from typing import Any

from .errors import ConfigError

FilePath = str | os.PathLike[str]


def read_text(path: FilePath) -> str:
    """Return a file's text, or raise a `ConfigError` that names the file and the cause."""
    try:
        return Path(path).read_text(encoding="utf-8-sig")
    except (OSError, UnicodeError) as error:
        raise ConfigError(f"{path}: cannot be read: {error}") from None


def read_toml(path: FilePath) -> dict[str, Any]:
    """Return a TOML file's tables, or raise a `ConfigError` that names the file, line and cause."""
    try:
        return tomllib.loads(read_text(path))
    except tomllib.TOMLDecodeError as error:
        raise ConfigError(f"{path}: not valid TOML: {error}") from None

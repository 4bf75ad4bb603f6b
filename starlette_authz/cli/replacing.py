"""Replace a file in one step, one writer at a time."""

import os
import stat
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from ..base.errors import ConfigError

PATIENCE = 5.0


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """Yield the file that takes the place of `path` if the block succeeds. It is also the lock."""
    target = path.resolve()
    draft = target.with_name(target.name + ".lock")
    try:
        descriptor = _create(draft)
        try:
            with open(descriptor, "wb") as file:
                yield file
                file.flush()
                os.fsync(descriptor)
            _copy_access(target, draft)
            draft.replace(target)
        except BaseException:
            draft.unlink(missing_ok=True)
            raise
    except OSError as error:
        raise ConfigError(f"{path}: cannot be written: {error.strerror}. Nothing was changed.") from None


def _create(draft: Path) -> int:
    deadline = time.monotonic() + PATIENCE
    while True:
        try:
            return os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL | getattr(os, "O_BINARY", 0), 0o600)
        except FileExistsError:
            if time.monotonic() >= deadline:
                raise ConfigError(
                    f"{draft}: another command is at work. If none is, remove this file."
                ) from None
            time.sleep(0.02)


def _copy_access(old: Path, new: Path) -> None:
    """Keep the file readable to the app when root edits it."""
    if not old.exists():
        return
    was, now = old.stat(), new.stat()
    if (was.st_uid, was.st_gid) != (now.st_uid, now.st_gid):
        os.chown(new, was.st_uid, was.st_gid)
    new.chmod(stat.S_IMODE(was.st_mode))

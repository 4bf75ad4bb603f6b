"""What queries about object permissions return."""

from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class ObjectInfo:
    """An object of an `Acl`. `name` is the key if it was given none; `parent` is None for a root."""

    key: str
    parent: str | None
    name: str
    type: str | None
    classes: tuple[str, ...]
    has_children: bool


@dataclass(frozen=True, slots=True)
class Entry:
    """An entry of an `Acl`, under the names of the arguments that set it."""

    allow: bool
    action: str
    on: str | None = None
    on_class: str | None = None
    role: str | None = None
    user: str | None = None

"""Classes of objects."""

from pydantic import BaseModel

from .desk import Desk
from .fields import Given, Key, Name, Paged
from .objects import ObjectList, page_of, require_objects
from .operation import operation
from .refusal import Refused


class ClassRef(Given):
    class_name: Name


class ClassQuery(ClassRef, Paged):
    pass


class Membership(ClassRef):
    key: Key


class ClassSummary(BaseModel):
    name: str
    size: int


class ClassList(BaseModel):
    classes: list[ClassSummary]
    next: str | None


@operation("GET", "classes", "acl")
async def list_classes(desk: Desk, given: Paged) -> ClassList:
    """List classes by name."""
    sizes = desk.acl.classes()
    page, following = given.cut([name for name in sizes if name > (given.after or "")])
    return ClassList(classes=[ClassSummary(name=name, size=sizes[name]) for name in page], next=following)


@operation("GET", "classes/members", "acl", conflict="class_name")
async def list_members(desk: Desk, given: ClassQuery) -> ObjectList:
    """List the members of a class by key."""
    require_class(desk, given.class_name)
    return page_of(desk, given, desk.acl.members(given.class_name, after=given.after, limit=given.limit + 1))


@operation("POST", "classes/add-member", "acl", conflict="key")
async def add_member(desk: Desk, given: Membership) -> None:
    """Put an object in a class. The first member makes the class."""
    require_objects(desk, key=given.key)
    await desk.acl.add_to_class(given.class_name, given.key)


@operation("POST", "classes/remove-member", "acl", conflict="key")
async def remove_member(desk: Desk, given: Membership) -> None:
    """Take an object out of a class."""
    require_class(desk, given.class_name)
    require_objects(desk, key=given.key)
    await desk.acl.remove_from_class(given.class_name, given.key)


@operation("POST", "classes/delete", "acl", conflict="class_name")
async def delete_class(desk: Desk, given: ClassRef) -> None:
    """Remove a class with its entries. Its members stay in the tree."""
    require_class(desk, given.class_name)
    await desk.acl.remove_class(given.class_name)


def require_class(desk: Desk, name: str | None) -> None:
    if name is not None and name not in desk.acl.classes():
        raise Refused(404, f"There is no class {name!r}.", "class_name")

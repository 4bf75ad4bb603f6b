"""The HTML face of the operations. A page's forms post to the page itself."""

from collections.abc import Awaitable, Callable
from typing import Any, NamedTuple

from starlette.responses import RedirectResponse, Response

from ..service.desk import Desk, Feature
from ..service.refusal import Refused
from . import objects, views
from .forms import Attempt, read_attempt, submit
from .rendering import STYLESHEET_PATH, render, stylesheet, url


class Page(NamedTuple):
    section: str
    view: Callable[[Desk], Awaitable[dict[str, Any]]]
    needs: Feature | None = None


PAGES = {
    "users": Page("users", views.user_list),
    "user": Page("users", views.user),
    "roles": Page("roles", views.item_list, "rbac"),
    "role": Page("roles", views.item, "rbac"),
    "objects": Page("objects", objects.tree, "acl"),
    "class": Page("objects", objects.one_class, "acl"),
    "routes": Page("routes", views.route_list),
    "why": Page("why", views.why),
}


async def serve_page(desk: Desk) -> Response:
    method, name = desk.visit.method, desk.path[1:]
    if method not in ("GET", "HEAD", "POST"):
        response = _refusal(desk, Refused(405, "The pages take GET and POST."))
        response.headers["Allow"] = "GET, HEAD, POST"
        return response
    if name == "":
        return RedirectResponse(url(desk, "users"), 303)
    if name == STYLESHEET_PATH:
        return stylesheet()
    page = PAGES.get(name)
    if page is None or (page.needs is not None and not desk.has(page.needs)):
        return _refusal(desk, Refused(404, "There is no such page."))
    attempt = Attempt()
    try:
        if method == "POST":
            attempt = await read_attempt(desk)
            try:
                return await submit(desk, attempt, page.section)
            except Refused as refused:
                attempt = attempt._replace(refused=refused)
        shown = await page.view(desk)
    except Refused as refused:
        return _refusal(desk, attempt.refused or refused, page.section)
    status = attempt.refused.status if attempt.refused else shown.get("status", 200)
    return render(desk, name, status, {**shown, "section": page.section, "attempt": attempt})


def _refusal(desk: Desk, refused: Refused, section: str | None = None) -> Response:
    return render(desk, "refusal", refused.status, {"refused": refused, "section": section})

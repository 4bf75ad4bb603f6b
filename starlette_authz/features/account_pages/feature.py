"""`AccountPages`, which puts together the sections that its `Auth` can serve."""

from collections.abc import Iterator
from typing import Protocol

from ...accounts.api_keys import ApiKeyService
from ...web.account.linking import Linking
from ...web.links import parse_link
from ...web.login.routes import SignInFlow
from ...web.operations.operation import Operation
from ...web.plugins import Binding, Feature, Plugin
from ...web.runtime import Runtime
from .address import AddressSection
from .keys import KeysSection
from .logins import LoginsSection
from .page import AccountPage
from .password import PasswordSection
from .providers import ProvidersSection

NAME = "AccountPages"


class _HasRoutes(Protocol):
    def routes(self, page: AccountPage) -> Iterator[Operation]: ...


class _OwnSections(list[_HasRoutes]):
    pass


class AccountPages(Feature):
    """Serves `/account`, where people change their password and address, and manage logins, links and keys.

    `link` is the front end's page for confirming a new address.
    """

    def __init__(self, link: str | None = None) -> None:
        self._link = parse_link(link, NAME)

    @property
    def _impl(self) -> Plugin:
        return Plugin(bind=self._bind, routes=_routes)

    def _bind(self, runtime: Runtime) -> Binding:
        address = AddressSection(runtime, NAME, self._link)
        notices = address.notices
        sections = _OwnSections([PasswordSection(runtime, notices), address, LoginsSection(runtime, address)])
        services: dict[type, object] = {_OwnSections: sections}
        if runtime.authenticator.providers and all(
            map(runtime.accounts.has_method, ("links", "link", "unlink"))
        ):
            sections.append(linking := ProvidersSection(runtime, notices))
            services[Linking] = linking
        if (keys := runtime.services.find(ApiKeyService)) is not None:
            sections.append(KeysSection(runtime, notices, keys))
        return Binding(services=services)


def _routes(flow: SignInFlow) -> list[Operation]:
    page, sections = AccountPage(flow), flow.runtime.services.find(_OwnSections) or ()
    return [page.overview(), *(route for section in sections for route in section.routes(page))]

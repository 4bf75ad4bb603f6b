"""`Totp`, which loads its libraries only once an `Auth` lists it."""

from ...accounts.factors import TOTP
from ...accounts.names import is_plain_text
from ...base.errors import ConfigError
from ...base.extras import need_extra
from ...web.account.factors import need_factors, recovery_routes
from ...web.account.notices import Notices
from ...web.account.sections import Section, add_section
from ...web.login.factors import Factor, add_factor
from ...web.login.routes import SignInFlow
from ...web.operations.operation import Operation
from ...web.plugins import Binding, Feature, Plugin
from ...web.runtime import Runtime
from .settings import MAX_LABEL, PATH

NAME = "Totp"


class Totp(Feature):
    """Lets people add an authenticator app, whose code every sign-in then asks for.

    `issuer` is the name that the app shows, by default the site's host.
    """

    def __init__(self, issuer: str | None = None) -> None:
        if issuer is not None and (not is_plain_text(issuer, MAX_LABEL) or ":" in issuer or issuer.isspace()):
            raise ConfigError(
                f"Totp(issuer=) must be a name such as 'Shop', of 1 to {MAX_LABEL} characters with no colon."
            )
        self._issuer = issuer

    @property
    def _impl(self) -> Plugin:
        return Plugin(bind=self._bind, routes=_routes)

    def _bind(self, runtime: Runtime) -> Binding:
        need_extra(NAME, ["pyotp", "segno"])
        from .routes import TotpRoutes
        from .service import TotpService

        service = TotpService(runtime, need_factors(runtime, NAME))
        routes = TotpRoutes(service, Notices(runtime, NAME), self._issuer)
        add_factor(
            runtime, Factor(TOTP, service.verify, setup_path=PATH, setup_label="Use an authenticator app")
        )
        add_section(runtime, Section(TOTP, 30, routes.read))
        runtime.loaders.append(service.vault.reseal_all)
        runtime.diagnoses[NAME] = service.vault.diagnose
        return Binding(services={TotpRoutes: routes})


def _routes(flow: SignInFlow) -> list[Operation]:
    from .routes import TotpRoutes

    routes = flow.runtime.services.find(TotpRoutes)
    assert routes is not None
    return [*routes.operations(flow), *recovery_routes(flow, NAME)]

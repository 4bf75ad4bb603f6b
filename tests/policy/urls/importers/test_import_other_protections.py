"""The rarer ways in which IIS, ASP.NET, PRADO and Apache keep people out."""

import pytest

from starlette_authz import GUEST, Auth, Rules
from starlette_authz.policy.urls.importers import import_rules
from tests.support.rules import write_site

GUESTS = '<authorization><deny users="?"/></authorization>'
RATE_LIMIT = '<denyByRequestRate enabled="true"/>'
PRADO = {
    "protected/application.xml": "<application/>",
    "protected/pages/config.xml": f"<configuration>{GUESTS}</configuration>",
}


def web_config(server="", web="", top=""):
    groups = f"<system.web>{GUESTS}{web}</system.web><system.webServer>{server}</system.webServer>"
    return {"web.config": f"<configuration>{groups}{top}</configuration>"}


def rewrite_if(variable):
    rule = f'<conditions><add input="{{{variable}}}"/></conditions><action type="Rewrite" url="no.png"/>'
    return web_config(f"<rewrite><rules><rule>{rule}</rule></rules></rewrite>")


def at(path, rule):
    return (
        f'<location path="{path}"><system.web><authorization>{rule}</authorization></system.web></location>'
    )


def with_module(kind):
    module = f'<application><modules><module class="{kind}"/></modules></application>'
    return {**PRADO, "protected/application.xml": module}


def notes_on(folder, files):
    write_site(folder, files)
    return import_rules(folder / ("" if "web.config" in files else "protected")).notes


@pytest.mark.parametrize(
    ("files", "expected"),
    [
        (web_config(web=f'<authentication mode="None">{GUESTS}</authentication>'), "this <deny> is left out"),
        (web_config('<serverRuntime enabled="false"/>'), "<serverruntime> refuses"),
        (web_config(web='<httpRuntime enable="false"/>'), "<httpruntime> refuses"),
        (
            web_config(f"<security><dynamicIpSecurity>{RATE_LIMIT}</dynamicIpSecurity></security>"),
            "refuses",
        ),
        (web_config("<handlers><clear/></handlers>"), "nothing to serve them"),
        (web_config('<handlers><remove name="StaticFile"/></handlers>'), "nothing to serve them"),
        (
            web_config('<staticContent><remove fileExtension=".xml"/></staticContent>'),
            "nothing to serve them",
        ),
        (
            web_config('<httpRedirect enabled="true"><add wildcard="/admin/*"/></httpRedirect>'),
            "<httpRedirect>",
        ),
        (rewrite_if("HTTP_REFERER"), "blocks requests"),
        (rewrite_if("HTTP_X_API_KEY"), "blocks requests"),
        (web_config(top=at("pay", '<deny roles="CORP\\Temps"/>')), "Windows sign-in"),
        (
            web_config(web='<authentication mode="Windows"/>', top=at("pay", '<deny users="CORP\\bo"/>')),
            "Windows sign-in",
        ),
        (
            {
                **web_config(top=at("Pay.aspx", '<deny users="bo"/>')),
                "packages.config": '<packages><package id="Microsoft.AspNet.FriendlyUrls"/></packages>',
            },
            "without '.aspx'",
        ),
        ({**PRADO, ".htaccess": "AuthType Basic\nRequire valid-user\n"}, ".htaccess: was not read"),
        ({**PRADO, "protected/application-live.xml": f"<application>{GUESTS}</application>"}, "rename it"),
        (with_module("Application.IpFirewall"), "'Application.IpFirewall' is code"),
    ],
)
def test_each_gets_one_note(tmp_path, files, expected):
    [note] = notes_on(tmp_path, files)
    assert expected in note


@pytest.mark.parametrize(
    "files",
    [
        web_config(
            '<staticContent><remove fileExtension=".a"/><mimeMap fileExtension=".a"/></staticContent>'
        ),
        web_config('<handlers><remove name="WebDAV"/></handlers>', '<httpRuntime targetFramework="4.8"/>'),
        web_config(top=at("pay", '<allow roles="CORP\\Staff"/>')),
        web_config('<handlers><clear/><add name="all" path="*"/></handlers>'),
        rewrite_if("HTTP_X_FORWARDED_PROTO"),
        {**PRADO, ".htaccess": "Require all granted\n", "protected/.htaccess": "deny from all\n"},
        with_module("System.Security.TAuthManager"),
        with_module("Prado\\Security\\TUserManager"),
        with_module("TAuthManager"),
    ],
)
def test_the_usual_settings_get_none(tmp_path, files):
    assert notes_on(tmp_path, files) == []


def test_anonymous_access_is_switched_off_in_another_file(tmp_path):
    setting = '<anonymousAuthentication configSource="a.config"/>'
    section = f"<security><authentication>{setting}</authentication></security>"
    files = {
        "web.config": f"<configuration><system.webServer>{section}</system.webServer></configuration>",
        "a.config": '<anonymousAuthentication enabled="false"/>',
    }
    assert not Auth("k" * 32, rules=Rules.from_file(write_site(tmp_path, files))).can_visit(GUEST, "/")

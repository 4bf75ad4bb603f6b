"""ASP.NET's `<forms>` settings as arguments of `Auth`."""

from datetime import timedelta
from typing import Any

from ...base.errors import ConfigError
from ...base.files import XmlElement
from .elements import count, flag
from .web_config import FORMS, Scope, follow_source

_CARRIED_OVER = {"loginurl", "timeout", "slidingexpiration", "name", "path", "domain", "requiressl"}


def forms_arguments(scopes: list[Scope], notes: list[str]) -> dict[str, Any]:
    """Return the arguments for the site's root, and note the settings that have none."""
    arguments: dict[str, Any] = {}
    for scope in scopes:
        for element in map(follow_source, scope.element.find_all(*FORMS)):
            mode = element.attributes.get("mode", "forms").strip().lower()
            if mode == "windows":
                notes.append(f"{element.place}: Windows sign-in is not carried over. Use the LDAP provider.")
            elif mode == "forms" and scope.path:
                notes.append(f"{element.place}: sign-in settings below the site's root are not carried over.")
            elif mode == "forms":
                forms = element.find_all("forms") or [XmlElement("forms", {}, element.file, element.line)]
                arguments = _read_forms(forms[0], notes)
    return arguments


def _read_forms(forms: XmlElement, notes: list[str]) -> dict[str, Any]:
    given = {name: value.strip() for name, value in forms.attributes.items() if value.strip()}
    timeout = timedelta(minutes=count(forms, "timeout", 30))
    if not timeout:
        raise ConfigError(f"{forms.place}: timeout must be one minute or more.")
    login_url = given.get("loginurl", "login.aspx").removeprefix("~")
    arguments: dict[str, Any] = {
        "login_url": login_url if login_url.startswith("/") or "://" in login_url else "/" + login_url,
        "return_param": "ReturnUrl",
        "timeout": timeout,
        "max_lifetime": timeout if flag(forms, "slidingexpiration") is False else None,
    }
    cookie: dict[str, Any] = {name: given[name] for name in ("name", "path", "domain") if name in given}
    if flag(forms, "requiressl"):
        cookie["secure"] = True
    if given.get("cookiesamesite", "").lower() in ("lax", "strict", "none"):
        cookie["same_site"] = given.pop("cookiesamesite").lower()
    if cookie:
        arguments["cookie"] = cookie
    for name, value in given.items():
        is_how_we_work = (name, value.lower()) in (("protection", "all"), ("cookieless", "usecookies"))
        if name not in _CARRIED_OVER and not is_how_we_work:
            notes.append(f"{forms.place}: {name}={value!r} of <forms> has no matching Auth argument.")
    for credentials in forms.find_all("credentials"):
        notes.append(f"{credentials.place}: accounts are not rules. Read them with Users.from_file().")
    return arguments

"""Another system's sign-in settings, such as ASP.NET's `<forms>`, as arguments of `Auth` and `Cookie`."""

import re
from collections.abc import Iterator
from datetime import timedelta
from typing import Any
from urllib.parse import quote, unquote

from ....base.errors import ConfigError
from ....base.files import XmlElement
from .elements import flag, setting
from .web_config import LOCK_ATTRIBUTES, Scope, follow_source

_CARRIED_OVER = ("loginurl", "timeout", "slidingexpiration", "name", "path", "domain", "requiressl")
# They describe the old cookie, and ours is always signed.
_NOT_NEEDED = ("protection", "ticketcompatibilitymode")

WINDOWS_NAMES = (
    "Windows sign-in is not carried over. Use the LDAP provider, and write each DOMAIN\\name in the rules "
    "as it names that user or role, or a deny misses them."
)

_MAX_URL = 1000
_COOKIE_SETTINGS = {"name": r"[\w.-]+", "path": r"/[!-:<-~]*", "domain": r"[A-Za-z0-9.-]+"}


def forms_arguments(scopes: list[Scope], notes: list[str]) -> dict[str, Any]:
    """Return the arguments for the site's root, and note the settings that have none."""
    arguments: dict[str, Any] = {}
    for scope in scopes:
        for element in map(follow_source, scope.element.find_all("system.web", "authentication")):
            mode = setting(element, "mode") or "forms"
            if "configprotectionprovider" in element.attributes:
                notes.append(f"{element.place}: the sign-in settings are encrypted. Decrypt them first.")
            elif mode == "windows":
                notes.append(f"{element.place}: {WINDOWS_NAMES}")
            elif mode not in ("forms", "none"):
                notes.append(
                    f"{element.place}: {mode.title()!r} sign-in is not carried over. Use a provider such as "
                    "Oidc, and write the users in the rules as it names them, or a deny misses them."
                )
            elif mode == "forms" and scope.path:
                notes.append(
                    f"{element.place}: sign-in settings below the site's root are not carried over. "
                    "If this folder is an application of its own, import it on its own."
                )
            elif mode == "forms":
                forms = element.find_all("forms") or [XmlElement("forms", {}, element.file, element.line)]
                arguments = _parse_forms(forms[0], notes)
    return arguments


def _parse_forms(forms: XmlElement, notes: list[str]) -> dict[str, Any]:
    given = {name: value.strip() for name, value in forms.attributes.items() if value.strip()}
    minutes = given.get("timeout", "30")
    if not re.fullmatch(r"[0-9]{1,10}", minutes):
        raise ConfigError(
            f"{forms.place}: timeout must be a whole number of 10 digits at most, not {minutes!r}."
        )
    timeout = timedelta(minutes=int(minutes))
    if not timeout:
        raise ConfigError(f"{forms.place}: timeout must be one minute or more.")
    arguments: dict[str, Any] = {
        **login_url_argument(given.get("loginurl", "login.aspx"), forms.place, notes),
        "return_param": "ReturnUrl",
        "timeout": timeout,
        "max_lifetime": timeout if flag(forms, "slidingexpiration") is False else None,
    }
    cookie = _cookie_arguments(given, forms.place, notes)
    if flag(forms, "requiressl"):
        cookie["secure"] = True
    same_site = given.pop("cookiesamesite", "").lower()
    if same_site in ("lax", "strict", "none"):
        cookie["same_site"] = same_site
    if cookie:
        arguments["cookie"] = cookie
    notes += _left_out(forms, given)
    return arguments


def _left_out(forms: XmlElement, given: dict[str, str]) -> Iterator[str]:
    for name, value in given.items():
        start = f"{forms.place}: {name}={value!r} of <forms> has no matching Auth argument."
        if name == "defaulturl":
            if value.lower().lstrip("~./") not in ("", "default.aspx"):
                yield f"{start} Have your login view send people there when it is given no ReturnUrl."
        elif name == "cookieless":
            if value.lower() == "useuri":
                yield f"{start} Logins never travel in the URL: give clients without cookies BearerTokens."
        elif name == "enablecrossappredirects":
            if value.lower() == "true":
                yield f"{start} A ReturnUrl on another host is ignored: redirect there in your login view."
        elif name not in (*_CARRIED_OVER, *_NOT_NEEDED, *LOCK_ATTRIBUTES):
            yield f"{start} Correct its spelling, or remove it."
    for credentials in forms.find_all("credentials"):
        if credentials.find_all("user"):
            yield f"{credentials.place}: accounts are not rules. Read them with Users.from_file()."


def login_url_argument(text: str, place: str, notes: list[str]) -> dict[str, Any]:
    """Return `login_url` for an address that is absolute or relative to the site's root, or note why not."""
    url = _login_url(text)
    if url is None or len(quote(url)) > _MAX_URL:
        # The text is not repeated, since a URL can hold a password.
        notes.append(
            f"{place}: the login page is neither a path in this site nor a plain http(s) URL, and is left "
            "out. Pass its address as login_url."
        )
        return {}
    return {"login_url": url}


def _cookie_arguments(given: dict[str, str], place: str, notes: list[str]) -> dict[str, Any]:
    """Return the `name`, `path` and `domain` that `Cookie` accepts, and note the others."""
    cookie = {name: given[name] for name in _COOKIE_SETTINGS if name in given}
    refused = [name for name in cookie if not re.fullmatch(_COOKIE_SETTINGS[name], cookie[name], re.ASCII)]
    is_shared = "domain" in cookie or cookie.get("path", "/") != "/"
    if is_shared and cookie.get("name", "").lower().startswith("__host-"):
        refused.append("name")
    for name in dict.fromkeys(refused):
        notes.append(
            f"{place}: the cookie's {name} {cookie.pop(name)!r} is one that Cookie refuses, and is left out. "
            f"Keep the default, or choose another with Cookie({name}=...)."
        )
    return cookie


def _login_url(text: str) -> str | None:
    text = "".join(c if c.isprintable() and c not in "{}" and not c.isspace() else quote(c) for c in text)
    text = text.replace("\\", "/")
    if absolute := re.fullmatch(r"(?i)(https?://)([\w.-]+(?::\d+)?(?:[/?#].*)?)", text):
        return absolute[1].lower() + absolute[2]
    if re.match(r"//|[A-Za-z][\w+.-]*:", text):
        return None
    path = re.split(r"[?#]", text)[0]
    kept: list[str] = []
    for name in path.removeprefix("~").split("/"):
        if name == ".." and kept:
            kept.pop()
        elif name not in ("", "."):
            kept.append(name)
    url = "/" + "/".join(kept) + ("/" if kept and path.endswith("/") else "")
    return None if {".", ".."} & set(unquote(url).split("/")) else url + text[len(path) :]

"""The settings of a `web.config`, outside its authorization sections, that also keep people out."""

import re
from collections.abc import Iterator
from contextlib import suppress

from ....base.errors import ConfigError
from ....base.files import XmlElement
from .elements import descendants, flag, setting
from .web_config import ASP_NET, FTP, IIS, Scope, follow_source

_SERVER = "system.webserver"
_SECURITY = (_SERVER, "security")
_BLOCKING_HANDLER = re.compile(r"Http(Forbidden|NotFound|MethodNotAllowed)Handler", re.IGNORECASE)
GUARD_MODULE = re.compile(r"auth|secur|access|restrict|firewall", re.IGNORECASE)
# The server variables that say who is asking.
_CALLER = re.compile(
    r"REMOTE_|_USER}|AUTH|FORWARDED_FOR|_IP}|COOKIE|CERT_|REFERER|AGENT}|KEY}|TOKEN}", re.IGNORECASE
)
_REFUSAL_PAGE = re.compile(r"log[io]n|sign-?in|denied|forbidden|unauthori|not-?found|\b40[134]\b")
_DENY_LISTS = ("hiddensegments", "denyurlsequences", "denyquerystringsequences", "filteringrules")
# The way to a section, and the attribute and value with which it or an element in it refuses requests.
_SWITCHES = (
    ((_SERVER, "serverruntime"), "enabled", "false"),
    (("system.web", "httpruntime"), "enable", "false"),
    ((*_SECURITY, "dynamicipsecurity"), "enabled", "true"),
    ((_SERVER, "webdav", "authoring"), "enabled", "true"),
    (("system.servicemodel",), "principalpermissionmode", "useaspnetroles"),
)


def protection_notes(scopes: list[Scope]) -> Iterator[str]:
    """Note each one, and refuse a site that is closed by address."""
    for scope in scopes:
        _refuse_ip_security(scope)
        for find in (_stray_rules, _sign_in, _switches, _request_filters, _handlers, _rewrite_rules, _code):
            try:
                yield from find(scope)
            except ConfigError as error:
                yield f"{error} Until then, whatever it blocks is open."


def sections(scope: Scope, *tags: str) -> list[XmlElement]:
    """Like `find_all`, but follows `configSource` at each step."""
    found = [scope.element]
    for tag in tags:
        found = [follow_source(child) for element in found for child in element.find_all(tag)]
    return found


def admits_guests(scope: Scope) -> bool | None:
    """Whether this scope switches IIS's anonymous access on or off."""
    for element in scope.element.find_all(*_SECURITY, "authentication", "anonymousauthentication"):
        with suppress(ConfigError):  # Then a note names it.
            return flag(follow_source(element), "enabled")
        return flag(element, "enabled")
    return None


def _refuse_ip_security(scope: Scope) -> None:
    for element in scope.element.find_all(*_SECURITY, "ipsecurity"):
        is_closed = flag(element, "allowunlisted") is False
        if is_closed or element.find_all("add") or "configsource" in element.attributes:
            raise ConfigError(
                f"{element.place}: <ipSecurity> cannot be imported. Remove it from the file, "
                "and put deny rules with ips ahead of the imported ones."
            )


def _stray_rules(scope: Scope) -> Iterator[str]:
    read = {
        rule for tags in (ASP_NET, IIS) for each in scope.element.find_all(*tags) for rule in each.children
    }
    # Those of web parts say who may rearrange a page.
    read.update(scope.element.find_all("system.web", "webparts", "personalization", "authorization", "deny"))
    groups = (group for group in scope.element.children if group.tag not in ("location", FTP))
    for element in (inner for group in groups for inner in descendants(group)):
        if (element.tag == "deny" or "accesstype" in element.attributes) and element not in read:
            yield (
                f"{element.place}: this <{element.tag}> is left out. If it is a rule for URLs, move it to "
                "system.web/authorization or system.webServer/security/authorization."
            )


def _switches(scope: Scope) -> Iterator[str]:
    for tags, name, value in _SWITCHES:
        for section in scope.element.find_all(*tags):
            if any(setting(each, name) == value for each in (section, *descendants(section))):
                yield (
                    f"{section.place}: <{section.tag}> refuses requests here, and is not carried over. "
                    "Add a deny rule or a guard for what the new app would serve."
                )


def _sign_in(scope: Scope) -> Iterator[str]:
    for element in sections(scope, *_SECURITY, "authentication", "anonymousauthentication"):
        if setting(element, "enabled") == "false":
            yield (
                f"{element.place}: IIS itself turns guests away here, and its sign-in is not carried over. "
                "Add a provider such as Ldap, and check that the printed rules deny users '?' here."
            )
    for element in sections(scope, *_SECURITY, "access"):
        flags = setting(element, "sslflags")
        if flags not in ("", "none", "0"):
            needed = "a client certificate" if "requirecert" in flags else "https"
            yield f"{element.place}: sslFlags is not carried over. Have your proxy demand {needed} here."


def _request_filters(scope: Scope) -> Iterator[str]:
    for element in sections(scope, *_SECURITY, "requestfiltering"):
        if blocking := [child.tag for child in element.children if _blocks(child)]:
            yield (
                f"{element.place}: <requestFiltering> blocks requests ({', '.join(blocking)}) and is not "
                "carried over. Add deny rules for those that the new app would serve."
            )


def _blocks(filter_list: XmlElement) -> bool:
    added = [child for child in filter_list.children if child.tag not in ("remove", "clear")]
    if filter_list.tag in _DENY_LISTS:
        return bool(added)
    is_closed = setting(filter_list, "allowunlisted") == "false"
    return is_closed or any(setting(child, "allowed") == "false" for child in added)


def _handlers(scope: Scope) -> Iterator[str]:
    for tags in (("system.web", "httphandlers"), (_SERVER, "handlers"), (_SERVER, "staticcontent")):
        for section in sections(scope, *tags):
            if _takes_away(section):
                yield (
                    f"{section.place}: <{section.tag}> leaves files here with nothing to serve them, which "
                    "is not carried over. If that hides them, add a deny rule."
                )
    for section in (*sections(scope, "system.web", "httphandlers"), *sections(scope, _SERVER, "handlers")):
        policy = setting(section, "accesspolicy")
        if "accesspolicy" in section.attributes and "read" not in policy.replace("noremoteread", ""):
            yield f"{section.place}: accessPolicy blocks reading the files here. Add a deny rule for them."
        for element in section.find_all("add"):
            handler = setting(element, "type")
            # Every MVC project hides its templates so, and they are not pages of the new app.
            hides_views = scope.key[-1:] == ("views",) and "httpnotfoundhandler" in handler
            if _BLOCKING_HANDLER.search(handler) and not hides_views:
                path = element.attributes.get("path", "*")
                yield f"{element.place}: a handler blocks the files {path!r}. Add a deny rule for them."


def _takes_away(section: XmlElement) -> bool:
    """Sites remove an entry to put it back changed, and handlers that get in the way, such as WebDAV's."""
    removed, is_cleared = set(), False
    for edit in section.children:
        key = setting(edit, "fileextension") or setting(edit, "name")
        if edit.tag == "clear":
            is_cleared = True
        elif edit.tag != "remove":
            removed.discard(key)
            is_cleared = is_cleared and setting(edit, "path") != "*"
        elif key.startswith(".") or key == "staticfile":
            removed.add(key)
    return is_cleared or bool(removed)


def rewrite_rules(scope: Scope) -> Iterator[tuple[XmlElement, XmlElement]]:
    """Return each rule of IIS's URL Rewrite that is switched on, with its action."""
    for tag in ("globalrules", "rules"):
        for rule in sections(scope, _SERVER, "rewrite", tag, "rule"):
            if setting(rule, "enabled") != "false":
                yield from ((rule, action) for action in rule.find_all("action"))


def _rewrite_rules(scope: Scope) -> Iterator[str]:
    for rule, action in rewrite_rules(scope):
        kind = setting(action, "type")
        inputs = (setting(condition, "input") for condition in rule.find_all("conditions", "add"))
        diverts = any(map(_CALLER.search, inputs)) or _leads_to_a_refusal(rule, action)
        if (diverts and kind in ("redirect", "rewrite")) or kind in ("abortrequest", "customresponse"):
            yield (
                f"{rule.place}: the <rewrite> rule {rule.attributes.get('name', '')!r} blocks requests and "
                "is not carried over. Put a deny rule for them ahead of the imported ones."
            )
    for element in sections(scope, _SERVER, "httpredirect"):
        if (scope.path or element.find_all("add")) and setting(element, "enabled") == "true":
            yield (
                f"{element.place}: <httpRedirect> sends requests away from here and is not carried over. "
                "If it hides these pages, add a deny rule for them."
            )


def _leads_to_a_refusal(rule: XmlElement, action: XmlElement) -> bool:
    """A rule that matches such a name itself only gives that page a shorter URL."""
    is_alias = any(_REFUSAL_PAGE.search(setting(match, "url")) for match in rule.find_all("match"))
    return not is_alias and _REFUSAL_PAGE.search(setting(action, "url")) is not None


def _code(scope: Scope) -> Iterator[str]:
    modules = (*sections(scope, "system.web", "httpmodules"), *sections(scope, _SERVER, "modules"))
    for element in (added for section in modules for added in section.find_all("add")):
        kind = element.attributes.get("type", "").partition(",")[0].strip()
        if GUARD_MODULE.search(kind) and not kind.startswith("System.Web."):
            yield (
                f"{element.place}: the module {kind!r} is code, and is not carried over. "
                "Write what it checks as rules or guards."
            )
    for tag in ("system.identitymodel", "microsoft.identitymodel"):
        for element in (inner for group in scope.element.find_all(tag) for inner in descendants(group)):
            if element.tag == "claimsauthorizationmanager":
                yield f"{element.place}: this claims policy is not carried over. Write it as rules or guards."
    for element in scope.element.find_all("system.applicationhost"):
        yield (
            f"{element.place}: this is the server's own file, where each location starts with the name of a "
            "site. Remove that name from the printed paths, or they protect nothing."
        )

"""The login page, and what a replacement for it is given.

It must work without Jinja, so it is written here and in templates/login.html. A test holds the two equal.
"""

from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass
from html import escape
from typing import NamedTuple
from urllib.parse import unquote

from starlette.requests import Request
from starlette.responses import HTMLResponse, Response

from ...base.frozen import EMPTY
from ...base.user import User
from ..page import PAGE_HEADERS, PasskeysPath, allow_script, render_page
from ..rendering import mount_url, next_query, render_template
from ..request_state import SCOPE_KEY, RequestState

_REMEMBER_BOX = """<label class="remember" for="remember">
<input type="checkbox" id="remember" name="remember" value="on"> Keep me signed in</label>"""


@dataclass(frozen=True, slots=True)
class LoginForm:
    """What a login page has to show. Every string is plain text, to be escaped.

    The form posts `username`, `password`, `remember` and `next` to `action`, which is None when nothing
    takes a password. `providers` maps the label of each sign-in button to its URL.
    """

    action: str | None
    next: str
    username: str
    error: str | None
    providers: Mapping[str, str]


PageRenderer = Callable[[Request, LoginForm], Response | Awaitable[Response]]


@dataclass(frozen=True, slots=True, kw_only=True)
class LoginPage:
    """The built-in page. `note_html` goes under the form unescaped; `stylesheet` is a URL on this site."""

    title: str = "Sign in"
    note_html: str = ""
    stylesheet: str | None = None

    def __call__(self, request: Request, form: LoginForm) -> Response:
        state = request.scope.get(SCOPE_KEY)
        setting = _Setting() if state is None else _setting(request, state, form)
        if state is not None and state.runtime.templates.is_customised("login.html"):
            own = {"title": self.title, "note_html": self.note_html, "stylesheet": self.stylesheet}
            return render_template(request, "login.html", form.next, form=form, **own, **setting._asdict())
        parts = [f'<p class="error" id="error" role="alert">{escape(form.error)}</p>'] if form.error else []
        # The form stays, because a guard's `fresh=` leads here, and so does the wish to change account.
        if isinstance(user := request.scope.get("user"), User) and user.is_authenticated:
            parts.append(
                f"<p>You are signed in as <strong><bdi>{escape(user.name)}</bdi></strong>. "
                f'<a href="{escape(form.next)}">Continue</a>, or sign in again.</p>'
            )
        if form.action is not None:
            parts.append(_password_form(form, form.action, setting))
        if setting.passkeys_url:
            parts.append(_passkey_form(form, setting.passkeys_url))
        for label, url in form.providers.items():
            parts.append(f'<a class="provider" href="{escape(url)}">{escape(label)}</a>')
        if links := [f'<a href="{escape(url)}">{escape(label)}</a>' for label, url in setting.links.items()]:
            parts += ['<p class="links">', *links, "</p>"]
        if self.note_html:
            parts.append(f'<div class="note">{self.note_html}</div>')
        page = render_page(self.title, "\n".join(parts), stylesheet=self.stylesheet)
        return HTMLResponse(
            page, headers=allow_script(PAGE_HEADERS) if setting.passkeys_url else PAGE_HEADERS
        )


class _Setting(NamedTuple):
    """What the page learns from the `Auth`. Outside one, these defaults hold."""

    needs_action: bool = True
    remembers: bool = True
    takes_email: bool = False
    links: Mapping[str, str] = EMPTY
    passkeys_url: str | None = None


def _setting(request: Request, state: RequestState, form: LoginForm) -> _Setting:
    runtime = state.runtime
    # Without an action, a form posts to its page's own URL, whose fragment then outlasts the sign-in.
    # But an app may give the form another action, or take over `POST` at either path.
    paths = (state.path, unquote(form.action or "").removeprefix(state.root_path.rstrip("/")))
    prefix, query = mount_url(request) + runtime.prefix, next_query(request, form.next)
    passkeys = runtime.services.find(PasskeysPath)
    return _Setting(
        needs_action=any(state.auth_routes.ours.get(("POST", path)) != "authz_login" for path in paths),
        remembers=runtime.sessions.lifetime.remembers,
        takes_email=runtime.authenticator.takes_email,
        links={label: prefix + path + query for label, path in runtime.login_links},
        passkeys_url=passkeys and prefix + passkeys,
    )


def _password_form(form: LoginForm, action: str, setting: _Setting) -> str:
    action_attribute = f' action="{escape(action)}"' if setting.needs_action else ""
    described = ' aria-describedby="error"' if form.error else ""
    name_focus, password_focus = ("", " autofocus") if form.username else (" autofocus", "")
    kind = "username webauthn" if setting.passkeys_url else "username"
    return f"""<form method="post"{action_attribute}>
<input type="hidden" name="next" value="{escape(form.next)}">
<label for="username">{"Email or user name" if setting.takes_email else "User name"}</label>
<input type="text" id="username" name="username" value="{escape(form.username)}" autocomplete="{kind}"
 autocapitalize="none" spellcheck="false" required{described}{name_focus}>
<label for="password">Password</label>
<input type="password" id="password" name="password" autocomplete="current-password"
 required{described}{password_focus}>
{_REMEMBER_BOX if setting.remembers else ""}
<button type="submit">Sign in</button>
</form>"""


def _passkey_form(form: LoginForm, url: str) -> str:
    return f"""<form method="post" action="{escape(url)}/login" data-passkey="autofill" hidden>
<input type="hidden" name="next" value="{escape(form.next)}">
<button class="provider">Sign in with a passkey</button>
</form>
<script type="module" src="{escape(url)}/script.js"></script>"""

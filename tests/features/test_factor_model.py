"""The model of logins, with second factors, held to one law.

An enrolled account is never admitted on a password, a mail or a provider alone.

A step needs much to have happened before it, so a seeded walk picks among those that are possible.
After each, everything that was ever handed out for that account is presented again.
"""

import base64
import os
import random
from dataclasses import dataclass, field

import pytest

from starlette_authz import (
    ApiKeys,
    BasicAuth,
    BearerTokens,
    EmailLogin,
    MemoryStore,
    Passkeys,
    PasswordReset,
    Rules,
    Totp,
    allow,
    only,
)
from starlette_authz.accounts.passwords import hashing
from starlette_authz.mail.mailer import Mailer
from starlette_authz.web.account.factor_reset import reset_factors
from tests.support.accounts import token_in
from tests.support.apps import PASSWORD, call
from tests.support.passkeys import Device
from tests.support.totp import Phone
from tests.support.toy_provider import Badges

# Raise it for a longer search.
SEEDS = int(os.environ.get("AUTHZ_MODEL_SEEDS", "1"))
STEPS = 160
PENDING_LASTS, WRONG_CODES, WEEK = 300, 10, 7 * 86400


@dataclass
class Held:
    """A cookie, a token or a key. `gave_factor` is what its holder did, and `has_two` what it counts as."""

    kind: str
    headers: dict
    gave_factor: bool = False
    has_two: bool = False
    refresh_token: str | None = None
    family: object = field(default_factory=object)
    is_live: bool = True
    ends_at: float = float("inf")


@dataclass
class Person:
    name: str
    id: str
    password: str = PASSWORD
    phone: Phone | None = None
    device: Device | None = None
    codes: list = field(default_factory=list)
    void_codes: list = field(default_factory=list)
    wrong_codes: int = 0
    held: list = field(default_factory=list)

    @property
    def is_enrolled(self):
        return bool(self.phone or self.device)

    def live(self, *kinds):
        return [each for each in self.held if each.is_live and each.kind in kinds]

    def end(self, *kinds):
        for each in self.live(*kinds):
            each.is_live = False

    def lose(self, *factors):
        if "phone" in factors and self.phone:
            self.void_codes.append(self.phone)
        vars(self).update(dict.fromkeys(factors))
        if not self.is_enrolled:
            self.void_codes, self.codes = self.void_codes + self.codes[:1], []


class NotNow(Exception):
    pass


def cookie_of(response, name="authz"):
    return {"cookie": f"{name}={response.cookies[name]}"}


def asks_for_factor(response):
    return response.is_client_error and response.json()["error"] == "second_factor_required"


class Walk:
    """Each step acts for `self.person`, or raises `NotNow` before it has done anything."""

    def __init__(self, sites, people, outsider, seed):
        self.sites, self.people, self.outsider, self.pick = sites, people, outsider, random.Random(seed)
        self.clock, self.taken = sites[0].clock, set()

    async def run(self):
        steps = [self.sign_in, self.give_factor] * 3 + [self.ask_for_token, self.enrol] * 2
        steps += [self.use_headers, self.use_passkey, self.refresh, self.make_key, self.give_void_code]
        steps += [self.remove_app, self.reset_factors, self.reset_password, self.wait]
        steps += [self.replay_code, self.borrow_login, self.borrow_passkey]
        for count in range(4 * STEPS):
            if count >= STEPS and self.taken == set(steps):
                break
            self.person = self.pick.choice(self.people)
            self.site, self.other = self.pick.sample(self.sites, 2)
            step = self.pick.choice(steps)
            print(self.person.name, step.__name__)
            try:
                await step()
            except NotNow:
                continue
            self.taken.add(step)
            self.clock.advance(1)
            await self.check()
        return {step.__name__ for step in set(steps) - self.taken}

    async def check(self):
        for site in self.sites:  # Stands for the second that a worker may lag behind.
            await site.auth._impl.sessions.revocations.catch_up()
        for held in self.person.held:
            held.is_live &= self.clock() < held.ends_at
            # Another worker would learn of a revoked key only at its next poll.
            site = self.sites[0] if held.kind == "key" else self.other
            headers = [(name.encode(), value.encode()) for name, value in held.headers.items()]
            is_admitted, has_two = [
                (await call(site.app, path, headers=headers))[0] == 200 for path in ["/", "/safe"]
            ]
            if is_admitted and self.person.is_enrolled:
                assert held.gave_factor or held.kind == "key", f"the law is broken by {held}"
            assert is_admitted == (held.is_live and held.kind != "pending"), held
            assert has_two == (is_admitted and held.has_two), held
            if held.kind == "pending":
                page = await call(site.app, "/second-factor", headers=headers)
                assert (page[0] == 200) == held.is_live, held

    def browser(self, held=None):
        client = self.site.browser()
        client.headers.update({"accept": "application/json", **(held.headers if held else {})})
        return client

    def post(self, path, held=None, **fields):
        return self.browser(held).post(path, json=fields)

    def post_token(self, code):
        form = {"username": self.person.name, "password": self.person.password}
        return self.browser().post("/token", data=form | ({"otp": code} if code else {}))

    def hold(self, *what, **more):
        self.person.held.append(Held(*what, **more))

    def hold_tokens(self, response, *proof, **more):
        pair = response.json()
        headers = {"authorization": f"Bearer {pair['access_token']}"}
        self.hold("token", headers, *proof, pair["refresh_token"], **more)

    def take_code(self):
        person = self.person
        if person.phone and (not person.codes or self.pick.random() < 0.6):
            code = person.phone.next_code()
        else:
            code = person.codes.pop() if person.codes else None
        person.void_codes += filter(None, [code])
        return code

    def claimant(self):
        """Someone who is halfway, or has a cookie to step up. They can still be there after a code's wait."""
        found = [each for each in self.person.live("pending", "cookie") if each.ends_at > self.clock() + 30]
        return self.pick.choice(found) if found else None

    async def mailed_token(self, path):
        self.clock.advance(121)  # Within the limit on mails.
        await self.post(path, email=f"{self.person.name}@example.com")
        await self.site.auth._impl.services.find(Mailer).flush()
        return token_in(self.site.outbox.messages[-1])

    async def sign_in(self):
        match self.pick.choice(["password", "mail", "provider"]):
            case "password":
                response = await self.post("/login", username=self.person.name, password=self.person.password)
            case "mail":
                response = await self.post(
                    "/email-login/confirm", token=await self.mailed_token("/email-login")
                )
            case _:
                response = await self.browser().post("/badge", content=self.person.name)
        if "authz" in response.cookies:
            self.hold("cookie", cookie_of(response))
        else:
            assert self.person.is_enrolled
            assert asks_for_factor(response)
            self.hold("pending", cookie_of(response, "authz-pending"), ends_at=self.clock() + PENDING_LASTS)

    async def use_headers(self):
        basic = base64.b64encode(f"{self.person.name}:{self.person.password}".encode()).decode()
        for headers in ({"authorization": f"Basic {basic}"}, {"x-badge": self.person.name}):
            response = await self.browser().get("/", headers=headers)
            assert response.is_success != self.person.is_enrolled, f"the law is broken by {list(headers)}"

    async def ask_for_token(self):
        code = self.take_code() if self.pick.random() < 0.6 else None
        response = await self.post_token(code)
        if response.is_success:
            self.hold_tokens(response, bool(code), bool(code))
        else:
            assert (asks_for_factor(response), self.person.is_enrolled, code) == (True, True, None)

    async def refresh(self):
        if not (unused := [each for each in self.person.held if each.refresh_token]):
            raise NotNow
        held = self.pick.choice(unused[-3:])
        form, held.refresh_token = {"grant_type": "refresh_token", "refresh_token": held.refresh_token}, None
        response = await self.browser().post("/token", data=form)
        assert response.is_success == held.is_live
        if held.is_live:
            self.hold_tokens(response, held.gave_factor, held.has_two, family=held.family)

    async def make_key(self):
        key = await self.sites[0].auth.create_api_key(self.person.id, "script")
        self.hold("key", {"x-api-key": key.secret})

    async def enrol(self):
        person = self.person
        if not (logins := person.live("cookie", "token")) or (person.phone and person.device):
            raise NotNow
        held, proof = self.pick.choice(logins), {"current_password": person.password}
        ends_others = not person.is_enrolled
        if person.device or (not person.phone and self.pick.random() < 0.6):
            phone = Phone((await self.post("/account/totp", held, **proof)).json()["secret"], self.clock)
            await self.check()  # Nothing has changed yet.
            response = await self.post("/account/totp/confirm", held, code=phone.code(), **proof)
            person.phone, ends_others = phone, True
        else:
            options, device = await self.post("/account/passkeys/add/options", held, **proof), Device()
            assert options.is_success, options.text
            response = await self.post(
                "/account/passkeys/add", held, credential=device.create(options.json())
            )
            person.device = device
        assert response.is_success, response.text
        person.codes += response.json()["recovery_codes"]
        if ends_others:
            self.go_on_alone(held, response, has_two=True)

    def go_on_alone(self, held, response, *, has_two):
        self.person.end("cookie", "token", "pending")
        if held.kind == "cookie":
            self.hold("cookie", cookie_of(response), has_two, has_two)
        elif has_two:
            for each in self.person.held:
                if each.family is held.family:
                    each.is_live = each.gave_factor = each.has_two = True

    async def give_factor(self):
        person, held = self.person, self.claimant()
        if held is None or not person.is_enrolled or held.has_two:
            raise NotNow
        if person.device and self.pick.random() < 0.5:
            response = await person.device.sign_in(self.browser(held), "/passkeys/second-factor")
        elif code := self.take_code():
            response = await self.post("/second-factor", held, code=code)
        else:
            raise NotNow
        assert response.is_success, response.text
        self.hold("cookie", cookie_of(response), True, True)
        held.is_live = False
        assert (await self.post("/second-factor", held, code="0")).json()["error"] == "not_signed_in"

    async def give_void_code(self):
        """Try a code that was used, or one of a factor that has gone."""
        person, held = self.person, self.claimant()
        if held is None or not person.void_codes or person.wrong_codes >= WRONG_CODES - 4:
            raise NotNow
        void, person.wrong_codes = self.pick.choice(person.void_codes[-2:]), person.wrong_codes + 1
        code = void if isinstance(void, str) else void.code()
        response = await self.post("/second-factor", held, code=code)
        assert response.json().get("error") == "invalid_code"
        if person.is_enrolled:
            person.wrong_codes += 1
            assert (await self.post_token(code)).json().get("error") == "invalid_grant"

    async def replay_code(self):
        """Send a code twice within its 30 seconds, once to each worker."""
        person = self.person
        if not person.phone or person.wrong_codes >= WRONG_CODES - 1:
            raise NotNow
        code = person.phone.next_code()
        self.hold_tokens(await self.post_token(code), True, True)
        self.site, person.wrong_codes = self.other, person.wrong_codes + 1
        assert (await self.post_token(code)).json().get("error") == "invalid_grant"

    async def borrow_login(self):
        """Give the password in a browser in which someone else has given two factors."""
        person = self.person
        if not person.is_enrolled:
            raise NotNow
        response = await self.post(
            "/login", *self.outsider.held, username=person.name, password=person.password
        )
        assert asks_for_factor(response), "the law is broken by another's login"

    async def borrow_passkey(self):
        if (held := self.claimant()) is None or not self.person.device:
            raise NotNow
        response = await self.outsider.device.sign_in(self.browser(held), "/passkeys/second-factor")
        assert response.json().get("error") == "invalid_passkey", "the law is broken by another's passkey"

    async def use_passkey(self):
        if self.person.device is None:
            raise NotNow
        self.hold("cookie", cookie_of(await self.person.device.sign_in(self.browser())), True, True)

    async def remove_app(self):
        person = self.person
        if not person.phone:
            raise NotNow
        held = self.pick.choice(person.live("cookie", "token", "key", "pending") or person.held)
        response = await self.post("/account/totp/remove", held, current_password=person.password)
        assert response.is_success == (held.is_live and held.has_two)
        if response.is_success:
            person.lose("phone")
            self.go_on_alone(held, response, has_two=person.is_enrolled)

    async def reset_factors(self):
        if not self.person.is_enrolled:
            raise NotNow
        await reset_factors(self.site.auth._impl, await self.site.users.by_id(self.person.id))
        self.person.lose("phone", "device")
        self.person.end("cookie", "token", "pending")

    async def reset_password(self):
        self.site, self.person.password = self.sites[0], f"a lantern at {self.clock()}"
        token = await self.mailed_token("/password/forgot")
        response = await self.post("/password/reset", token=token, password=self.person.password)
        assert (response.status_code, dict(response.cookies)) == (204, {})
        self.person.end("cookie", "token", "key", "pending")

    async def wait(self):
        self.clock.advance(self.pick.choice([60, 240]))


async def make_outsider(site):
    """Someone with a passkey and a two-factor login, neither of which may count for anyone else."""
    eve = Person("eve", (await site.add("eve", "eve@example.com")).id, device=Device())
    await site.sign_in("eve")
    eve.held.append(Held("cookie", cookie_of(await eve.device.add(site.client))))
    return eve


@pytest.mark.parametrize("seed", range(SEEDS))
@pytest.mark.parametrize("sessions", ["ticket", "server"])
async def test_an_enrolled_account_is_never_admitted_on_one_factor(make_site, monkeypatch, sessions, seed):
    # New hashes cost what the tests' own do, so that no sign-in replaces one and ends other logins.
    monkeypatch.setattr(hashing, "MEMORY_KIB", 8)
    monkeypatch.setattr(hashing, "PASSES", 1)
    badges = Badges({})
    settings = {
        "providers": [
            BasicAuth(),
            BearerTokens(lifetime=WEEK, refresh_for=2 * WEEK),
            ApiKeys(),
            EmailLogin(),
            Passkeys(),
            badges,
        ],
        "features": [Totp(), PasswordReset()],
        "rules": Rules([only("/safe", users="@", mfa=True), allow("/**", users="@")]),
        "store": MemoryStore(),
        "sessions": sessions,
        "timeout": WEEK,
        "max_lifetime": WEEK,
    }
    sites = [make_site(**settings) for _ in range(2)]
    people = [Person(name, (await sites[0].add(name, f"{name}@example.com")).id) for name in ("ada", "bob")]
    badges.owners = {each.name: each.id for each in people}
    left_out = await Walk(sites, people, await make_outsider(sites[0]), f"{sessions} {seed}").run()
    assert seed > 0 or not left_out

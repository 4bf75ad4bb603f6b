"""An authenticator app, written from RFC 6238 and not with the library that the package uses."""

import base64
import hmac


def code_at(secret, time):
    digest = hmac.digest(base64.b32decode(secret), (int(time) // 30).to_bytes(8), "sha1")
    offset = digest[-1] & 15
    return f"{(int.from_bytes(digest[offset : offset + 4]) & 0x7FFFFFFF) % 10**6:06}"


class Phone:
    def __init__(self, secret, clock):
        self.secret, self.clock, self.recovery_codes = secret, clock, []

    def code(self, off_by=0):
        return code_at(self.secret, self.clock() + off_by)

    def next_code(self):
        """Wait for a code that has not been used."""
        self.clock.advance(seconds=30)
        return self.code()

    def wrong_code(self):
        right = {self.code(off_by) for off_by in (-30, 0, 30)}
        return next(code for digit in "0123" if (code := digit * 6) not in right)


async def start(site, client=None):
    response = await (client or site.client).post("/account/totp", json={})
    assert response.status_code == 200, response.text
    return Phone(response.json()["secret"], site.clock)


async def enrol(site, client=None):
    """Turn TOTP on for a client that is signed in."""
    phone = await start(site, client)
    response = await (client or site.client).post("/account/totp/confirm", json={"code": phone.code()})
    assert response.status_code == 200, response.text
    phone.recovery_codes = response.json()["recovery_codes"]
    return phone


async def try_code(site, code, name="ada"):
    """Give the password and then the code in a new browser. Return the answer to the code."""
    client = site.browser()
    assert (await site.sign_in(name, client=client)).json()["error"] == "second_factor_required"
    response = await client.post("/second-factor", json={"code": code})
    assert await site.who(client) == (name if response.status_code == 200 else "")
    return response


async def passes(site, code):
    status = (await try_code(site, code)).status_code
    assert status < 500
    return status == 200

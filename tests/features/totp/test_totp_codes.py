"""Which codes are accepted, how often, and how many wrong ones an account allows."""

import asyncio
import base64
import random

import pytest

from starlette_authz import Totp
from starlette_authz.accounts.wrong_codes import WrongCodes
from starlette_authz.features.totp.service import step_of
from tests.support.accounts import text_of
from tests.support.totp import code_at, enrol, passes, try_code


def full_width(code):
    """As a Japanese or Chinese keyboard types it."""
    return "".join(chr(ord(each) + 0xFEE0) for each in code)


@pytest.mark.parametrize(
    ("at", "eight_digits"),
    [
        (59, "94287082"),
        (1111111109, "07081804"),
        (1111111111, "14050471"),
        (1234567890, "89005924"),
        (2000000000, "69279037"),
        (20000000000, "65353130"),
    ],
)
def test_the_values_of_rfc_6238(at, eight_digits):
    secret = base64.b32encode(b"12345678901234567890").decode()
    assert step_of(secret, eight_digits[2:], at) == at // 30
    assert code_at(secret, at) == eight_digits[2:]


async def test_a_phone_may_be_one_step_off(site, phone):
    for off_by, is_accepted in [(-60, False), (60, False), (-25, True), (25, True)]:
        site.clock.advance(minutes=2)
        assert await passes(site, phone.code(off_by)) is is_accepted, off_by


async def test_a_code_may_be_typed_as_people_do(site, phone):
    for respell in (lambda c: f"{c[:3]} {c[3:]}", lambda c: f" {c}\n", full_width):
        assert await passes(site, respell(phone.next_code()))


async def test_a_code_works_once_and_ends_earlier_ones(site, phone):
    assert not await passes(site, phone.code()), "it confirmed the set-up"
    skipped, code = phone.next_code(), phone.next_code()
    assert await passes(site, code)
    assert not await passes(site, code)
    assert not await passes(site, skipped)


async def test_a_recovery_code_works_once_however_it_is_pasted(site, phone):
    for code, respell in zip(
        phone.recovery_codes,
        [str, str.upper, lambda c: f" {c}\r\n", lambda c: c.replace("-", ""), full_width],
        strict=False,
    ):
        assert await passes(site, respell(code))
        assert not await passes(site, code)


async def test_new_recovery_codes_replace_the_old(site, phone):
    codes = (await site.client.post("/account/recovery-codes", json={})).json()["recovery_codes"]
    assert len(codes) == 10
    assert not await passes(site, phone.recovery_codes[0])
    assert await passes(site, codes[0])


async def test_codes_serve_their_own_account_alone(site, phone):
    await site.add("bob", "bob@example.com")
    await site.sign_in("bob", client=(client := site.browser()))
    bobs = await enrol(site, client)
    assert not await passes(site, bobs.recovery_codes[0])
    assert not await passes(site, bobs.next_code())


async def test_garbled_codes_are_refused_and_spend_nothing(site, phone):
    for code in ["", " ", "12345", "1234567", "١٢٣٤٥٦", "\0", "%s'--", "9" * 100_000, 123456, None, ["1"]]:
        assert 400 <= (await try_code(site, code)).status_code < 500, code
    assert await passes(site, phone.next_code())


async def test_ten_wrong_codes_lock_the_account_for_ever_longer(site, phone):
    await site.mail()
    for minutes in (15, 30):
        for wrong in [phone.wrong_code(), "no recovery code"] * 5:
            assert (await try_code(site, wrong)).status_code not in (200, 429)
        assert f"for {minutes} minutes" in text_of(await site.mail())
        site.clock.advance(minutes=minutes - 1)
        for right in (phone.code(), phone.recovery_codes[0]):
            refused = await try_code(site, right)
            assert (refused.status_code, refused.headers["retry-after"]) == (429, "60")
        site.clock.advance(minutes=1)
    assert await passes(site, phone.recovery_codes[0])
    assert [each.details["seconds"] for each in site.events if each.kind == "second_factor_locked"] == [
        900,
        1800,
    ]


async def test_the_tenth_try_may_be_right_and_forgives_no_recent_guess(site, phone):
    for _ in range(9):
        await try_code(site, phone.wrong_code())
    assert await passes(site, phone.next_code())
    assert await passes(site, phone.next_code())
    await try_code(site, phone.wrong_code())
    assert (await try_code(site, phone.next_code())).status_code == 429


def test_no_quarter_of_an_hour_has_more_than_ten_guesses():
    chance, count, now, guesses = random.Random(6238), WrongCodes(), 1e9, []
    for _ in range(20_000):
        now += chance.choice([0, 1, 1, 30, 200, 899, 900, 86_400 * chance.random() ** 8])
        if count.locked_until <= now:
            count = count.with_try(now)
            if chance.random() < 0.3:
                count = count.without_try(now)
            else:
                guesses.append(now)
    assert len(guesses) > 1000
    assert min(last - first for first, last in zip(guesses, guesses[10:], strict=False)) >= 900


async def test_guesses_in_parallel_gain_nothing(make_site, sql_url):
    sites, checks = [make_site(database=sql_url, features=[Totp()]) for _ in range(2)], []

    async def wrong():
        checks.append(await asyncio.sleep(0.01))

    guesses = [site.auth._impl.factors.counted("1", wrong) for site in sites * 15]
    refusals = filter(None, await asyncio.gather(*guesses, return_exceptions=True))
    assert (len(checks), [each.reason for each in refusals]) == (10, ["throttled"] * 20)

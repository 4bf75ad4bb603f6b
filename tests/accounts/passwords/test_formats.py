import base64
import hashlib
import random
import struct
import unicodedata

import pytest

from starlette_authz import Account, User, Users, hash_password, verify_password
from starlette_authz.accounts.passwords import algorithms
from starlette_authz.accounts.passwords.formats import find_flaw, matches, read_hash
from starlette_authz.accounts.passwords.hashing import needs_upgrade, unicode_forms
from tests.accounts.passwords.made_elsewhere import (
    DJANGO_UNSALTED,
    DJANGO_UNUSABLE,
    LONG_PASSWORD,
    OF_72_BYTES,
    OF_ALL_BYTES,
    OF_PASSWORD,
    PASSWORD,
    PWDLIB_RECOMMENDED,
    SPRING_MANUAL,
)
from tests.support.accounts import count_hashes, quick_hash

ALL_WEAK = ["md5", "sha1", "sha256", "sha384", "sha512", "clear"]
SAMPLES = OF_PASSWORD | {f"spring-{name}": stored for name, stored in SPRING_MANUAL.items()}


@pytest.mark.parametrize("kind", SAMPLES)
def test_a_hash_from_another_system_fits_only_its_password(kind):
    stored, password = SAMPLES[kind], PASSWORD if kind in OF_PASSWORD else "password"
    assert verify_password(password, stored + "   ")
    assert not matches(password[:-1] + "\ud800\0", stored)
    assert not matches(stored, stored, ALL_WEAK)
    assert needs_upgrade(stored)


def test_the_argon2_of_pwdlib_is_dearer_than_ours_and_stays():
    assert verify_password(PASSWORD, PWDLIB_RECOMMENDED)
    assert not needs_upgrade(f" {PWDLIB_RECOMMENDED} ")


def test_werkzeug_keeps_the_case_in_which_the_app_named_the_digest():
    assert matches(PASSWORD, OF_PASSWORD["werkzeug-sha256"].replace("sha256", "SHA256"))


@pytest.mark.parametrize("digest", ["shake_128", "null", "nothing", "é"])
def test_a_digest_that_cannot_serve_is_a_flaw(digest):
    stored = OF_PASSWORD["werkzeug-sha256"].replace("sha256", digest)
    assert find_flaw(stored) and not verify_password(PASSWORD, stored)


def test_a_marked_digest_with_no_salt_is_weak():
    assert not verify_password(PASSWORD, DJANGO_UNSALTED)
    assert matches(PASSWORD, DJANGO_UNSALTED, ["sha1"])


@pytest.mark.parametrize("binary", [bytearray, memoryview])
def test_a_hash_as_a_driver_returns_a_binary_column(binary):
    stored = OF_PASSWORD["php-bcrypt"]
    assert verify_password(PASSWORD, binary(stored.encode()))
    assert Account(User("1"), binary(stored.encode())).password_hash == stored


def test_spring_ids_built_from_their_description_alone():
    salt = bytes(range(16))
    key = hashlib.pbkdf2_hmac("sha256", PASSWORD.encode(), salt, 310_000)
    assert matches(PASSWORD, "{pbkdf2@SpringSecurity_v5_8}" + (salt + key).hex())
    assert matches("password", SPRING_MANUAL["scrypt"].replace("}", "@SpringSecurity_v5_8}"))
    for mark in ("{argon2}", "{argon2@SpringSecurity_v5_8}"):
        assert matches(PASSWORD, mark + OF_PASSWORD["php-argon2id"])
        assert not matches("other", mark + OF_PASSWORD["php-argon2id"])


@pytest.mark.parametrize("kind", OF_72_BYTES)
def test_plain_bcrypt_reads_72_bytes(kind):
    assert matches(LONG_PASSWORD, OF_72_BYTES[kind])
    assert matches("é" * 35 + "aè", OF_72_BYTES[kind])
    assert not matches("é" * 35 + "a", OF_72_BYTES[kind])


@pytest.mark.parametrize("kind", OF_ALL_BYTES)
def test_bcrypt_over_sha256_reads_every_byte(kind):
    assert matches(LONG_PASSWORD, OF_ALL_BYTES[kind])
    assert not matches(LONG_PASSWORD[:-1], OF_ALL_BYTES[kind])


@pytest.mark.parametrize("mark", [DJANGO_UNUSABLE, DJANGO_UNUSABLE + "  ", "!  ", "   "])
def test_a_mark_for_no_password_is_neither_a_password_nor_a_flaw(mark):
    assert not any(matches(typed, mark, ALL_WEAK) for typed in (mark, mark.strip(), "!"))
    assert find_flaw(mark) is None


def test_clear_text_keeps_its_spaces():
    assert matches(" secret ", " secret ", ["clear"])
    assert not matches("secret", " secret ", ["clear"])


@pytest.mark.parametrize("kind", SAMPLES)
def test_a_cut_hash_fits_nothing_not_even_itself(kind):
    # Two formats allow a key of any length, so a slight cut leaves a good hash. ASP.NET accepts that too.
    slight = [] if kind.startswith(("identity-v3", "spring-scrypt")) else [SAMPLES[kind][:-4]]
    for cut in (*slight, SAMPLES[kind][:-1][:59]):
        assert not matches(PASSWORD if kind in OF_PASSWORD else "password", cut)
        # Version 2 has no mark by which a part of it could be told from clear text.
        assert kind == "identity-v2" or not matches(cut, cut, ["clear"])


def test_reading_a_garbled_hash_raises_nothing():
    chance = random.Random(1)
    for stored in SAMPLES.values():
        assert find_flaw(stored) is None
        for _ in range(100):
            at = chance.randrange(len(stored))
            junk = chance.choice(["", "$", "0", "-", "=", "é", "\0", "\ud800", "٣", "9" * 5000])
            assert stored not in (find_flaw(stored[:at] + junk + stored[at + chance.randrange(3) :]) or "")


def identity_v3(rounds, key_bytes=32):
    return base64.b64encode(struct.pack(">BIII", 1, 1, rounds, 16) + bytes(16 + key_bytes)).decode()


def altered(kind, old, new):
    assert old in SAMPLES[kind]
    return SAMPLES[kind].replace(old, new, 1)


def argon2_with(settings):
    return altered("php-argon2id", "m=64,t=4,p=1", settings)


@pytest.mark.parametrize(
    ("strong", "absurd"),
    [
        (argon2_with("m=2097152,t=1,p=4"), argon2_with("m=2097153,t=1,p=4")),
        (argon2_with("m=1048576,t=4,p=1"), argon2_with("m=1048576,t=5,p=1")),
        (argon2_with("m=65536,t=3,p=256"), argon2_with("m=65536,t=3,p=257")),
        (argon2_with("m=64,t=1024,p=4"), argon2_with("m=64,t=1025,p=4")),
        (argon2_with("m=64,t=1,p=1") + "A" * 128, argon2_with("m=64,t=1,p=1") + "A" * 1024),
        *(
            (altered(kind, old, strong), altered(kind, old, absurd))
            for kind, old, strong, absurd in [
                ("django-argon2", "m=64", "m=102400", "m=4294967295"),
                ("php-bcrypt", "$04", "$16", "$17"),
                ("spring-bcrypt", "$10", "$16", "$31"),
                ("django-bcrypt_sha256", "$04", "$16", "$31"),
                ("passlib-bcrypt_sha256-v2", "r=4", "r=16", "r=99"),
                ("django-pbkdf2_sha256", "1000", "10000000", "10000001"),
                ("werkzeug-sha256", "1000", "1000000", "9" * 5000),
                ("passlib-pbkdf2_sha512", "1000", "210000", "4294967295"),
                ("passlib-sha512_crypt", "1000", "5000000", "5000001"),
                ("passlib-sha256_crypt", "1000", "535000", "999999999"),
                ("werkzeug-default", "32768", "1048576", "2097152"),
                ("werkzeug-default", ":8:1", ":8:64", ":8:65"),
                ("werkzeug-default", "32768:8:1", "2:64:64", "2:64:65"),
                ("django-scrypt", "256", "16384", "1073741824"),
                ("passlib-scrypt", "ln=8", "ln=20", "ln=9999"),
                ("spring-scrypt", "e0801", "100801", "ffff0801"),
            ]
        ),
        ("$P$K" + "a" * 30, "$P$L" + "a" * 30),
        (identity_v3(1_000_000), identity_v3(2**32 - 1)),
        (identity_v3(1_000_000, 64), identity_v3(1_000_000, 640)),
    ],
    ids=lambda stored: stored[:36],
)
def test_an_absurd_cost_is_refused_unchecked_and_a_strong_one_is_not(strong, absurd, caplog):
    assert read_hash(strong).cost
    with pytest.raises(algorithms.TooCostly):
        read_hash(absurd)
    assert not verify_password("password", absurd)
    assert "beyond the limits" in caplog.text
    assert absurd[-20:] not in caplog.text
    Users([Account(User("1"), absurd)])


def test_a_key_too_short_to_prove_anything_is_damage():
    assert "damaged" in find_flaw(identity_v3(1, 15))


def test_sha_crypt_does_not_hash_a_long_password_in_each_of_many_rounds(monkeypatch):
    monkeypatch.setattr(algorithms, "MAX_SHA_CRYPT_BYTES", 1000 * len(PASSWORD.encode()) - 1)
    assert not matches(PASSWORD, SAMPLES["passlib-sha512_crypt"])


@pytest.mark.parametrize("chosen", ["NFC", "NFD"])
@pytest.mark.parametrize("typed", ["NFC", "NFD"])
def test_a_password_fits_in_either_unicode_form(chosen, typed):
    stored = hash_password(unicodedata.normalize(chosen, PASSWORD))
    assert verify_password(unicodedata.normalize(typed, PASSWORD), stored)
    assert matches(unicodedata.normalize(typed, PASSWORD), stored) is (chosen == typed)


def test_the_forms_of_a_password_are_few_and_short():
    assert unicode_forms("plain") == ["plain"]
    assert len(unicode_forms("é e\u0301 \ufb01")) == 5
    assert unicode_forms("\ufdfa" * 1024) == ["\ufdfa" * 1024]


def test_verify_password_takes_what_a_table_and_a_form_may_hold(monkeypatch):
    count_hashes(monkeypatch)
    assert verify_password("right", quick_hash("right").encode() + b"\0\0") is True
    for password in ("", None, b"right", "x" * 1025):
        assert verify_password(password, quick_hash(password or "")) is False
    for stored in (None, "", "right", b"\xff"):
        assert verify_password("right", stored) is False


@pytest.mark.parametrize("password", ["sha256$my$face", "Sha1$Pass$123", "md5$x$1"])
def test_clear_text_that_begins_like_a_single_round_hash_still_fits(password):
    assert matches(password, password, ["clear"])

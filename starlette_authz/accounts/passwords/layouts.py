"""How each system writes a hash down: a pattern, and the way from its parts to a check."""

import base64
import hashlib
import hmac
import re
import struct
from collections.abc import Callable
from typing import NamedTuple

from ...base.text import encode_text
from .algorithms import Check, argon2, bcrypt, from_base64, pbkdf2, phpass, scrypt, sha_crypt

ARGON2 = r"\$argon2(?:id|i|d)\$(?:v=\d+\$)?m=[^$]+\$[!-~]+"
BCRYPT = r"\$2[aby]\$\d\d\$[./A-Za-z0-9]{53}"
CRYPT64 = "[./A-Za-z0-9]"
BASE64 = "[+/A-Za-z0-9]"
HEX = "[0-9A-Fa-f]"
DIGEST = r"(?i:md5|sha-?\d[\w-]*|blake2[bs])"
SPRING_5_8 = "(?:@SpringSecurity_v5_8)?"

Parts = re.Match[str]


class HashFormat(NamedTuple):
    name: str
    pattern: str
    read: Callable[[Parts], Check]


def _django_pbkdf2(parts: Parts) -> Check:
    salt, key = parts[3].split("$")
    return pbkdf2(parts[1], int(parts[2]), encode_text(salt), from_base64(key))


def _django_bcrypt_sha256(parts: Parts) -> Check:
    return bcrypt(parts[1], lambda password: hashlib.sha256(password).hexdigest().encode())


def _django_scrypt(parts: Parts) -> Check:
    n, salt, r, p, key = parts.groups()
    return scrypt(encode_text(salt), from_base64(key), n=int(n), r=int(r), p=int(p))


def _werkzeug_pbkdf2(parts: Parts) -> Check:
    return pbkdf2(parts[1], int(parts[2]), encode_text(parts[3]), bytes.fromhex(parts[4]))


def _werkzeug_scrypt(parts: Parts) -> Check:
    n, r, p, salt, key = parts.groups()
    return scrypt(encode_text(salt), bytes.fromhex(key), n=int(n), r=int(r), p=int(p))


def _single_round(parts: Parts) -> Check:
    name, salt, digest = parts[1], encode_text(parts[2]), bytes.fromhex(parts[3])
    if len(digest) != hashlib.new(name).digest_size:
        raise ValueError

    def verify(password: bytes) -> bool:
        # Werkzeug's way and Django's, which are written down alike.
        both = hmac.digest(salt, password, name), hashlib.new(name, salt + password).digest()
        return any(hmac.compare_digest(each, digest) for each in both)

    return Check(None, verify)


def _passlib_pbkdf2(parts: Parts) -> Check:
    return pbkdf2(parts[1] or "sha1", int(parts[2]), from_base64(parts[3]), from_base64(parts[4]))


def _passlib_bcrypt_sha256(parts: Parts) -> Check:
    is_version_2, variant, cost, salt, checksum = parts.groups()

    def prehash(password: bytes) -> bytes:
        if is_version_2:
            return base64.b64encode(hmac.digest(salt.encode(), password, "sha256"))
        return base64.b64encode(hashlib.sha256(password).digest())

    return bcrypt(f"${variant}${int(cost):02}${salt}{checksum}", prehash)


def _passlib_scrypt(parts: Parts) -> Check:
    log_n, r, p, salt, key = parts.groups()
    return scrypt(from_base64(salt), from_base64(key), n=2 ** int(log_n), r=int(r), p=int(p))


def _sha_crypt(scheme: str, mark: int, digits: int) -> HashFormat:
    pattern = rf"\${mark}\$(?:rounds=(\d+)\$)?{CRYPT64}{{0,16}}\${CRYPT64}{{{digits}}}"
    return HashFormat(scheme, pattern, lambda parts: sha_crypt(scheme, int(parts[1] or 5000), parts[0]))


def _identity_v2(parts: Parts) -> Check:
    raw = from_base64(parts[0])
    return pbkdf2("sha1", 1000, raw[1:17], raw[17:], key_bytes=32)


def _identity_v3(parts: Parts) -> Check:
    raw = from_base64(parts[0])
    prf, rounds, salt_bytes = struct.unpack_from(">III", raw, 1)
    salt, key = raw[13 : 13 + salt_bytes], raw[13 + salt_bytes :]
    return pbkdf2(("sha1", "sha256", "sha512")[prf], rounds, salt, key, key_bytes=len(key))


def _spring_pbkdf2(parts: Parts) -> Check:
    # The settings are not stored. The length of the salt tells Spring's two sets of defaults apart.
    salt, key = bytes.fromhex(parts[1]), bytes.fromhex(parts[2])
    digest, rounds = ("sha1", 185_000) if len(salt) == 8 else ("sha256", 310_000)
    return pbkdf2(digest, rounds, salt, key, key_bytes=32)


def _spring_scrypt(parts: Parts) -> Check:
    log_n, r, p = struct.unpack(">HBB", int(parts[1], 16).to_bytes(4, "big"))
    return scrypt(from_base64(parts[2]), from_base64(parts[3]), n=2**log_n, r=r, p=p)


def _hex_digest(name: str, digits: int) -> HashFormat:
    def read(parts: Parts) -> Check:
        digest = bytes.fromhex(parts[1])
        return Check(None, lambda password: hmac.compare_digest(hashlib.new(name, password).digest(), digest))

    return HashFormat(name, rf"(?:{name}\$\$)?({HEX}{{{digits}}})", read)


def clear_text(parts: Parts) -> Check:
    digest = hashlib.sha256(encode_text(parts[0])).digest()
    return Check(None, lambda password: hmac.compare_digest(hashlib.sha256(password).digest(), digest))


STRONG = [
    # Bare, or after Django's or Spring's mark.
    HashFormat("argon2", rf"(?:argon2|\{{argon2{SPRING_5_8}\}})?({ARGON2})", lambda parts: argon2(parts[1])),
    HashFormat("bcrypt", rf"(?:bcrypt\$|\{{bcrypt\}})?({BCRYPT})", lambda parts: bcrypt(parts[1])),
    HashFormat("phpass", rf"\$[PH]\$.{CRYPT64}{{30}}", lambda parts: phpass(parts[0])),
    HashFormat("django", r"pbkdf2_(sha256|sha1)\$(\d+)\$(.+)", _django_pbkdf2),
    HashFormat("django", rf"bcrypt_sha256\$({BCRYPT})", _django_bcrypt_sha256),
    HashFormat("django", rf"scrypt\$(\d+)\$([^$]+)\$(\d+)\$(\d+)\$({BASE64}{{86}}==)", _django_scrypt),
    HashFormat("werkzeug", rf"pbkdf2:([\w-]+):(\d+)\$([^$]*)\$({HEX}+)", _werkzeug_pbkdf2),
    HashFormat("werkzeug", rf"scrypt:(\d+):(\d+):(\d+)\$([^$]*)\$({HEX}{{128}})", _werkzeug_scrypt),
    HashFormat("werkzeug or django", rf"({DIGEST})\$([^$]+)\$({HEX}{{20,}})", _single_round),
    HashFormat("passlib", r"\$pbkdf2(?:-(sha256|sha512))?\$(\d+)\$([^$]*)\$([^$]+)", _passlib_pbkdf2),
    HashFormat(
        "passlib",
        rf"\$bcrypt-sha256\$(v=2,t=)?(2[ab]),(?:r=)?(\d\d?)\$({CRYPT64}{{22}})\$({CRYPT64}{{31}})",
        _passlib_bcrypt_sha256,
    ),
    HashFormat("passlib", r"\$scrypt\$ln=(\d{1,4}),r=(\d+),p=(\d+)\$([^$]*)\$([^$]{43})", _passlib_scrypt),
    _sha_crypt("sha256_crypt", 5, 43),
    _sha_crypt("sha512_crypt", 6, 86),
    HashFormat("asp.net", rf"A[A-P]{BASE64}{{64}}==", _identity_v2),
    HashFormat("asp.net", rf"AQAAAA[A-L]{BASE64}{{20,}}={{0,2}}", _identity_v3),
    HashFormat("spring", rf"\{{pbkdf2{SPRING_5_8}\}}({HEX}{{16}}|{HEX}{{32}})({HEX}{{64}})", _spring_pbkdf2),
    HashFormat("spring", rf"\{{scrypt{SPRING_5_8}\}}\$({HEX}{{1,8}})\$([^$]+)\$([^$]+)", _spring_scrypt),
]
# The name of each is what switches it on in `weak_hashes`.
WEAK = [
    _hex_digest(name, digits)
    for name, digits in {"md5": 32, "sha1": 40, "sha256": 64, "sha384": 96, "sha512": 128}.items()
]

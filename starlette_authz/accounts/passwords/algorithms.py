"""The algorithms behind stored hashes, each with a limit on what one hash may cost.

A function here only prepares a check. It raises `TooCostly`, or `ValueError` for a damaged hash.
"""

import base64
import hashlib
import hmac
import re
from collections.abc import Callable
from typing import Any, NamedTuple

# Each limit is seconds of work, and far above the defaults of the systems whose hashes we read.
GIB = 1024**3
MAX_ARGON2_MEMORY = 2 * GIB
MAX_ARGON2_WORK = 4 * GIB
MAX_ARGON2_LANES = 256
MAX_ARGON2_LANE_PASSES = 4096  # Each starts threads, however little memory it fills.
MAX_SCRYPT_MEMORY = GIB
MAX_SCRYPT_WORK = 2 * GIB
MAX_SCRYPT_BLOCKS = 4096
MAX_BCRYPT_COST = 16
MAX_PHPASS_COST = 22
MAX_PBKDF2_ROUNDS = 10_000_000
MAX_SHA_CRYPT_ROUNDS = 5_000_000
MAX_SHA_CRYPT_BYTES = 200_000_000

BCRYPT_MAX_BYTES = 72
MIN_KEY_BYTES = 16
CRYPT_ALPHABET = "./0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz"


class TooCostly(ValueError):
    """Checking this hash would take too much time or memory."""


class Check(NamedTuple):
    """`cost` is a label shared by hashes that take equally long. It is None for what takes no time."""

    cost: str | None
    verify: Callable[[bytes], bool]


def from_base64(text: str) -> bytes:
    """Decode with or without padding, and with passlib's dot for a plus."""
    return base64.b64decode(text.replace(".", "+") + "=" * (-len(text) % 4), validate=True)


def argon2(stored: str) -> Check:
    parts = re.fullmatch(r"(\$\w+\$(?:v=\d+\$)?m=(\d+),t=(\d+),p=(\d+))\$([^$]+)\$([^$]+)", stored)
    if parts is None:
        raise ValueError
    memory, passes, lanes = int(parts[2]) * 1024, int(parts[3]), int(parts[4])
    _limit(memory, MAX_ARGON2_MEMORY)
    _limit(memory * passes, MAX_ARGON2_WORK)
    _limit(lanes, MAX_ARGON2_LANES)
    _limit(lanes * passes, MAX_ARGON2_LANE_PASSES)
    # The library refuses most cut hashes at once, and the quick answer would tell that the account exists.
    _require(base64.b64encode(from_base64(parts[6])).decode().rstrip("=") == parts[6])

    def verify(password: bytes) -> bool:
        from argon2 import PasswordHasher
        from argon2.exceptions import VerificationError

        try:
            return PasswordHasher().verify(stored, password)
        except VerificationError:
            return False

    return Check(parts[1], verify)


def bcrypt(stored: str, prehash: Callable[[bytes], bytes] = bytes) -> Check:
    cost = int(stored.split("$")[2])
    _limit(cost, MAX_BCRYPT_COST)
    _require(cost >= 4)

    def verify(password: bytes) -> bool:
        # Not through passlib, whose release 1.7.4 fails with bcrypt 5.
        from bcrypt import checkpw

        # The systems that made these hashes ignored the rest in silence, where the library now raises.
        return checkpw(prehash(password)[:BCRYPT_MAX_BYTES], stored.encode())

    return Check(f"bcrypt {cost}", verify)


def pbkdf2(digest: str, rounds: int, salt: bytes, key: bytes, *, key_bytes: int | None = None) -> Check:
    """The key is as long as the digest, unless the format says otherwise with `key_bytes`."""
    digest_bytes = hashlib.new(digest).digest_size
    _require(digest_bytes > 0)
    # All rounds are run again for each digest's length of key.
    work = rounds * -(-len(key) // digest_bytes)
    _limit(work, MAX_PBKDF2_ROUNDS)
    _require(MIN_KEY_BYTES <= len(key) == (key_bytes or digest_bytes))
    return Check(
        f"pbkdf2 {digest} {work}",
        lambda password: hmac.compare_digest(
            hashlib.pbkdf2_hmac(digest, password, salt, rounds, len(key)), key
        ),
    )


def scrypt(salt: bytes, key: bytes, *, n: int, r: int, p: int) -> Check:
    _limit(128 * n * r, MAX_SCRYPT_MEMORY)
    _limit(128 * n * r * p, MAX_SCRYPT_WORK)
    _limit(r * p, MAX_SCRYPT_BLOCKS)
    _require(n > 1 and n.bit_count() == 1 and len(key) >= MIN_KEY_BYTES)
    room = MAX_SCRYPT_MEMORY * 7 // 4  # OpenSSL counts its buffers too.
    return Check(
        f"scrypt {n} {r} {p}",
        lambda password: hmac.compare_digest(
            hashlib.scrypt(password, salt=salt, n=n, r=r, p=p, maxmem=room, dklen=len(key)), key
        ),
    )


def phpass(stored: str) -> Check:
    cost = CRYPT_ALPHABET.index(stored[3])
    _limit(cost, MAX_PHPASS_COST)
    return Check(f"phpass {cost}", lambda password: bool(_passlib("phpass").verify(password, stored)))


def sha_crypt(scheme: str, rounds: int, stored: str) -> Check:
    _limit(rounds, MAX_SHA_CRYPT_ROUNDS)

    def verify(password: bytes) -> bool:
        handler = _passlib(scheme).using()
        if hasattr(handler, "set_backend"):
            # The system's crypt() would hold the interpreter's lock, and so stop the event loop.
            handler.set_backend("builtin")
        # Every round hashes the password again, and none may hold a NUL. Such a one fails in the usual time.
        is_possible = len(password) * rounds <= MAX_SHA_CRYPT_BYTES and b"\0" not in password
        return bool(handler.verify(password if is_possible else b"impossible", stored)) and is_possible

    return Check(f"{scheme} {rounds}", verify)


def _passlib(scheme: str) -> Any:
    from passlib.registry import get_crypt_handler

    return get_crypt_handler(scheme)


def _limit(amount: int, most: int) -> None:
    if amount > most:
        raise TooCostly
    _require(amount > 0)


def _require(is_well_formed: bool) -> None:
    if not is_well_formed:
        raise ValueError

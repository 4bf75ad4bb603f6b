"""What may be the email address of an account, and the one spelling in which it is stored and looked up."""

import re
import unicodedata

from ..base.errors import ConfigError, missing_extra
from .account import AccountError

MAX_EMAIL_LENGTH = 254  # RFC 5321
# The validator refuses these as undeliverable, but intranets and tests use them.
_SPECIAL_USE = re.compile(r"(@localhost|\.(arpa|invalid|local|localhost|onion))\Z")


def normalize_email(text: object) -> str | None:
    """Return one plain address, trimmed and in lower case, or None if `text` is anything else.

    Tables store this. Letters that only look alike stay apart, as they may be different mailboxes.
    """
    if not isinstance(text, str) or "@" not in text or len(text := text.strip()) > MAX_EMAIL_LENGTH:
        return None
    try:
        from email_validator import EmailNotValidError, validate_email
    except ImportError as error:
        raise ConfigError(f"Email addresses: {missing_extra('accounts', error)}") from error
    lowered = unicodedata.normalize("NFC", text.lower())
    disguise = ".test" if _SPECIAL_USE.search(lowered) else ""
    try:
        checked = validate_email(lowered + disguise, check_deliverability=False, test_environment=True)
    except EmailNotValidError:
        return None
    address = checked.normalized.removesuffix(disguise)
    # Mail software decodes what looks like an encoded word, and would write to someone else.
    return None if "=?" in address else address


def parse_email(text: object) -> str:
    """As `normalize_email`, but raise `AccountError`."""
    if (address := normalize_email(text)) is None:
        raise AccountError("bad_email", "Give one email address, such as ada@example.com.")
    return address

"""The limits that all session stores share."""

from collections.abc import Collection, Mapping

FEED_PAGE = 500


def encode_text(text: str) -> bytes:
    """Return UTF-8, also for text that holds a lone surrogate."""
    return text.encode("utf-8", "surrogatepass")


def data_too_large(size: int, max_bytes: int) -> OverflowError:
    return OverflowError(f"The session's data would take {size} bytes, and the limit is {max_bytes}.")


def merge_data(
    data: Mapping[str, bytes], changed: Mapping[str, bytes], removed: Collection[str], max_bytes: int
) -> dict[str, bytes]:
    """Return a session's data after a write, or raise `OverflowError`."""
    merged = {name: value for name, value in data.items() if name not in removed} | dict(changed)
    size = sum(len(encode_text(name)) + len(value) for name, value in merged.items())
    if size > max_bytes:
        raise data_too_large(size, max_bytes)
    return merged

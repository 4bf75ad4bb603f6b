"""Users' text as bytes."""


def encode_text(text: str) -> bytes:
    """Return UTF-8, also for text that holds a lone surrogate."""
    return text.encode("utf-8", "surrogatepass")

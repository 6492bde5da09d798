"""Text as people type it, and as it is safe to show."""

import unicodedata

FLAG_WORDS = {"true": True, "yes": True, "on": True, "1": True, "false": False, "no": False, "off": False, "0": False}


def fold(text: str) -> str:
    """`text` without the differences of letter case, character width and surrounding space."""
    return unicodedata.normalize("NFKC", text).strip().casefold()


def printable(text: str) -> str:
    """On one line, with control characters spelled out."""
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)

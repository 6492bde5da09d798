"""Users' input, made short and safe to store and to show."""

import math
from collections.abc import Mapping
from typing import Any

_CUT = "..."
_MAX_DEPTH = 6
_IDEOGRAPHIC_SPACE = "\u3000"


def printable(text: str, limit: int) -> str:
    """Spells out control characters, direction overrides and lone surrogates, as in `\\x1b`."""
    shown = text[: limit + 1]
    if not shown.isprintable():
        shown = "".join(
            each if each.isprintable() or each == _IDEOGRAPHIC_SPACE else each.encode("unicode_escape").decode()
            for each in shown
        )
    return shown if len(shown) <= limit else shown[: max(0, limit - len(_CUT))] + _CUT


def plain(value: object, limit: int) -> Any:
    """Anything, as strict JSON of about `limit` characters at most, with `...` in place of what did not fit."""
    left = limit

    def visit(item: object, depth: int) -> Any:
        nonlocal left
        left -= 4  # its punctuation
        if isinstance(item, Mapping | list | tuple) and depth == _MAX_DEPTH:
            return _CUT
        if isinstance(item, Mapping):
            members: dict[str, Any] = {}
            for key, member in item.items():
                if left <= 0:
                    return members | {_CUT: _CUT}
                name = str(visit(key, _MAX_DEPTH))
                members[name] = visit(member, depth + 1)
            return members
        if isinstance(item, list | tuple):
            elements: list[Any] = []
            for element in item:
                if left <= 0:
                    return [*elements, _CUT]
                elements.append(visit(element, depth + 1))
            return elements
        scalar = _scalar(item, max(left, 16))
        left -= len(str(scalar))
        return scalar

    return visit(value, 0)


def _scalar(item: object, limit: int) -> bool | int | float | str | None:
    if isinstance(item, int):
        return item if item.bit_length() <= 128 else f"an integer of {item.bit_length()} bits"
    if item is None or (isinstance(item, float) and math.isfinite(item)):
        return item
    if isinstance(item, bytes | bytearray):
        item = item[: 4 * limit + 4].decode(errors="backslashreplace")
    return printable(str(item), limit)

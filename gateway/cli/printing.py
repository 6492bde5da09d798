"""Data on standard output, for people and for programs."""

import codecs
import json
import sys
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Annotated

import typer

JsonOption = Annotated[bool, typer.Option("--json", help="Print JSON.")]


def print_json(data: object) -> None:
    """JSON is UTF-8, so under any other locale it keeps to ASCII."""
    is_utf8 = codecs.lookup(sys.stdout.encoding or "utf-8").name == "utf-8"
    print(json.dumps(data, indent=2, ensure_ascii=not is_utf8, allow_nan=False))


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]], widest: int = 80) -> None:
    """One line a row, never wrapped or cut, so that grep works on it. None is an empty cell.

    A cell longer than `widest` pushes its own row along instead of widening the column.
    """
    lines = [["" if cell is None else str(cell) for cell in row] for row in (header, *rows)]
    widths = [min(widest, max(map(_width, column))) for column in zip(*lines, strict=True)]
    for line in lines:
        print("  ".join(cell + " " * (width - _width(cell)) for cell, width in zip(line, widths, strict=True)).rstrip())


def _width(text: str) -> int:
    return sum(2 if unicodedata.east_asian_width(char) in "WF" else not unicodedata.combining(char) for char in text)

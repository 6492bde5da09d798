"""An expression raises only ValueError when compiled and UnknownValueError when evaluated, and both are quick."""

from contextlib import suppress
from fractions import Fraction
from itertools import cycle

from benchmarks.fuzz.words import NUMBERS
from gateway.mapping.expression import MAX_LENGTH as LONGEST
from gateway.mapping.expression import UnknownValueError, compile_expression

MAX_LENGTH = LONGEST + 20
CPU_SECONDS = 0.1
WORDS = (*NUMBERS, "(a ** 64)", "(a / b)", "(a % b)", "(not a)", "'m3'", "''", "true", "None", "1j", "{1: a}[b]", "()")

VALUES = (0, 1, -7, 2**64, Fraction(1, 3), Fraction(5e-324), Fraction(1.7e308), True, "actual", "m3/h", "")


def seeds():
    return [
        b"1,5",
        b"1 if bore >= 100 else 0.1 if converted else 0.01",
        b"2 * {'UX25': 100, 'UX32': 3e2, 4: -a}[size]",
        b"convert(flow / 100 * full_scale, 'mL/min', unit)",
        b"known(a) and not b or size in ('UZ40', 2) or 0 < a <= b != 3",
        b"min(abs(a), round(b // 3), max(a % 7, 0x10 & b)) + 10 ** -a - 1_000",
        b"((a ** 64) ** 64) ** 64",
    ]


def check(data):
    try:
        expression = compile_expression(data.decode(errors="surrogateescape"))
    except ValueError:
        return
    names = sorted(expression.names)
    scopes = [dict(zip(names, cycle(VALUES[first:]), strict=False)) for first in range(len(VALUES))]
    for scope in ({}, *scopes):
        with suppress(UnknownValueError):
            value = expression(scope)
            assert isinstance(value, bool | int | Fraction | str), f"the result is a {type(value).__name__}"

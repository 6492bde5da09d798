from contextlib import suppress
from fractions import Fraction

import pytest
from hypothesis import given
from hypothesis import strategies as st

from gateway.mapping.expression import UnknownValueError, compile_expression

SCOPE = {"bore": 50, "gas": "air", "on": True, "tenth": Fraction(1, 10)}


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("0.1 + 0.2", Fraction(3, 10)),
        ("1 / 3 * 3", 1),
        ("10 ** -2", Fraction(1, 100)),
        ("7 // 2 + 7 % 2 + (6 & 3)", 6),
        ("010", 10),
        ("０．５", Fraction(1, 2)),
        ("1,5", Fraction(3, 2)),
        ("1 if bore >= 100 else tenth", Fraction(1, 10)),
        ("25 <= bore < 50", False),
        ("gas in ('air', 'argon') and not (on == false)", True),
        ("{25: 0.7, 50: 3}[bore]", 3),
        ("max(abs(-2), min(1, 5), round(2.6))", 3),
        ("convert(1, 'L/min', 'm3/h')", Fraction(6, 100)),
        ("known(bore) and not known(other)", True),
        ("on or other", True),
    ],
)
def test_values_are_exact(text, value):
    assert compile_expression(text)(SCOPE) == value


@pytest.mark.parametrize(
    "text",
    [
        "__import__('os')",
        "bore.real",
        "(lambda: 1)()",
        "[x for x in (1, 2)]",
        "f'{bore}'",
        "(x := 1)",
        "1 << 99",
        "gas[0]",
        "{**gas}[1]",
        "min(1)",
        "None",
        "1j",
        "1e999999",
        "bore in gas",
        "1 +",
        "",
        "\0",
        "-" * 400 + "1",
        "(" * 240 + "1" + ")" * 240,
        "1+" * 300 + "1",
    ],
)
def test_anything_else_is_refused_at_load(text):
    with pytest.raises(ValueError, match=r"expression|number|list"):
        compile_expression(text)


@pytest.mark.parametrize(
    "text",
    [
        "9**9**9",
        "((9**64)**64)**64",
        "gas * 10**60",
        "gas % 1",
        "1 / 0",
        "2 ** 0.5",
        "gas < 1",
        "{1: 2}[bore]",
        "other + 1",
    ],
)
def test_runaway_and_senseless_arithmetic_has_no_value(text):
    with pytest.raises(UnknownValueError):
        compile_expression(text)(SCOPE)


atoms = st.sampled_from(["bore", "gas", "on", "tenth", "other", "0", "3", "64", "0.5", "'air'", "true"])
operators = st.sampled_from(["+", "-", "*", "/", "//", "%", "**", "&", "<", "==", "and", "or"])
formulas = st.recursive(
    atoms,
    lambda inner: (
        st.builds("({} {} {})".format, inner, operators, inner)
        | st.builds("({} if {} else {})".format, inner, inner, inner)
        | st.builds("{}({})".format, st.sampled_from(["abs", "round", "-", "known"]), inner)
        | st.builds("convert({}, {}, 'L')".format, inner, inner)
    ),
)


@given(formulas | st.text(max_size=40))
def test_any_text_is_refused_has_no_value_or_has_an_exact_one(text):
    try:
        expression = compile_expression(text)
    except ValueError:
        return
    with suppress(UnknownValueError):
        assert isinstance(expression(SCOPE), bool | int | Fraction | str)

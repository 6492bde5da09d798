from fractions import Fraction

import pytest

from gateway.files.fields import parse_duration, parse_flag, parse_integer, parse_number, parse_size


@pytest.mark.parametrize(
    ("parse", "text", "expected"),
    [
        (parse_integer, "010", 10),
        (parse_integer, "0x1F", 31),
        (parse_integer, "\u3000５７６００", 57600),
        (parse_integer, "−3", -3),
        (parse_integer, "2.0", 2),
        (parse_integer, 7, 7),
        (parse_number, "0.29", Fraction(29, 100)),
        (parse_number, 0.29, Fraction(29, 100)),
        (parse_number, "1,5", Fraction(3, 2)),
        (parse_number, "0,125", Fraction(1, 8)),
        (parse_number, "１．５", Fraction(3, 2)),
        (parse_number, "1E-3", Fraction(1, 1000)),
        (parse_number, "1 / 60", Fraction(1, 60)),
        (parse_flag, "Yes", True),
        (parse_flag, "OFF", False),
        (parse_flag, True, True),
        (parse_duration, "500ms", 0.5),
        (parse_duration, "1,5 S", 1.5),
        (parse_duration, "2min", 120),
        (parse_duration, "0", 0),
        (parse_duration, 0.3, 0.3),
        (parse_size, "512 MB", 512_000_000),
        (parse_size, "1GiB", 2**30),
    ],
)
def test_meanings(parse, text, expected):
    assert parse(text) == expected


@pytest.mark.parametrize(
    ("parse", "text", "cause"),
    [
        (parse_integer, "1,5", "not a whole number"),
        (parse_integer, "9.600", "not a whole number"),
        (parse_integer, "1.000", "not a whole number"),
        (parse_integer, "9" * 5000, "not a whole number"),
        (parse_integer, True, "not a whole number"),
        (parse_integer, None, "no value"),
        (parse_integer, ["1"], "not a list"),
        (parse_number, "1,500", "write 1500 or 1.500"),
        (parse_number, "1e999999999", "not a number"),
        (parse_number, "1/0", "not a number"),
        (parse_number, "nan", "not a number"),
        (parse_number, "10²", "not a number"),
        (parse_flag, "maybe", "true or false"),
        (parse_duration, "-1s", "negative"),
        (parse_duration, "1,000ms", "ambiguous"),
        (parse_duration, "5 parsecs", "500ms"),
        (parse_size, "big", "512MB"),
    ],
    ids=lambda value: str(getattr(value, "__name__", value))[:20],
)
def test_refusals(parse, text, cause):
    with pytest.raises(ValueError, match=cause):
        parse(text)

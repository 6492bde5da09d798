import pytest

from gateway.commissioning.registers import decodings, parse_span


@pytest.mark.parametrize(
    ("text", "span"), [("010", range(10, 11)), ("0x200-0x218", range(512, 537)), ("１０００＋６", range(1000, 1006))]
)
def test_spans(text, span):
    assert parse_span(text) == span


@pytest.mark.parametrize("text", ["", "-1", "5-", "9-3", "5+0", "1-2-3", "65535+2", "flow"])
def test_what_is_no_span(text):
    with pytest.raises(ValueError, match="not a range"):
        parse_span(text)


@pytest.mark.parametrize(
    ("words", "name", "value"),
    [
        ([0xFFA2], "int16", -94),
        ([0x0000, 0x3039], "uint32", 12345),
        ([0xFFFF, 0xCFC7], "int32", -12345),
        ([0x0008, 0x6B76, 0xCF28], "uint48", 36162686760),
        ([0x4145, 0x70A4], "float32", 12.34),
        ([0x70A4, 0x4145], "float32/w", 12.34),
        ([0x4541, 0xA470], "float32/b", 12.34),
        ([0x4059, 0, 0, 0], "float64", 100.0),
        ([0x4F4B], "text", "OK"),
    ],
)
def test_decodings(words, name, value):
    assert decodings(dict(enumerate(words, 7)), 7)[name] == value


def test_implausible_values_are_left_out():
    assert decodings({0: 0x7FC0, 1: 0}, 0).keys().isdisjoint({"float32", "float32/w", "int16", "uint48", "text"})

"""Engineering units and exact conversion between them."""

from dataclasses import dataclass
from fractions import Fraction


@dataclass(frozen=True, slots=True)
class Unit:
    symbol: str
    quantity: str
    unece: str  # the common code of UNECE Recommendation 20
    factor: Fraction = Fraction(1)  # to the first unit of its quantity
    offset: Fraction = Fraction(0)


_GALLON = Fraction("0.003785411784")
_CUBIC_FOOT = Fraction("0.3048") ** 3

UNITS = {
    unit.symbol: unit
    for unit in (
        Unit("m3/h", "flow", "MQH"),
        Unit("m3/min", "flow", "G53", Fraction(60)),
        Unit("m3/s", "flow", "MQS", Fraction(3600)),
        Unit("L/h", "flow", "E32", Fraction(1, 10**3)),
        Unit("L/min", "flow", "L2", Fraction(60, 10**3)),
        Unit("L/s", "flow", "G51", Fraction(3600, 10**3)),
        Unit("mL/h", "flow", "G55", Fraction(1, 10**6)),
        Unit("mL/min", "flow", "41", Fraction(60, 10**6)),
        Unit("mL/s", "flow", "40", Fraction(3600, 10**6)),
        Unit("gal/min", "flow", "G2", _GALLON * 60),
        Unit("ft3/min", "flow", "2L", _CUBIC_FOOT * 60),
        Unit("m3", "volume", "MTQ"),
        Unit("L", "volume", "LTR", Fraction(1, 10**3)),
        Unit("mL", "volume", "MLT", Fraction(1, 10**6)),
        Unit("gal", "volume", "GLL", _GALLON),
        Unit("ft3", "volume", "FTQ", _CUBIC_FOOT),
        Unit("kPa", "pressure", "KPA"),
        Unit("Pa", "pressure", "PAL", Fraction(1, 1000)),
        Unit("MPa", "pressure", "MPA", Fraction(1000)),
        Unit("bar", "pressure", "BAR", Fraction(100)),
        Unit("mbar", "pressure", "MBR", Fraction(1, 10)),
        Unit("psi", "pressure", "PS", Fraction("0.0044482216152605") / Fraction("0.0254") ** 2),
        Unit("degC", "temperature", "CEL"),
        Unit("degF", "temperature", "FAH", Fraction(5, 9), Fraction(-160, 9)),
        Unit("K", "temperature", "KEL", Fraction(1), Fraction("-273.15")),
        Unit("s", "time", "SEC"),
        Unit("ms", "time", "C26", Fraction(1, 1000)),
        Unit("min", "time", "MIN", Fraction(60)),
        Unit("h", "time", "HUR", Fraction(3600)),
        Unit("m/s", "velocity", "MTS"),
        Unit("mm2/s", "viscosity", "C17"),
        Unit("mm", "length", "MMT"),
        Unit("%", "ratio", "P1"),
    )
}
"""A mapping may name any other unit; that one has no code and converts to nothing."""


def alternatives(symbol: str) -> list[str]:
    """The units that `symbol` converts to, itself included."""
    if symbol not in UNITS:
        return [symbol]
    return [unit.symbol for unit in UNITS.values() if unit.quantity == UNITS[symbol].quantity]


def convert(value: Fraction | int, source: str, target: str) -> Fraction:
    if source == target:
        return Fraction(value)
    old, new = UNITS.get(source), UNITS.get(target)
    if old is None or new is None or old.quantity != new.quantity:
        raise ValueError(f"{source} does not convert to {target}")
    return (value * old.factor + old.offset - new.offset) / new.factor


def exact(number: float) -> Fraction:
    """The decimal that a float was rounded from: 0.29, not 0.28999999999999998."""
    return Fraction(repr(number))

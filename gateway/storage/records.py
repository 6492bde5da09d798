"""Readings in their stored form, and the way back into today's units."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from operator import attrgetter
from typing import NamedTuple

from gateway.model.points import PointInfo, Value
from gateway.model.reading import Reading
from gateway.model.units import alternatives, convert, exact

UNIT_CHANGED = "bad_unit_changed"  # stored in a unit that does not convert to the point's present one


@dataclass(frozen=True, slots=True, eq=False)
class Layout:
    """The names and units that many records share. Compared by identity, which is quick: see `layout_of`."""

    names: tuple[str, ...]
    units: tuple[str | None, ...]


@cache
def layout_of(names: tuple[str, ...], units: tuple[str | None, ...]) -> Layout:
    """The same object for the same contents."""
    return Layout(names, units)


class Record(NamedTuple):
    position: int  # in the log as a whole
    device: str
    seq: int
    timestamp: int
    layout: Layout
    values: tuple[Value, ...]
    quality: Mapping[str, str] | None


position_of = attrgetter("position")


def in_unit(value: float, stored: str | None, wanted: str | None) -> float | None:
    """None if the units do not convert. A unit that is not known yet leaves the value as it is."""
    if wanted is None or wanted == stored:
        return value
    if stored is None or wanted not in alternatives(stored):
        return None
    return float(convert(exact(value), stored, wanted))


class Presenter:
    """Turns one device's records into readings in the units of `points`."""

    def __init__(self, points: Mapping[str, PointInfo] | None) -> None:
        self.points = points
        self._changes: dict[Layout, list[tuple[str, str | None, str | None]]] = {}

    def unit_of(self, name: str) -> str | None:
        return self.points[name].unit if self.points and name in self.points else None

    def reading(self, record: Record) -> Reading:
        layout = record.layout
        changes = self._changes.get(layout)
        if changes is None:
            units = zip(layout.names, layout.units, map(self.unit_of, layout.names), strict=True)
            changes = self._changes[layout] = [(name, old, new) for name, old, new in units if new not in (None, old)]
        values = dict(zip(layout.names, record.values, strict=True))
        quality = dict(record.quality or ())
        for name, old, new in changes:
            if isinstance(value := values[name], int | float):
                values[name] = in_unit(value, old, new)
                if values[name] is None:
                    quality[name] = UNIT_CHANGED
        return Reading(record.device, record.timestamp, values, quality, record.seq)

"""Figures with their targets, as Markdown."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Goal:
    value: float
    target: str
    met: bool

    def __str__(self):
        return f"{_cell(self.value)} ({self.target}: {'met' if self.met else '**missed**'})"


def at_most(value, limit):
    return Goal(value, f"≤ {_cell(limit)}", value <= limit)


def at_least(value, limit):
    return Goal(value, f"≥ {_cell(limit)}", value >= limit)


@dataclass(frozen=True)
class Table:
    title: str
    method: str
    rows: list[dict]  # each by column; a cell is text, a number or a Goal

    @property
    def goals(self):
        return [cell for row in self.rows for cell in row.values() if isinstance(cell, Goal)]

    def __str__(self):
        columns = list(dict.fromkeys(column for row in self.rows for column in row))
        lines = [columns, ["---"] * len(columns), *([_cell(row.get(c, "")) for c in columns] for row in self.rows)]
        return f"## {self.title}\n\n{self.method}\n\n" + "".join(f"| {' | '.join(line)} |\n" for line in lines)


def percentile(samples, percent):
    return sorted(samples)[min(len(samples) * percent // 100, len(samples) - 1)]


def _cell(value):
    return f"{value:,}" if isinstance(value, int | float) else str(value)

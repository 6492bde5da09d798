"""A total that never falls, kept from a counter that does. No I/O."""

from dataclasses import dataclass
from enum import Enum
from fractions import Fraction

COUNTER_LAG = 1.0
"""Seconds by which a meter's counter may trail the reply that carries it."""
RESTART_SLACK = 600.0
"""A counter that fell to more than this many further seconds of flow did not come from zero."""
JUMP_SLACK = 86400.0
"""A rise by more than this many further seconds of flow is another meter or a glitch, not volume."""


class Step(Enum):
    RISE = "rose"
    WRAP = "wrapped"
    RESTART = "restarted from zero"
    RESCALE = "changed its scale"
    JUMP = "moved further than any flow explains"


@dataclass(frozen=True, slots=True)
class Counter:
    count: int | Fraction  # raw
    scale: int | Fraction  # m3 for each count
    basis: tuple[str, ...]  # the settings behind the scale; counts compare only while these stay the same


def advance(
    old: Counter, new: Counter, seconds: float, max_flow: float, wraps_at: int | Fraction | None
) -> tuple[Step, int | Fraction]:
    """What happened between two readings, and how many m3 passed. `max_flow` is in m3/h."""
    if (new.basis, new.scale) != (old.basis, old.scale):
        return Step.RESCALE, 0

    def possible(counts: int | Fraction, slack: float) -> bool:
        return (counts - 1) * float(new.scale) <= max_flow * (seconds + slack) / 3600

    risen = new.count - old.count
    if risen >= 0:
        return (Step.RISE, risen * new.scale) if possible(risen, JUMP_SLACK) else (Step.JUMP, 0)
    if wraps_at and old.count < wraps_at and possible(risen + wraps_at, COUNTER_LAG):
        return Step.WRAP, (risen + wraps_at) * new.scale
    if new.count >= 0 and possible(new.count, RESTART_SLACK):
        return Step.RESTART, new.count * new.scale
    return Step.JUMP, 0

"""The character format of a serial line."""

from dataclasses import dataclass
from typing import Literal

Parity = Literal["none", "even", "odd"]


@dataclass(frozen=True, slots=True)
class LineSettings:
    baud: int
    parity: Parity
    stop_bits: int

    def __str__(self) -> str:
        return f"{self.baud} 8{self.parity[0].upper()}{self.stop_bits}"

    def wire_time(self, characters: float) -> float:
        return characters * (9 + (self.parity != "none") + self.stop_bits) / self.baud

    @property
    def frame_gap(self) -> float:
        """The least silence between two frames; Modbus fixes it above 19200 baud."""
        return self.wire_time(3.5) if self.baud <= 19200 else 0.00175

"""Where on its line a meter answers, which a write of its line settings changes."""

import logging
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any

from gateway.config.site import BusConfig, DeviceConfig
from gateway.model.line import LineSettings, Parity
from gateway.storage import StateStore

logger = logging.getLogger(__name__)


@dataclass(frozen=True, slots=True)
class Place:
    """Its fields are the points in `LINE_SETTINGS`, and the keys of the site file."""

    address: int
    baud: int
    parity: Parity
    stop_bits: int

    @property
    def line(self) -> LineSettings:
        return LineSettings(self.baud, self.parity, self.stop_bits)

    def after(self, values: Mapping[str, Any]) -> "Place":
        return replace(self, **{name: values[name] for name in asdict(self).keys() & values.keys()})


class Whereabouts:
    """Remembered for as long as the site file still names the place that the meter has left."""

    def __init__(self, bus: BusConfig, config: DeviceConfig, state: StateStore) -> None:
        self._name, self._bus, self._state = config.name, bus.name, state
        self._key = f"place/{config.name}"
        self._model = config.profile.model
        self._configured = Place(config.address, **asdict(bus.line))
        self.candidates = [self._configured]  # the likeliest first; two while a move is not settled
        self.claimed_address: int | None = None  # that a request under way is going to give it
        if saved := state.get(self._key):
            self._recall(saved)
        self.advise()

    @property
    def place(self) -> Place:
        return self.candidates[0]

    @property
    def addresses(self) -> set[int | None]:
        """Those that no other meter may take."""
        return {self._configured.address, self.claimed_address, *(place.address for place in self.candidates)}

    def advise(self) -> str | None:
        """Logs and returns how to bring the site file up to date, if it is not."""
        old, new = asdict(self._configured), asdict(self.place)
        edits = [
            f"`{key}: {value}` for " + (self._name if key == "address" else f"the bus {self._bus}")
            for key, value in new.items()
            if value != old[key]
        ]
        if not edits:
            return None
        advice = f"{self._name} has moved, and the gateway follows it; in the site file, set {' and '.join(edits)}"
        logger.warning("%s", advice)
        return advice

    async def announce(self, destination: Place) -> None:
        """Call before the write that moves it. Raises StorageError."""
        await self._state.save(self._key, self._record([destination, self.place]))
        self.candidates = [self.place, destination]

    def try_next(self) -> None:
        self.candidates.append(self.candidates.pop(0))

    def settle(self, place: Place) -> None:
        self.candidates = [place]
        self._state.save_later(self._key, self._record([place]) if place != self._configured else None)

    def _record(self, candidates: list[Place]) -> dict[str, Any]:
        places = [asdict(place) for place in candidates]
        return {"model": self._model.id, "configured": asdict(self._configured), "candidates": places}

    def _recall(self, saved: Mapping[str, Any]) -> None:
        """Whatever the site file has changed since, it knows best. The rest stands as remembered."""
        edited = {key: value for key, value in asdict(self._configured).items() if saved["configured"][key] != value}
        if saved["model"] == self._model.id:
            self.candidates = list(dict.fromkeys(Place(**place).after(edited) for place in saved["candidates"]))
        if len(self.candidates) == 1:
            self.settle(self.place)

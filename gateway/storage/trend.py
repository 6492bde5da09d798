"""One point over a time range, reduced to the extremes of equal slices of time."""

import sqlite3
from bisect import bisect_left, bisect_right
from dataclasses import dataclass
from itertools import islice

from gateway.model.quality import is_uncertain
from gateway.storage import archive
from gateway.storage.blocks import Block, into_blocks, narrowed
from gateway.storage.history import Snapshot
from gateway.storage.pacing import paced
from gateway.storage.records import in_unit

_BLOCKS_A_STEP = 200


@dataclass(slots=True)
class Bucket:
    timestamp: int  # its start
    minimum: float | None = None  # None if every value in it is bad: a gap. Flags count as 0 and 1
    maximum: float | None = None
    count: int = 0  # readings, of any quality
    bad: int = 0
    uncertain: int = 0


@dataclass(frozen=True, slots=True)
class Trend:
    width: int  # of each bucket, in ms
    buckets: list[Bucket]  # oldest first; a slice of time without readings has none


class TrendQuery:
    """Goes in steps, between which the database's thread is free for other work."""

    def __init__(self, log: Snapshot, point: str, start: int, end: int, buckets: int) -> None:
        if buckets < 1:
            raise ValueError("a trend has at least one bucket")
        self._log = log
        self._point = point
        self._points = frozenset([point])
        self._start, self._end = start, end
        self._width = max(1, -(-(end - start + 1) // buckets))
        self._buckets: dict[int, Bucket] = {}
        self._done: archive.Located | None = None

    def step(self, connection: sqlite3.Connection) -> bool:
        """Adds some more of the archive, and says whether any is left."""
        log = self._log
        places = list(
            islice(
                archive.locate(log.device, self._start, self._end, log.through, connection, after=self._done),
                _BLOCKS_A_STEP,
            )
        )
        for place in paced(places):
            self._add(archive.read_block(place.id, self._points, connection))
            self._done = place
        return len(places) == _BLOCKS_A_STEP

    def finish(self) -> Trend:
        recent = (narrowed(record, self._points) for record in self._log.recent(self._start, self._end))
        for block in into_blocks(paced(recent)):
            self._add(block)
        return Trend(self._width, [bucket for _, bucket in sorted(self._buckets.items())])

    def _add(self, block: Block) -> None:
        if not block.columns:
            return
        first, stop = bisect_left(block.timestamps, self._start), bisect_right(block.timestamps, self._end)
        while first < stop:
            start = block.timestamps[first] - (block.timestamps[first] - self._start) % self._width
            last = bisect_left(block.timestamps, start + self._width, first, stop)
            self._fill(self._buckets.setdefault(start, Bucket(start)), block, slice(first, last))
            first = last

    def _fill(self, bucket: Bucket, block: Block, rows: slice) -> None:
        values = block.columns[0][rows]
        numbers = [value for value in values if value is not None and not isinstance(value, str)]
        units = block.layout.units[0], self._log.presenter.unit_of(self._point)
        low, high = (in_unit(+min(numbers), *units), in_unit(+max(numbers), *units)) if numbers else (None, None)
        bucket.count += len(values)
        if low is None or high is None:
            bucket.bad += len(values)
            return
        bucket.bad += len(values) - len(numbers)
        bucket.uncertain += sum(is_uncertain(each.get(self._point, "")) for each in block.qualities[rows] if each)
        bucket.minimum = low if bucket.minimum is None else min(bucket.minimum, low)
        bucket.maximum = high if bucket.maximum is None else max(bucket.maximum, high)

"""A device's readings over a time range, page by page."""

import re
import sqlite3
from collections.abc import Sequence
from dataclasses import dataclass

from gateway.model.reading import Reading
from gateway.storage import archive
from gateway.storage.blocks import MAX_SPAN, Block, into_blocks
from gateway.storage.pacing import paced
from gateway.storage.records import Presenter, Record

END_OF_TIME = 2**60  # ms, either way; within SQLite's integers

_TOKEN = re.compile(r"(-?\d{1,18})\.(\d{1,18})")


@dataclass(frozen=True, slots=True)
class Page:
    readings: list[Reading]
    token: str | None  # gives the next page, as `after`; None on the last one


@dataclass(frozen=True, slots=True)
class Snapshot:
    """The log at one moment, so that a batch packed during a query is neither missed nor seen twice."""

    device: str
    tail: Sequence[Record]
    through: int  # the archive's last position
    presenter: Presenter

    def recent_blocks(self, points: frozenset[str] | None, start: int, end: int) -> list[Block]:
        records = [each for each in self.tail if each.device == self.device and start <= each.timestamp <= end]
        return [block.only(points) for block in paced(into_blocks(records))]


class HistoryQuery:
    """Orders by timestamp and then by position, since a step of the clock makes blocks overlap in time."""

    def __init__(
        self, points: frozenset[str] | None, start: int, end: int, limit: int, newest_first: bool, after: str | None
    ) -> None:
        if limit < 1:
            raise ValueError("a page holds at least one reading")
        self._points = points
        self._limit = limit
        self._newest_first = newest_first
        self._sign = -1 if newest_first else 1
        self._after: tuple[int, int] | None = None
        if after is not None:
            if not (match := _TOKEN.fullmatch(after)):
                raise ValueError("not a token of the reading log")
            timestamp = int(match[1])
            self._after = self._sign * timestamp, self._sign * int(match[2])
            start, end = (start, min(end, timestamp)) if newest_first else (max(start, timestamp), end)
        self._start, self._end = start, end

    def run(self, log: Snapshot, connection: sqlite3.Connection | None) -> Page:
        found: list[Record] = []
        if connection:
            self._search(log, found, connection)
        start, end = self._start, self._end
        if len(found) > self._limit:
            start, end = (found[-1].timestamp, end) if self._newest_first else (start, found[-1].timestamp)
        for block in log.recent_blocks(self._points, start, end):
            self._add(block, found)
        self._keep_best(found)
        page = found[: self._limit]
        token = f"{page[-1].timestamp}.{page[-1].position}" if len(found) > self._limit else None
        return Page([self._reading(log, record) for record in paced(page)], token)

    def _search(self, log: Snapshot, found: list[Record], connection: sqlite3.Connection) -> None:
        for place in archive.locate(
            log.device, self._start, self._end, log.through, connection, newest_first=self._newest_first
        ):
            if len(found) > self._limit:
                horizon = found[-1].timestamp  # nothing past it can get into the page
                if place.first_time + MAX_SPAN < horizon if self._newest_first else place.first_time > horizon:
                    return
                if self._newest_first and place.last_time < horizon:
                    continue
            self._add(archive.read_block(place.id, self._points, connection), found)
            if len(found) > self._limit:
                self._keep_best(found)

    def _keep_best(self, found: list[Record]) -> None:
        """A page, and one more to show that another follows."""
        found.sort(key=self._order)
        del found[self._limit + 1 :]

    def _add(self, block: Block, found: list[Record]) -> None:
        if block.columns:
            found += (
                record
                for record in block.records()
                if self._start <= record.timestamp <= self._end
                and (self._after is None or self._order(record) > self._after)
            )

    def _order(self, record: Record) -> tuple[int, int]:
        return self._sign * record.timestamp, self._sign * record.position

    def _reading(self, log: Snapshot, record: Record) -> Reading:
        reading = log.presenter.reading(record)
        if self._points is not None:
            reading.quality = {name: quality for name, quality in reading.quality.items() if name in self._points}
        return reading

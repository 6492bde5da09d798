"""The audit trail: who asked for which write, and what came of it."""

import asyncio
import json
import logging
import sqlite3
import time
from collections import Counter, deque
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Future
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass, fields
from functools import partial
from pathlib import Path
from typing import Any

from gateway.model.points import Value
from gateway.model.reading import iso_time, now_ms
from gateway.model.store import LiveStore
from gateway.model.writes import ErrorCode
from gateway.storage.alarms import Alarms
from gateway.storage.database import Database, to_json
from gateway.storage.directory import Directory
from gateway.storage.errors import StorageError, failure
from gateway.storage.formats import AUDIT, refuse_newer
from gateway.storage.text import plain, printable

logger = logging.getLogger(__name__)

# Requests that changed nothing cost their sender nothing, so they have a quota and a pace of their own.
KEPT_WRITES = 100_000
KEPT_OTHERS = 10_000
OTHERS_BURST = 1000
OTHERS_A_SECOND = 1.0
HELD_IN_MEMORY = 2000  # of each of the two sorts, while the disk fails
RETRY_INTERVAL = 5.0
NOT_RECORDED = "not_recorded"

_NOTHING_SENT = frozenset(ErrorCode) - {
    ErrorCode.DEVICE_REJECTED,
    ErrorCode.VERIFY_FAILED,
    ErrorCode.COMMAND_FAILED,
    ErrorCode.OUTCOME_UNKNOWN,
} | {NOT_RECORDED}

_SCHEMA = """
CREATE TABLE audit (
    id INTEGER PRIMARY KEY, wrote INTEGER NOT NULL, timestamp INTEGER NOT NULL, device TEXT NOT NULL,
    channel TEXT NOT NULL, user TEXT, kind TEXT NOT NULL, request TEXT NOT NULL, old TEXT NOT NULL,
    new TEXT NOT NULL, outcome TEXT NOT NULL, message TEXT NOT NULL
);
CREATE INDEX audit_by_sort ON audit (wrote);
CREATE INDEX audit_by_device ON audit (device)
"""


@dataclass(frozen=True, slots=True)
class AuditEntry:
    timestamp: int
    device: str
    channel: str
    user: str | None
    kind: str  # set or command
    request: Any  # what was asked for, as a JSON value
    old: Mapping[str, Value]
    new: Mapping[str, Value]
    outcome: str  # ok, or an error code
    message: str = ""

    @property
    def wrote(self) -> bool:
        """Whether it may have changed the meter."""
        if self.outcome == "ok":
            return self.kind != "set" or self.old != self.new
        return self.outcome not in _NOTHING_SENT or (bool(self.new) and self.old != self.new)

    def to_json(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in _COLUMNS} | {"timestamp": iso_time(self.timestamp)}


_COLUMNS = tuple(field.name for field in fields(AuditEntry))
_JSON_COLUMNS = ("request", "old", "new")


@dataclass(frozen=True, slots=True)
class AuditFilter:
    device: str | None = None
    channel: str | None = None
    user: str | None = None
    outcome: str | None = None
    since: int | None = None
    until: int | None = None


class AuditTrail:
    def __init__(self, directory: Directory, store: LiveStore) -> None:
        self.dropped = 0  # entries that were only counted: in a flood, or while the disk failed
        self._database = Database(directory, AUDIT, _SCHEMA)
        self._alarms = Alarms(store, "audit", "audit entries")
        self._pending: deque[AuditEntry] = deque()
        self._pending_sorts: Counter[bool] = Counter()
        self._unrecorded = 0
        self._allowance = float(OTHERS_BURST)
        self._allowance_time = time.monotonic()
        self._failing = False
        self._wake = asyncio.Event()
        self._turn = asyncio.Lock()
        self._flush_now()

    def record(self, entry: AuditEntry) -> None:
        wrote = entry.wrote
        if self._pending_sorts[wrote] >= HELD_IN_MEMORY or not (wrote or self._take_allowance()):
            self.dropped += 1
            self._unrecorded += 1
            if wrote:
                logger.error("no room in the audit trail for %s", to_json(_bounded(entry).to_json()))
            return
        self._pending.append(_bounded(entry))
        self._pending_sorts[wrote] += 1
        self._wake.set()

    async def flush(self) -> None:
        """Returns once what was recorded is on disk, or the alarm is raised."""
        async with self._turn:
            for _ in range(2):  # a damaged file fails once
                if self._pending or self._failing:
                    with self._writing() as writing:
                        await asyncio.wrap_future(writing)

    async def recent(self, device: str | None = None, limit: int = 100) -> list[AuditEntry]:
        """Newest first. While the disk fails, it is what can be read, after what is held in memory."""
        await self.flush()
        async with self._turn:
            try:
                stored = await self._database.run(partial(_select, AuditFilter(device), limit))
            except StorageError as error:
                self._fail(error)
                stored = []
            held = [entry for entry in reversed(self._pending) if device in (None, entry.device)]
        return (held + stored)[:limit]

    async def run(self) -> None:
        while True:
            with suppress(TimeoutError):
                async with asyncio.timeout(RETRY_INTERVAL):
                    await self._wake.wait()
            self._wake.clear()
            self._alarms.review()
            self._note_unrecorded()
            await self.flush()
            await asyncio.sleep(RETRY_INTERVAL if self._failing else 0.1)  # a flood shares its commits

    def close(self) -> None:
        self._note_unrecorded()
        if self._pending:
            self._flush_now()
        for entry in self._pending:
            if entry.wrote:
                logger.error("the audit trail could not store %s", to_json(entry.to_json()))
        self._database.close()

    def _take_allowance(self) -> bool:
        now = time.monotonic()
        self._allowance = min(OTHERS_BURST, self._allowance + (now - self._allowance_time) * OTHERS_A_SECOND)
        self._allowance_time = now
        if self._allowance < 1:
            return False
        self._allowance -= 1
        return True

    def _note_unrecorded(self) -> None:
        if self._unrecorded and not self._failing:
            message = f"{self._unrecorded} more requests were counted and not recorded"
            self._pending.append(AuditEntry(now_ms(), "", "gateway", None, "note", None, {}, {}, NOT_RECORDED, message))
            self._unrecorded = 0

    def _flush_now(self) -> None:
        with self._writing():
            pass
        if self._failing:  # a damaged file fails once
            with self._writing():
                pass

    @contextmanager
    def _writing(self) -> Iterator[Future[None]]:
        """Starts writing what is pending. Leaving the block waits for that, even when cancelled: none goes twice."""
        entries = list(self._pending)
        writing = self._database.submit(partial(_insert, entries))
        try:
            with suppress(StorageError):
                yield writing
        finally:
            if not writing.cancelled():
                self._settle(len(entries), writing)

    def _settle(self, count: int, writing: Future[None]) -> None:
        try:
            writing.result()
        except StorageError as error:
            self._fail(error)
            return
        for _ in range(count):
            self._pending.popleft()
        self._pending_sorts = Counter(entry.wrote for entry in self._pending)
        self._failing = False
        self._alarms.recovered()

    def _fail(self, error: StorageError) -> None:
        self._failing = True
        self._alarms.report(error)


def read_audit(state_dir: Path, wanted: AuditFilter, limit: int | None) -> list[AuditEntry]:
    """Newest first, for a process other than the gateway: it needs no lock, and creates nothing."""
    path = state_dir / AUDIT
    try:
        if not path.exists():
            return []
        refuse_newer(state_dir)
        # `rw` lets SQLite roll back what a killed gateway left half done; without the permission it opens read-only.
        with closing(sqlite3.connect(f"{path.absolute().as_uri()}?mode=rw", uri=True)) as connection:
            return _select(wanted, limit, connection)
    except (sqlite3.Error, OSError, ValueError) as error:
        raise failure(path, error) from error


def _bounded(entry: AuditEntry) -> AuditEntry:
    room = 4000 if entry.wrote else 500
    return AuditEntry(
        entry.timestamp,
        printable(entry.device, 100),
        printable(entry.channel, 100),
        entry.user and printable(entry.user, 100),
        printable(entry.kind, 100),
        plain(entry.request, room),
        plain(entry.old, room),
        plain(entry.new, room),
        printable(entry.outcome, 100),
        printable(entry.message, 500),
    )


def _insert(entries: Sequence[AuditEntry], connection: sqlite3.Connection) -> None:
    statement = f"INSERT INTO audit (wrote, {', '.join(_COLUMNS)}) VALUES (?{', ?' * len(_COLUMNS)})"
    for entry in entries:
        row = (to_json(getattr(entry, name)) if name in _JSON_COLUMNS else getattr(entry, name) for name in _COLUMNS)
        connection.execute(statement, (entry.wrote, *row))
    for wrote in {entry.wrote for entry in entries}:
        connection.execute(
            "DELETE FROM audit WHERE wrote = :wrote"
            " AND id <= (SELECT id FROM audit WHERE wrote = :wrote ORDER BY id DESC LIMIT 1 OFFSET :kept)",
            {"wrote": wrote, "kept": KEPT_WRITES if wrote else KEPT_OTHERS},
        )


def _select(wanted: AuditFilter, limit: int | None, connection: sqlite3.Connection) -> list[AuditEntry]:
    """In the order of recording, which a step of the clock cannot disturb."""
    tests = {
        "device = ?": wanted.device and printable(wanted.device, 100),
        "channel = ?": wanted.channel and printable(wanted.channel, 100),
        "user = ?": wanted.user and printable(wanted.user, 100),
        "outcome = ?": wanted.outcome and printable(wanted.outcome, 100),
        "timestamp >= ?": wanted.since,
        "timestamp <= ?": wanted.until,
    }
    given = {test: value for test, value in tests.items() if value is not None}
    rows = connection.execute(
        f"SELECT {', '.join(_COLUMNS)} FROM audit WHERE {' AND '.join(given) or 1} ORDER BY id DESC LIMIT ?",
        (*given.values(), -1 if limit is None else limit),
    ).fetchall()  # at once, since a reader holds up the gateway's commits
    return [
        AuditEntry(
            *(json.loads(cell) if name in _JSON_COLUMNS else cell for name, cell in zip(_COLUMNS, row, strict=True))
        )
        for row in rows
    ]

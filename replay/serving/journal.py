"""A server's decisions and outcomes in SQLite. Each is written before its call returns."""

import json
import os
import sqlite3
import weakref
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from replay.serving.events import Choice, Outcome
from replay.serving.journal_file import TEMPORARY, JournalFile, TemporaryFile, transaction
from replay.utils.errors import InputError
from replay.utils.files import PathLike
from ulwe.outcomes import COST

_TABLES = (
    "CREATE TABLE setup (json TEXT NOT NULL)",
    "CREATE TABLE decisions (id INTEGER PRIMARY KEY, time INTEGER NOT NULL, features TEXT NOT "
    "NULL, eligible TEXT, user TEXT, resource INTEGER NOT NULL, propensity REAL NOT NULL, "
    "may_skip INTEGER NOT NULL, ran_out TEXT, clock INTEGER, rate REAL NOT NULL, paid REAL NOT "
    "NULL)",
    "CREATE TABLE outcomes (number INTEGER PRIMARY KEY, after INTEGER NOT NULL, "
    "decision INTEGER NOT NULL, click INTEGER, reward REAL, cost REAL, others TEXT)",
    "CREATE INDEX outcomes_by_decision ON outcomes (decision)",
    "CREATE TABLE snapshot (key TEXT NOT NULL, arrays BLOB NOT NULL, checksum TEXT NOT NULL)",
)
_BATCH = 2_000


class Journal:
    """One process has it at a time. Its caller lets one thread use it at a time."""

    def __init__(self, path: PathLike | None, exists: bool):
        #: Whether the user chose where it is kept, if only in memory.
        self.is_given = path is not None
        self._file: JournalFile | TemporaryFile
        if exists or (path is not None and os.fspath(path) != TEMPORARY):
            with _reporting(str(path)):
                self._file = JournalFile(path or "", exists)
        else:
            self._file = TemporaryFile()
        self.close = weakref.finalize(self, self._file.close)

    def is_at(self, path: PathLike) -> bool:
        return self._file.is_at(path)

    def _run(self, sql: str, values: Sequence[Any] = ()) -> list[Any]:
        with _reporting(self._file.name), self._file.connected() as db:
            return db.execute(sql, values).fetchall()

    @contextmanager
    def together(self) -> Iterator[None]:
        """All that is written in the block, or none of it."""
        with _reporting(self._file.name), self._file.connected() as db, transaction(db):
            yield

    @contextmanager
    def creating(self) -> Iterator[None]:
        """As ``together``, for a new journal. Call ``write_setup`` in it."""
        with _reporting(self._file.name), self._file.creating():
            for sql in _TABLES:
                self._run(sql)
            yield

    def write_setup(self, setup: dict[str, Any], has_caps: bool) -> None:
        """Call it in ``together``."""
        self._run("DELETE FROM setup")
        self._run("DELETE FROM snapshot")
        self._run("INSERT INTO setup VALUES (?)", [json.dumps(setup)])
        if has_caps:
            self._run("CREATE INDEX IF NOT EXISTS by_user ON decisions (user, time, resource)")

    def setup(self) -> str:
        """As JSON."""
        return self._run("SELECT json FROM setup")[0][0]

    def add(self, event: Choice | Outcome) -> None:
        if isinstance(event, Outcome):
            self._run("INSERT INTO outcomes VALUES (?, ?, ?, ?, ?, ?, ?)", _as_row(event))
            return
        values: list[Any] = list(event)
        for place in _LISTS:
            values[place] = None if values[place] is None else json.dumps(values[place])
        self._run("INSERT INTO decisions VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)", values)

    def choices(self, start: int, stop: int) -> list[Choice]:
        rows = self._run("SELECT * FROM decisions WHERE id >= ? AND id < ?", [start, stop])
        return [_choice(list(row)) for row in rows]

    def outcomes(self, start: int, stop: int) -> list[Outcome]:
        rows = self._run("SELECT * FROM outcomes WHERE number >= ? AND number < ?", [start, stop])
        return [_outcome(row) for row in rows]

    def outcomes_of(self, start: int, stop: int) -> list[Outcome]:
        """Of the decisions in that range."""
        rows = self._run(
            "SELECT * FROM outcomes WHERE decision >= ? AND decision < ?", [start, stop]
        )
        return [_outcome(row) for row in rows]

    def events(self, decisions: int, outcomes: int) -> list[Choice | Outcome]:
        """The next ones after so many of each, in order. It is empty only if there are no more."""
        choices = self.choices(decisions, decisions + _BATCH)
        told = self.outcomes(outcomes, outcomes + _BATCH)
        # Past the end of a full batch of one kind, there may be more of it to come first.
        reach = min(decisions + len(choices), told[-1].after if len(told) == _BATCH else 2**63)
        due = [each for each in told if each.after <= reach]
        return in_order(choices[: reach - decisions], due)

    def waiting(self, start: int, stop: int, outcomes: int) -> list[tuple[int, int, int, float]]:
        """The id, time, resource and rate of each offer in that range whose click was not among the
        first ``outcomes``."""
        return self._run(
            "SELECT id, time, resource, rate FROM decisions WHERE id >= ? AND id < ? AND resource "
            ">= 0 AND NOT EXISTS (SELECT 1 FROM outcomes WHERE decision = id AND click NOT NULL "
            "AND number < ?)",
            [start, stop, outcomes],
        )

    def offers_to(self, user: str, since: int) -> dict[int, int]:
        """How often that user has had each resource."""
        own = "FROM decisions WHERE user = ? AND time >= ?"
        return dict(self._run(f"SELECT resource, count(*) {own} GROUP BY resource", [user, since]))

    def write_snapshot(self, key: str, arrays: bytes, checksum: str) -> None:
        with self.together():
            self._run("DELETE FROM snapshot")
            self._run("INSERT INTO snapshot VALUES (?, ?, ?)", [key, arrays, checksum])

    def snapshot(self, key: str) -> tuple[bytes, str] | None:
        return next(
            iter(self._run("SELECT arrays, checksum FROM snapshot WHERE key = ?", [key])), None
        )


_LISTS = [Choice._fields.index(name) for name in ("eligible", "ran_out")]


def in_order(choices: Sequence[Choice], outcomes: Sequence[Outcome]) -> list[Choice | Outcome]:
    def moment(event: Choice | Outcome) -> tuple[int, int]:
        return (event.id, 1) if isinstance(event, Choice) else (event.after, 0)

    return sorted([*choices, *outcomes], key=moment)


def _as_row(outcome: Outcome) -> tuple[Any, ...]:
    others = {name: amount for name, amount in outcome.further.items() if name != COST}
    return *outcome[:-1], outcome.further.get(COST), json.dumps(others) if others else None


def _outcome(row: Sequence[Any]) -> Outcome:
    number, after, decision, click, reward, cost, others = row
    further = ({} if cost is None else {COST: cost}) | json.loads(others or "{}")
    return Outcome(number, after, decision, click, reward, further)


def _choice(values: list[Any]) -> Choice:
    for place in _LISTS:
        values[place] = None if values[place] is None else json.loads(values[place])
    return Choice(*values)


@contextmanager
def _reporting(name: str) -> Iterator[None]:
    try:
        yield
    except sqlite3.Error as error:
        raise InputError(
            f"{name} cannot be used as a journal ({error}). Nothing of this call was recorded. "
            "Check the file, its folder and the disk."
        ) from error

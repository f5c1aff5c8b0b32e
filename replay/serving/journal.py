"""A server's decisions and outcomes in SQLite. Each is written before its call returns."""

import json
import os
import sqlite3
import weakref
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from replay.serving.events import Choice, Outcome
from replay.utils.errors import InputError
from replay.utils.files import PathLike

FORMAT = 1
#: In place of a path, for a journal that ends with its process.
TEMPORARY = ":memory:"
_APPLICATION = int.from_bytes(b"ulwe")
_TABLES = (
    "CREATE TABLE setup (json TEXT NOT NULL)",
    "CREATE TABLE decisions (id INTEGER PRIMARY KEY, time INTEGER NOT NULL, features TEXT NOT "
    "NULL, eligible TEXT, user TEXT, resource INTEGER NOT NULL, propensity REAL NOT NULL, "
    "may_skip INTEGER NOT NULL, ran_out TEXT, clock INTEGER, rate REAL NOT NULL, paid REAL NOT "
    "NULL)",
    "CREATE TABLE outcomes (number INTEGER PRIMARY KEY, after INTEGER NOT NULL, "
    "decision INTEGER NOT NULL, click INTEGER, reward REAL, cost REAL)",
    "CREATE INDEX outcomes_by_decision ON outcomes (decision)",
    "CREATE TABLE snapshot (key TEXT NOT NULL, arrays BLOB NOT NULL, checksum TEXT NOT NULL)",
)
_BATCH = 2_000


class Journal:
    """One process has it at a time. Its caller lets one thread use it at a time."""

    def __init__(self, path: PathLike | None, exists: bool):
        temporary = path is None or os.fspath(path) == TEMPORARY
        self.name = "The server's temporary journal" if temporary else os.fspath(path or "")
        file = None if temporary else Path(self.name).expanduser().resolve()
        self._file = file
        if exists and not (file and file.is_file()):
            raise InputError(f"{path}: no such file. Name one that a server had as its journal.")
        connections: list[sqlite3.Connection] = []
        self.close = weakref.finalize(self, _close, connections, os.getpid())
        try:
            with self._reporting():
                # With an empty name, SQLite keeps what does not fit its cache in a temporary file.
                connections.append(_connect(file or ""))
                self._db = connections[0]
                self._require_kind(exists)
                if file:
                    connections.append(_connect(file.with_name(f"{file.name}-lock")))
                    self._take_lock(connections[1])
                    self._require_kind(exists)
                    # Each call writes whole pages, and each checkpoint waits for the disk.
                    self._db.execute("PRAGMA page_size = 1024")
                    self._db.execute("PRAGMA wal_autocheckpoint = 4000")
                    self._db.execute("PRAGMA journal_mode = WAL")
                    self._db.execute("PRAGMA synchronous = NORMAL")
        except BaseException:
            self.close()
            raise

    def _take_lock(self, lock: sqlite3.Connection) -> None:
        """The system lets go of it however the process ends, and a fork does not inherit it."""
        try:
            lock.execute("PRAGMA journal_mode = OFF")
            lock.execute("BEGIN EXCLUSIVE")
        except sqlite3.OperationalError as error:
            if error.sqlite_errorcode != sqlite3.SQLITE_BUSY:
                raise
            raise InputError(
                f"{self.name} is in use by another server, and two would each spend its limits. "
                "Close that one, or give each process a journal and a share of the budgets."
            ) from None

    def _require_kind(self, exists: bool) -> None:
        [(kind,)] = self._db.execute("PRAGMA application_id").fetchall()
        [(version,)] = self._db.execute("PRAGMA user_version").fetchall()
        filled = self._db.execute("SELECT 1 FROM sqlite_master").fetchone()
        if kind == _APPLICATION and not exists:
            raise InputError(
                f"{self.name} already holds a campaign. Go on from it with Server.open, or name "
                "another file."
            )
        if kind != _APPLICATION and (filled or exists):
            remedy = "Name another file." if filled else "No server has finished starting in it."
            raise InputError(f"{self.name} is not a server's journal. {remedy}")
        if version > FORMAT:
            raise InputError(
                f"{self.name} has format {version}, and this version reads up to {FORMAT}. Upgrade "
                "ulwe-replay."
            )

    def is_at(self, path: PathLike) -> bool:
        """Whether ``path`` is its file, or one of those that stand beside it."""
        if self._file is None:
            return False
        own = (Path(f"{self._file}{ending}") for ending in ("", "-wal", "-shm", "-lock"))
        other = Path(path).expanduser()
        return other.exists() and any(each.exists() and each.samefile(other) for each in own)

    @contextmanager
    def _reporting(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.Error as error:
            raise self._failure(error) from error

    def _failure(self, error: sqlite3.Error) -> InputError:
        return InputError(
            f"{self.name} cannot be used as a journal ({error}). Nothing of this call was "
            "recorded. Check the file, its folder and the disk."
        )

    def _run(self, sql: str, values: Sequence[Any] = ()) -> list[Any]:
        try:
            return self._db.execute(sql, values).fetchall()
        except sqlite3.Error as error:
            raise self._failure(error) from error

    @contextmanager
    def together(self) -> Iterator[None]:
        """All that is written in the block, or none of it."""
        with self._reporting(), self._db:
            self._db.execute("BEGIN")
            yield

    def create(self) -> None:
        """Call it in ``together``, with the first ``write_setup``."""
        for sql in (
            *_TABLES,
            f"PRAGMA application_id = {_APPLICATION}",
            f"PRAGMA user_version = {FORMAT}",
        ):
            self._run(sql)

    def write_setup(self, setup: dict[str, Any], has_caps: bool) -> None:
        """Call it in ``together``."""
        self._run("DELETE FROM setup")
        self._run("DELETE FROM snapshot")
        self._run("INSERT INTO setup VALUES (?)", [json.dumps(setup)])
        if has_caps:
            self._run("CREATE INDEX IF NOT EXISTS by_user ON decisions (user, time, resource)")

    def setup(self) -> dict[str, Any]:
        return json.loads(self._run("SELECT json FROM setup")[0][0])

    def add(self, event: Choice | Outcome) -> None:
        if isinstance(event, Outcome):
            self._run("INSERT INTO outcomes VALUES (?, ?, ?, ?, ?, ?)", event)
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
        return [Outcome(*row) for row in rows]

    def outcomes_of(self, start: int, stop: int) -> list[Outcome]:
        """Of the decisions in that range."""
        rows = self._run(
            "SELECT * FROM outcomes WHERE decision >= ? AND decision < ?", [start, stop]
        )
        return [Outcome(*row) for row in rows]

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


def _choice(values: list[Any]) -> Choice:
    for place in _LISTS:
        values[place] = None if values[place] is None else json.loads(values[place])
    return Choice(*values)


def _connect(file: Path | str) -> sqlite3.Connection:
    return sqlite3.connect(file, timeout=0, isolation_level=None, check_same_thread=False)


def _close(connections: list[sqlite3.Connection], owner: int) -> None:
    """The lock goes last. A forked child leaves its parent's files alone."""
    for connection in connections if os.getpid() == owner else ():
        connection.close()

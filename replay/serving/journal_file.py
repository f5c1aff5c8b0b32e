"""The SQLite file behind a journal: who may write to it, and whether it is whole.

A write goes to the ``-wal`` file beside it, and SQLite merges the two only now and then. So the
file itself is marked as unclosed before the first write, and stays so until all are merged into it.
One that has the mark, and no ``-wal``, may lack writes.

SQLite forbids carrying a connection across a fork. So it is closed first, and made again when it is
next needed. The lock is held throughout.
"""

import os
import sqlite3
import threading
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from replay.utils.addresses import is_remote
from replay.utils.errors import InputError
from replay.utils.files import PathLike

# Format 2 adds the table `unclosed`, and the outcomes' column `others`.
FORMAT = 2
#: In place of a path, for a journal that ends with its process.
TEMPORARY = ":memory:"
_APPLICATION = int.from_bytes(b"ulwe")
_STAMP = (
    "CREATE TABLE unclosed (mark INTEGER PRIMARY KEY)",
    f"PRAGMA application_id = {_APPLICATION}",
    f"PRAGMA user_version = {FORMAT}",
)
# Each call writes whole pages, and each merge waits for the disk.
_SETTINGS = (
    "PRAGMA page_size = 1024",
    "PRAGMA wal_autocheckpoint = 4000",
    "PRAGMA journal_mode = WAL",
    "PRAGMA synchronous = NORMAL",
)
# Seconds for which another program's query may hold up a merge.
_PATIENCE = 2.0


class TemporaryFile:
    """SQLite keeps it in memory, and what does not fit its cache in a file without a name."""

    name = "The server's temporary journal"

    def __init__(self) -> None:
        self._db = sqlite3.connect("", isolation_level=None, check_same_thread=False)
        self._owner = os.getpid()

    @contextmanager
    def connected(self) -> Iterator[sqlite3.Connection]:
        yield self._db

    @contextmanager
    def creating(self) -> Iterator[None]:
        with transaction(self._db):
            yield

    def is_at(self, path: PathLike) -> bool:
        return False

    def close(self) -> None:
        if os.getpid() == self._owner:
            self._db.close()


class JournalFile:
    """One server has it at a time. It holds a campaign if it ``exists``, and must be new if not."""

    def __init__(self, path: PathLike, exists: bool):
        self.name = os.fspath(path)
        if is_remote(self.name):
            raise InputError(f"{path} is an address. A journal must be a local file.")
        self._path = Path(path).expanduser().resolve()
        if exists and not self._path.is_file():
            raise InputError(f"{path}: no such file. Name one that a server had as its journal.")
        if not self._path.parent.is_dir():
            raise InputError(f"{path}: no such folder. Make it, or name another for the journal.")
        # SQLite's own locks are lost when this process closes any descriptor of the file, as a
        # backup does. This one is not, and the system lets go of it however the process ends.
        self._lock = FileLock(self._beside("-lock"), blocking=False, thread_local=False)
        self._in_use = threading.RLock()
        self._owner = os.getpid()
        self._db: sqlite3.Connection | None = None
        self._has_campaign = exists
        with _FORKS.registering:
            _FORKS.files.add(self)
        try:
            with self._in_use:
                self._take_lock()
                if self._checked_format() == 1:
                    self._migrate()
                self._db = self._connect()
        except BaseException:
            self.close()
            raise

    @contextmanager
    def connected(self) -> Iterator[sqlite3.Connection]:
        """A fork waits for the block to end."""
        with self._in_use:
            if self._db is None:
                if not self._lock.is_locked:
                    raise sqlite3.ProgrammingError("it is closed")
                self._db = self._connect()
            yield self._db

    @contextmanager
    def creating(self) -> Iterator[None]:
        """The file becomes a journal with all that the block writes, or else stays empty."""
        with self.connected() as db:
            with transaction(db):
                _stamp(db)
                yield
            self._has_campaign = True
            _mark(db)

    def is_at(self, path: PathLike) -> bool:
        """Whether ``path`` is this file, or one of those that stand beside it."""
        own = [self._beside(ending) for ending in ("", "-wal", "-shm", "-lock")]
        other = Path(path).expanduser().resolve()
        same = (each.exists() and other.exists() and each.samefile(other) for each in own)
        return other in own or any(same)

    def close(self) -> None:
        """A forked child leaves its parent's files alone."""
        if os.getpid() != self._owner:
            return
        with self._in_use:
            try:
                self._disconnect()
            finally:
                self._lock.release()
                _FORKS.files.discard(self)

    def before_fork(self) -> None:
        self._in_use.acquire()
        if self._db is not None and not self._db.in_transaction:
            self._disconnect()

    def after_fork(self) -> None:
        self._in_use.release()

    def _beside(self, ending: str) -> Path:
        return self._path.with_name(self._path.name + ending)

    def _take_lock(self) -> None:
        try:
            self._lock.acquire()
        except Timeout:
            raise self._taken() from None
        except OSError as error:
            raise InputError(
                f"{self.name} cannot be locked ({error.strerror}). Check its folder and the disk."
            ) from error

    def _taken(self) -> InputError:
        return InputError(
            f"{self.name} is in use by another server, and two would each spend its limits. "
            "Close that one, or give each process a journal and a share of the budgets."
        )

    def _checked_format(self) -> int:
        """0 for a new file. It only reads, so a file that is refused can still be mended."""
        if not self._path.exists():
            return 0
        # Any reader makes an empty -wal file.
        has_wal = self._beside("-wal").exists() and self._beside("-wal").stat().st_size > 0
        try:
            with closing(self._open("ro")) as db:
                version = self._require_kind(db)
                unclosed = version > 1 and db.execute("SELECT 1 FROM unclosed").fetchall()
                size = _pragma(db, "page_count") * _pragma(db, "page_size")
        except sqlite3.DatabaseError as error:
            if error.sqlite_errorcode == sqlite3.SQLITE_CORRUPT:
                raise self._mismatched() from error
            raise
        # A journal never shrinks, so a -wal that describes a shorter file is from an earlier copy.
        if has_wal and size < self._path.stat().st_size:
            raise self._mismatched()
        if unclosed and not has_wal:
            raise InputError(
                f"{self.name} was not closed, so its last writes are in a -wal file, and that is "
                "missing. Going on would spend capacity twice and give ids out again. Copy the "
                f"-wal file from where the server ran to {self.name}-wal."
            )
        return version

    def _mismatched(self) -> InputError:
        return InputError(
            f"{self.name} is damaged, or does not have its own -wal file. Remove any that an "
            "earlier copy left beside it. If there is one where the server ran, copy that to "
            f"{self.name}-wal."
        )

    def _require_kind(self, db: sqlite3.Connection) -> int:
        kind, version = _pragma(db, "application_id"), _pragma(db, "user_version")
        if kind != _APPLICATION:
            if db.execute("SELECT 1 FROM sqlite_master").fetchone():
                raise InputError(f"{self.name} is not a server's journal. Name another file.")
            if self._has_campaign:
                raise InputError(
                    f"{self.name} is not a server's journal. No server has finished starting in "
                    "it, or it was copied without its -wal file."
                )
            return 0
        if not self._has_campaign:
            raise InputError(
                f"{self.name} already holds a campaign. Go on from it with Server.open, or name "
                "another file."
            )
        if version > FORMAT:
            raise InputError(
                f"{self.name} has format {version}, and this version reads up to {FORMAT}. Upgrade "
                "ulwe-replay."
            )
        return version

    def _migrate(self) -> None:
        """The servers that write format 1 take another kind of lock, so ask SQLite about them."""
        with closing(self._open("rw")) as db:
            try:
                db.execute("PRAGMA locking_mode = EXCLUSIVE")
                with transaction(db):
                    _stamp(db)
                    db.execute("ALTER TABLE outcomes ADD COLUMN others TEXT")
            except sqlite3.OperationalError as error:
                if error.sqlite_errorcode == sqlite3.SQLITE_BUSY:
                    raise self._taken() from None
                raise

    def _open(self, mode: str) -> sqlite3.Connection:
        address = f"{self._path.as_uri()}?mode={mode}"
        return sqlite3.connect(
            address, uri=True, timeout=_PATIENCE, isolation_level=None, check_same_thread=False
        )

    def _connect(self) -> sqlite3.Connection:
        db = self._open("rw" if self._has_campaign else "rwc")
        try:
            for sql in _SETTINGS:
                db.execute(sql)
            if self._has_campaign:
                _mark(db)
        except BaseException:
            _leave(db)
            raise
        return db

    def _disconnect(self) -> None:
        db, self._db = self._db, None
        if db is not None:
            _leave(db)


@contextmanager
def transaction(db: sqlite3.Connection) -> Iterator[None]:
    with db:
        db.execute("BEGIN")
        yield


def _pragma(db: sqlite3.Connection, name: str) -> int:
    return db.execute(f"PRAGMA {name}").fetchall()[0][0]


def _stamp(db: sqlite3.Connection) -> None:
    for sql in _STAMP:
        db.execute(sql)


def _mark(db: sqlite3.Connection) -> None:
    """The mark is merged into the file itself, and leaves a -wal file that is not empty."""
    db.execute("INSERT INTO unclosed DEFAULT VALUES")
    held_up = _pragma(db, "wal_checkpoint(FULL)")
    if held_up:
        raise sqlite3.OperationalError("another program is reading it")


def _leave(db: sqlite3.Connection) -> None:
    """The mark goes last. If it cannot be removed it stays, which errs on the safe side."""
    with closing(db), suppress(sqlite3.Error):
        _pragma(db, "wal_checkpoint(FULL)")
        db.execute("DELETE FROM unclosed")


class _Forks:
    """Holds this process's journal files still while it forks."""

    def __init__(self) -> None:
        self.start_afresh()

    def start_afresh(self) -> None:
        self.files: set[JournalFile] = set()
        self.registering = threading.RLock()
        self._held: list[JournalFile] = []

    def hold(self) -> None:
        self.registering.acquire()
        for file in self.files.copy():
            self._held.append(file)
            file.before_fork()

    def let_go(self) -> None:
        while self._held:
            self._held.pop().after_fork()
        self.registering.release()


_FORKS = _Forks()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_FORKS.hold, after_in_parent=_FORKS.let_go, after_in_child=_FORKS.start_afresh
    )

"""A journal's files under backups, moves, crashes and forks."""

import gc
import os
import shutil
import sqlite3
import threading
import traceback
from contextlib import closing

import pytest

import replay
from tests.serving.traffic import LEFT, START, server_of
from tests.support import budgets_of, refusal

pytestmark = [
    pytest.mark.skipif(not hasattr(os, "fork"), reason="it forks"),
    pytest.mark.filterwarnings("ignore:.*fork"),
]
CAPACITY = 10_000


class Child:
    """Runs ``work`` in a forked process, which ends as in a crash. With ``held``, it starts only
    when its answer is asked for."""

    def __init__(self, work, held=False):
        (go, self._go), (self._said, said) = os.pipe(), os.pipe()
        self.pid = os.fork()
        if self.pid == 0:
            gc.freeze()  # the parent's garbage may own threads, which a child does not have
            try:
                if held:
                    os.read(go, 1)
                os.write(said, str(work()).encode())
            except BaseException:
                os.write(said, traceback.format_exc().encode())
            finally:
                os._exit(0)
        self._own_end = go
        os.close(said)

    def answer(self):
        os.write(self._go, b".")
        _, status = os.waitpid(self.pid, 0)
        text = os.read(self._said, 100_000).decode()
        for descriptor in (self._go, self._own_end, self._said):
            os.close(descriptor)
        assert os.waitstatus_to_exitcode(status) == 0, "the child died before its work was done"
        return text


@pytest.fixture
def path(theta, tmp_path):
    """A closed journal, under which each customer takes one of the capacity."""
    (tmp_path / "live").mkdir()
    budgets, file = budgets_of("impressions", a=CAPACITY, b=0, c=0), tmp_path / "live" / "j.db"
    server_of("fixed:resource=a", theta, budgets, explore=0, journal=file).close()
    return file


def serve(server, customers):
    for _ in range(customers):
        server.choose(LEFT, time=START)
    return server


def crash_after(customers, path):
    def work():
        with replay.Server.open(path) as server:
            serve(server, customers)
            os._exit(0)

    assert Child(work).answer() == ""


def standing(path):
    """What has been spent, and the next id."""
    with replay.Server.open(path) as server:
        return CAPACITY - int(server.left["a"]), server.choose(LEFT, time=START).id


def test_the_lock_survives_a_backup_by_the_server_or_by_another_process(path, tmp_path):
    def work():
        server = serve(replay.Server.open(path), 10)
        shutil.copytree(path.parent, tmp_path / "own")
        Child(lambda: shutil.copytree(path.parent, tmp_path / "other")).answer()
        said = Child(lambda: refusal(replay.Server.open, path)).answer()
        (tmp_path / "said").write_text(said + refusal(replay.Server.open, path))
        serve(server, 20)
        os._exit(0)

    assert Child(work).answer() == ""
    assert (tmp_path / "said").read_text().count("in use by another server") == 2
    assert standing(path) == (30, 30)
    assert standing(tmp_path / "own" / "j.db") == standing(tmp_path / "other" / "j.db") == (10, 10)


# With the larger number, SQLite has merged some of the writes into the file itself.
@pytest.mark.parametrize("customers", [3, 3_000])
def test_a_crashed_journal_is_refused_until_its_wal_file_is_beside_it(customers, path, tmp_path):
    crash_after(customers, path)
    shutil.copy(path, moved := tmp_path / "moved.db")
    for _ in range(2):
        assert f"to {moved}-wal" in refusal(replay.Server.open, moved)
    shutil.copy(f"{path}-wal", f"{moved}-wal")
    assert standing(moved) == (customers, customers)


def test_a_second_crash_is_noticed_like_the_first(path, tmp_path):
    for customers in (2, 3):
        crash_after(customers, path)
    assert "was not closed" in refusal(replay.Server.open, shutil.copy(path, tmp_path))
    assert standing(path) == (5, 5)


def test_a_closed_journal_is_whole_in_its_one_file(path, tmp_path):
    crash_after(4, path)
    serve(replay.Server.open(path), 3).close()
    assert standing(shutil.copy(path, tmp_path)) == (7, 7)


# With the larger number, the -wal file has a header for the journal too.
@pytest.mark.parametrize("customers", [3, 50])
def test_the_wal_file_of_an_earlier_backup_does_not_undo_a_later_one(customers, path, tmp_path):
    crash_after(customers, path)
    backup = shutil.copytree(path.parent, tmp_path / "backup")
    serve(replay.Server.open(path), 100).close()
    assert "its own -wal file" in refusal(replay.Server.open, shutil.copy(path, backup))
    (backup / "j.db-wal").unlink()
    assert standing(backup / "j.db") == (customers + 100, customers + 100)


def test_a_journal_that_another_program_has_merged_opens_once_its_mark_is_removed(path):
    crash_after(3, path)
    with closing(sqlite3.connect(path)) as connection:
        assert connection.execute("SELECT count(*) FROM decisions").fetchone() == (3,)
    assert "was not closed" in refusal(replay.Server.open, path)
    with closing(sqlite3.connect(path)) as connection, connection:
        connection.execute("DELETE FROM unclosed")
    assert standing(path) == (3, 3)


def test_a_child_opens_the_journal_once_its_parent_has_closed_it(path):
    with serve(replay.Server.open(path), 2) as server:
        child = Child(lambda: standing(path), held=True)
        serve(server, 3)
    assert child.answer() == "(5, 5)"
    assert standing(path) == (6, 6)


def test_a_fork_amid_another_threads_writes_harms_neither_process(path):
    with replay.Server.open(path) as server:
        (thread := threading.Thread(target=serve, args=(server, 1_000))).start()
        children = [Child(lambda: standing(path), held=True) for _ in range(3)]
        thread.join()
    assert [each.answer() for each in children] == [str((k, k)) for k in (1_000, 1_001, 1_002)]


def test_a_child_that_outlives_a_crash_does_not_keep_the_lock(path, tmp_path):
    (go, let_go), (is_up, up) = os.pipe(), os.pipe()

    def work():
        server = replay.Server.open(path)
        Child(lambda: os.write(up, b".") and os.read(go, 1))
        serve(server, 2)
        os.read(is_up, 1)
        os._exit(0)

    os.waitpid(Child(work).pid, 0)
    try:
        assert "was not closed" in refusal(replay.Server.open, shutil.copy(path, tmp_path))
        assert standing(path) == (2, 2)
    finally:
        os.write(let_go, b".")


@pytest.mark.slow
def test_a_journal_of_format_1_is_migrated_but_not_under_its_server(path, tmp_path):
    serve(replay.Server.open(path), 5).close()
    with closing(sqlite3.connect(path)) as old_server:
        old_server.executescript(
            "DROP TABLE unclosed; ALTER TABLE outcomes DROP COLUMN others; PRAGMA user_version = 1"
        )
        assert "in use by another server" in refusal(replay.Server.open, path)
    crash_after(2, path)
    assert "was not closed" in refusal(replay.Server.open, shutil.copy(path, tmp_path))
    assert standing(path) == (7, 7)


def test_a_newer_journal_and_a_missing_folder_are_refused(path, theta):
    with closing(sqlite3.connect(path)) as connection:
        connection.execute("PRAGMA user_version = 99")
    assert "Upgrade" in refusal(replay.Server.open, path)
    unmounted = path.parent / "volume" / "j.db"
    assert "no such folder" in refusal(server_of, "uniform", theta, journal=unmounted)

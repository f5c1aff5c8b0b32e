"""The last good workspace survives whatever happens to a command."""

import json
import shutil
import subprocess
import sys

import duckdb
import numpy as np
import pytest

from replay.engine.recording import record
from replay.logs.options import LogOptions
from replay.logs.store.workspace import FORMAT, Workspace
from replay.utils.errors import InputError
from tests.logs.support import ROWS, changed, uniform_log, write

posix_only = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals and limits")


@pytest.fixture(scope="module")
def committed(tmp_path_factory):
    with Workspace(tmp_path_factory.mktemp("committed")) as workspace:
        workspace.commit(workspace.load(ROWS, LogOptions(seed=4)), '{"Θ": 1}', {"history": 0.2})
    return workspace.directory


@pytest.fixture
def folder(committed, tmp_path):
    return shutil.copytree(committed, tmp_path / "ws")


def listed(folder):
    return sorted(path.name for path in folder.iterdir())


def assert_intact(folder):
    with Workspace(folder) as workspace:
        log, theta, settings = workspace.current()
        assert (theta, settings, log.options) == ('{"Θ": 1}', {"history": 0.2}, {"seed": 4})
        assert next(log.batches()).click.tolist() == [row["click"] for row in ROWS]


def command(code, *arguments):
    prelude = "import os, signal, sys\nfrom replay.logs.store.workspace import FORMAT, Workspace\n"
    return subprocess.run(
        [sys.executable, "-c", prelude + code, *map(str, arguments)], capture_output=True, text=True
    )


@pytest.mark.slow
def test_a_failed_or_uncommitted_load_changes_nothing(folder):
    before = listed(folder)
    with pytest.raises(InputError), Workspace(folder) as workspace:
        workspace.load(uniform_log(10))
        write(workspace.scratch / "work", "")
        workspace.load(changed(0, click=3))
    assert listed(folder) == before
    assert_intact(folder)


def test_a_commit_replaces_the_log_and_spares_other_files(folder):
    own = [write(folder / name, "mine") for name in ("log.duckdb", "replay-log-1.duckdb", "tmp/a")]
    count = len(listed(folder))
    with Workspace(folder) as workspace:
        workspace.commit(workspace.load(uniform_log(10)), None, {})
    assert len(listed(folder)) == count
    with Workspace(folder) as workspace:
        workspace.commit(workspace.current()[0], "new", {})
        write(workspace.checkpoints / "done", "")
    with Workspace(folder) as workspace:
        log, theta, _ = workspace.current()
        assert (log.rows, theta, listed(workspace.checkpoints)) == (10, "new", ["done"])
    assert all(path.read_text() == "mine" for path in own)


def test_no_workspace_leaves_no_folder(tmp_path):
    with pytest.raises(InputError, match="fit-theta LOG"), Workspace(tmp_path / "a/b") as workspace:
        workspace.current()
    assert not listed(tmp_path)


def test_a_file_is_no_workspace(tmp_path):
    with pytest.raises(InputError, match="cannot be used"), Workspace(write(tmp_path / "f", "")):
        pass


@pytest.mark.slow
def test_a_second_command_is_refused(folder):
    with Workspace(folder) as first:
        staged = first.load(uniform_log(10))
        assert "in use" in command("Workspace(sys.argv[1]).__enter__()", folder).stderr
        with pytest.raises(InputError, match="in use"), Workspace(folder):
            pass
        assert staged.path.exists()


def test_a_newer_workspace_is_refused_untouched(folder):
    write(folder / "replay-workspace.json", json.dumps({"format": FORMAT + 1}))
    before = listed(folder)
    with pytest.raises(InputError, match="newer version"), Workspace(folder):
        pass
    assert listed(folder) == before


@pytest.mark.parametrize("pattern", ["*.json", "*.duckdb"])
def test_a_damaged_workspace_says_so_and_can_be_rebuilt(pattern, folder):
    (path,) = folder.glob(pattern)
    path.write_bytes(path.read_bytes()[:30])
    with Workspace(folder) as workspace:
        with pytest.raises(InputError, match="damaged"):
            workspace.current()
        workspace.commit(workspace.load(uniform_log(10)), None, {})
        assert workspace.current()[0].rows == 10


@pytest.mark.slow
@posix_only
@pytest.mark.parametrize("moment", ["replay.logs.store.load._describe", "os.fsync"])
def test_a_kill_in_mid_write(moment, folder):
    before = listed(folder)
    code = f"""
import replay.logs.store.load
{moment} = lambda *_: os.kill(os.getpid(), signal.SIGKILL)
with Workspace(sys.argv[1]) as workspace:
    workspace.commit(workspace.load([dict(action=1, click=0, propensity=1)]), None, {{}})
"""
    assert command(code, folder).returncode == -9
    assert listed(folder) != before
    assert_intact(folder)
    assert listed(folder) == before


@pytest.mark.slow
@posix_only
@pytest.mark.parametrize("writer", ["write_parquet", "write_csv"])
def test_a_full_disk(writer, folder, tmp_path):
    before, path = listed(folder), tmp_path / "log"
    frame = uniform_log(50_000).with_columns(x=np.random.default_rng(0).random(50_000))
    getattr(frame, writer)(path)
    code = """
import resource
resource.setrlimit(resource.RLIMIT_FSIZE, (300_000, 300_000))
with Workspace(sys.argv[1]) as workspace:
    workspace.commit(workspace.load(sys.argv[2]), None, {})
"""
    assert "InputError: The disk is full" in command(code, folder, path).stderr.splitlines()[-1]
    assert listed(folder) == before
    assert_intact(folder)


def test_reopening_imports_little(folder):
    code = """
with Workspace(sys.argv[1]) as workspace:
    list(workspace.current()[0].batches(features=["city"]))
print({"pandas", "scipy", "sklearn", "replay.logs.sources.raw"} & set(sys.modules))
"""
    assert command(code, folder).stdout.strip() == "set()"


@pytest.mark.slow
@pytest.mark.parametrize("shuffled", [False, True])
def test_batches_cover_any_range_in_time_order(shuffled, tmp_path, monkeypatch):
    # The long log's path, in several of DuckDB's row groups.
    monkeypatch.setattr("replay.logs.store.checking.KEPT_CELLS", 0)
    rows = 400_000
    times = np.random.default_rng(0).integers(0, 50_000, rows)
    frame = uniform_log(rows).with_columns(time=times if shuffled else np.sort(times))
    frame = frame.with_columns(x=np.random.default_rng(1).random(rows))
    order = np.argsort(frame["time"].to_numpy(), kind="stable")[1234:-5]
    with Workspace(tmp_path) as workspace:
        log = workspace.load(frame)
        batches = list(log.batches(1234, rows - 5, ["x"], size=150_000))
        assert not list(log.batches(rows))
        assert next(log.batches(size=7)).features.shape == (7, 0)
    assert [len(batch.click) for batch in batches] == [150_000, 150_000, 98_761]
    assert np.array_equal(np.concatenate([batch.source_row for batch in batches]), order)
    values = np.concatenate([batch.features["x"].to_numpy() for batch in batches])
    assert np.array_equal(values, frame["x"].to_numpy()[order])
    first = batches[0]
    assert (first.resource.dtype, first.click.dtype) == (np.uint16, np.uint8)


def test_a_stored_log_with_an_index_out_of_range_is_refused(folder):
    (path,) = folder.glob("*.duckdb")
    with duckdb.connect(path) as connection:
        connection.execute("UPDATE events SET resource = 999 WHERE rowid = 0")
    with Workspace(folder) as workspace, pytest.raises(InputError, match="damaged"):
        record(workspace.current()[0], 0, None, workspace.scratch)

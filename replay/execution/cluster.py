"""Running a study's tasks on Dask distributed."""

import hashlib
import importlib.util
import shutil
import tempfile
import time
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from replay.engine.totals import RunTotals
from replay.estimate.study import Study, Task
from replay.execution.local import Pool
from replay.utils.errors import InputError
from replay.utils.phrases import listed

try:
    import distributed
except ImportError as error:
    raise InputError(
        "--scheduler needs Dask. Install this package again with its [cluster] extra."
    ) from error

_CONNECT_SECONDS = 5
_WORKER_SECONDS = 60
_POLL_SECONDS = 0.1


class Holder(distributed.WorkerPlugin):
    """The scheduler sends a plugin to each worker once, also to one that joins or restarts. This
    one has all of a study but its replay window, which comes in pieces to the worker's disk."""

    def __init__(self, study: Study):
        self.study, self.begun, self.complete = study, False, False

    def setup(self, worker: Any) -> None:
        self.folder = Path(tempfile.mkdtemp(prefix="replay-", dir=worker.local_directory))
        self.study = _kept_in(self.study, self.folder)
        self.limits = threadpool_limits(1)  # so that sums are taken in the same order as here

    def teardown(self, worker: Any) -> None:
        self.limits.restore_original_limits()
        shutil.rmtree(self.folder, ignore_errors=True)


@contextmanager
def cluster_pool(study: Study, address: str) -> Iterator[Pool]:
    for named, _ in study.cases:
        named.require_portable()
    name = f"replay-{uuid.uuid4().hex}"
    with _connect(address) as client:
        try:
            _await_worker(client, address)
            _require_same_code(client)
            _ship(client, Holder(_kept_in(study, Path())), name)
            yield partial(_run, client, study, name, address)
        except (OSError, distributed.KilledWorker, distributed.CancelledError) as error:
            raise InputError(
                f"The cluster at {address} failed: {error}. Check it, then run the same command "
                "again to resume."
            ) from error
        finally:
            if client.status == "running":
                with suppress(Exception):  # an error here would hide the one that matters
                    client.unregister_worker_plugin(name)


def _run(
    client: Any, study: Study, name: str, address: str, tasks: Sequence[Task]
) -> Iterator[tuple[Task, list[RunTotals]]]:
    unsent = [*tasks]
    futures: dict[Any, Task] = {}
    while futures or unsent:
        if unsent:
            _require_same_code(client)  # a worker may have joined since
            _send_window(client, study, name)
            futures |= {client.submit(partial(_compute, name, t), pure=False): t for t in unsent}
            unsent.clear()
        if not (done := [future for future in futures if future.done()]):
            _await_worker(client, address)
            time.sleep(_POLL_SECONDS)
        for future in done:
            # A finished result is lost with its worker, and is then computed again.
            with suppress(TimeoutError):
                if (result := future.result(_CONNECT_SECONDS)) is None:
                    unsent.append(futures.pop(future))
                else:
                    yield futures.pop(future), result


def _require_same_code(client: Any) -> None:
    """Two installs from git can share a version number, so their source is compared."""

    # A nested function travels by value, and so runs where this module is another or is missing.
    def code_here() -> str:
        digest = hashlib.sha256()
        for package in ("replay", "ulwe"):
            if (found := importlib.util.find_spec(package)) is None or not found.origin:
                return "missing"
            for path in sorted(Path(found.origin).parent.rglob("*.py"), key=Path.as_posix):
                digest.update(path.read_text("utf-8").encode())
        return digest.hexdigest()

    ours, theirs = code_here(), client.run(code_here, on_error="ignore")
    if others := [worker for worker, code in theirs.items() if code != ours]:
        raise InputError(
            f"This version of ulwe-replay is not the one on {listed(others)}, so their results "
            "could differ. Install the same one on every worker, and restart them."
        )


def _kept_in(study: Study, folder: Path) -> Study:
    return replace(study, replayer=study.replayer.kept_in(folder))


def _send_window(client: Any, study: Study, name: str) -> None:
    """To the workers that lack it. One that fails to answer is left out from then on."""

    def ask(function: Any, *arguments: Any, workers: list[str] | None) -> list[str]:
        answers = client.run(function, name, *arguments, workers=workers, on_error="ignore")
        for worker, answer in answers.items():
            if isinstance(answer, str):
                raise OSError(f"the worker {worker} cannot store the replay window: {answer}")
        return [worker for worker, answer in answers.items() if answer]

    lacking = ask(_begin, workers=None)
    for file, piece in study.replayer.contents() if lacking else ():
        if not (lacking := ask(_append, file, piece, workers=lacking)):
            return
    if lacking:
        ask(_finish, workers=lacking)


def _begin(name: str, dask_worker: Any) -> bool:
    if (holder := dask_worker.plugins[name]).complete:
        return False
    for file in holder.folder.iterdir():
        file.unlink()
    holder.begun = True
    return True


def _append(name: str, file: str, piece: bytes, dask_worker: Any) -> bool | str:
    try:
        with (dask_worker.plugins[name].folder / file).open("ab") as opened:
            opened.write(piece)
    except OSError as error:
        return str(error)
    return True


def _finish(name: str, dask_worker: Any) -> None:
    # A worker that was restarted at the same address has missed the first pieces.
    dask_worker.plugins[name].complete = dask_worker.plugins[name].begun


def _connect(address: str) -> Any:
    try:
        return distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {address}. Start one with `dask scheduler` and give "
            "the address that it prints, or leave out --scheduler to run here."
        ) from error


def _await_worker(client: Any, address: str) -> None:
    if client.status != "running":
        raise ConnectionError("the scheduler has gone")
    try:
        client.wait_for_workers(1, timeout=_WORKER_SECONDS)
    except TimeoutError as error:
        raise InputError(
            f"The scheduler at {address} has no workers. Start some with `dask worker {address}`, "
            "then run the same command again to resume."
        ) from error


def _ship(client: Any, holder: Holder, name: str) -> None:
    try:
        client.register_plugin(holder, name=name)
    except ImportError as error:
        raise InputError(
            f"The cluster lacks a package: {error}. Install this version of ulwe-replay for the "
            "scheduler and every worker."
        ) from error


def _compute(name: str, task: Task) -> list[RunTotals] | None:
    """None from a worker that has yet to get the replay window."""
    holder: Any = distributed.get_worker().plugins[name]
    return holder.study.compute(task) if holder.complete else None

"""Running a study's tasks on Dask distributed."""

import time
import uuid
from collections.abc import Generator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

from replay.estimate.resampling import Task
from replay.estimate.study import Study, TaskResult
from replay.utils.errors import InputError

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
    """The scheduler sends a plugin to each worker once, also to one that joins or restarts."""

    def __init__(self, study: Study):
        self.study = study


def on_cluster(
    study: Study, tasks: Sequence[Task], address: str
) -> Generator[tuple[Task, TaskResult], None, None]:
    for named, _ in study.cases:
        named.require_portable()
    name = f"replay-{uuid.uuid4().hex}"
    shipped = replace(study, replayer=replace(study.replayer, tape=study.replayer.tape.in_memory()))
    with _connect(address) as client:
        try:
            _await_worker(client, address)
            _ship(client, Holder(shipped), name)
            futures = {client.submit(_compute, name, *task, pure=False): task for task in tasks}
            while futures:
                if not (done := [future for future in futures if future.done()]):
                    _await_worker(client, address)
                    time.sleep(_POLL_SECONDS)
                for future in done:
                    # A finished result is lost with its worker, and is then computed again.
                    with suppress(TimeoutError):
                        result = future.result(_CONNECT_SECONDS)
                        yield futures.pop(future), result
        except (OSError, distributed.KilledWorker, distributed.CancelledError) as error:
            raise InputError(
                f"The cluster at {address} failed: {error}. Check it, then run the same command "
                "again to resume."
            ) from error
        finally:
            if client.status == "running":
                with suppress(Exception):  # an error here would hide the one that matters
                    client.unregister_worker_plugin(name)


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


def _compute(name: str, *task: Any) -> TaskResult:
    holder: Any = distributed.get_worker().plugins[name]
    return holder.study.compute(Task(*task))

"""Keeping numerical libraries to one thread, and running whole fits side by side instead."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import TypeVar

from threadpoolctl import ThreadpoolController, threadpool_limits

Item = TypeVar("Item")
Result = TypeVar("Result")


@contextmanager
def fitting_on_one_thread() -> Iterator[None]:
    """Threads would take sums in another order on each machine, and so change the fit."""
    # A limit reaches only the libraries that are loaded when it is set.
    import scipy.linalg  # noqa: F401
    import sklearn  # noqa: F401

    with threadpool_limits(1):
        yield


def side_by_side(work: Callable[[Item], Result], items: Sequence[Item], jobs: int) -> list[Result]:
    """``work`` on each of the ``items``, so many ``jobs`` at a time. It may use scikit-learn."""
    if jobs == 1 or len(items) <= 1:
        return [work(item) for item in items]
    import sklearn
    from sklearn.exceptions import ConvergenceWarning

    settings, openmp = sklearn.get_config(), _openmp()

    def in_thread(item: Item) -> Result:
        # Each thread has its own settings, for scikit-learn and for OpenMP.
        with sklearn.config_context(**settings), openmp.limit(limits=1):
            return work(item)

    # All threads share the filters of warnings, so one that a fit sets for itself may not hold.
    with warnings.catch_warnings(), ThreadPoolExecutor(jobs - 1) as pool:
        warnings.simplefilter("ignore", ConvergenceWarning)
        # This thread is one of the jobs, since memory that another frees is not handed back to it.
        futures = [pool.submit(in_thread, item) for item in items[1:]]
        own = {0: in_thread(items[0])}
        for number, future in enumerate(futures, 1):
            if future.cancel():
                own[number] = in_thread(items[number])
        return [own[k] if k in own else futures[k - 1].result() for k in range(len(items))]


@cache
def _openmp() -> ThreadpoolController:
    """Threads that import the same packages, or look for libraries meanwhile, can lock each other.
    So both are done beforehand."""
    import sklearn.ensemble
    import sklearn.linear_model  # noqa: F401

    return ThreadpoolController().select(user_api="openmp")

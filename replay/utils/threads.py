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
        first, *rest = items
        futures = [pool.submit(in_thread, item) for item in rest]
        try:
            # This thread is one of the jobs, since what another frees is not handed back to it.
            result = in_thread(first)
            own = {x: in_thread(item) for x, item in zip(futures, rest, strict=True) if x.cancel()}
            return [result, *(own[x] if x in own else x.result() for x in futures)]
        finally:
            pool.shutdown(cancel_futures=True)


@cache
def _openmp() -> ThreadpoolController:
    """Threads that import the same packages, or look for libraries meanwhile, can lock each other.
    So both are done beforehand."""
    import sklearn.ensemble
    import sklearn.linear_model  # noqa: F401

    return ThreadpoolController().select(user_api="openmp")

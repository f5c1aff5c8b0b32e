"""Keeping numerical libraries to one thread."""

from collections.abc import Iterator
from contextlib import contextmanager

from threadpoolctl import threadpool_limits


@contextmanager
def fitting_on_one_thread() -> Iterator[None]:
    """Threads would take sums in another order on each machine, and so change the fit."""
    # A limit reaches only the libraries that are loaded when it is set.
    import scipy.linalg  # noqa: F401
    import sklearn  # noqa: F401

    with threadpool_limits(1):
        yield

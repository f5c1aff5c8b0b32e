"""What fitting and replaying need from a log, whether it was loaded or simulated."""

from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Protocol

import numpy as np

if TYPE_CHECKING:
    from replay.logs.store.log import Batch


class Rows(Protocol):
    @property
    def rows(self) -> int: ...

    @property
    def resources(self) -> tuple[str, ...]: ...

    @property
    def features(self) -> Mapping[str, str]: ...

    @property
    def eligibility(self) -> np.ndarray | None: ...

    def batches(
        self,
        start: int = ...,
        stop: int | None = ...,
        features: Sequence[str] = ...,
        size: int = ...,
    ) -> Iterator["Batch"]: ...


def stream(log: Rows, start: int, stop: int, features: Sequence[str] = ()) -> Iterator["Batch"]:
    """Batches of rows [start, stop), sized so that a wide log takes no more memory."""
    return log.batches(start, stop, features, 4_000_000 // max(len(features), 4))

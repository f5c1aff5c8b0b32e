"""Recognising the log that a Θ was fitted on."""

import hashlib
from collections.abc import Sequence

from replay.logs.store.stream import Rows

_ROWS = 500


def fingerprint(log: Rows, history_rows: int, features: Sequence[str]) -> str:
    """A hash of the first rows of the history."""
    batch = next(log.batches(0, min(history_rows, _ROWS), features))
    shown = [log.resources[index] for index in batch.resource]
    rows = shown, batch.click.tolist(), batch.features.rows() if features else []
    return hashlib.sha256(repr(rows).encode()).hexdigest()[:16]

"""A small log whose right reading is known, and a way to load anything in full."""

import csv
import io
import random
import tempfile
from datetime import datetime, timedelta
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import polars as pl
import pytest

from replay.logs.options import LogOptions
from replay.logs.store.workspace import Workspace
from replay.utils.errors import InputError

RESOURCES = ("007", "Café 2", "Café 10")


def _rows():
    rng = random.Random(0)
    return [
        {
            "time": datetime(2024, 1, 5) + timedelta(hours=31 * index, minutes=index),
            "resource": rng.choice(RESOURCES),
            "click": int(rng.random() < 0.3),
            "propensity": rng.choice([0.125, 0.25, 0.5]),
            "city": rng.choice(["New York", "Zürich"]),
            "income": rng.choice([950.5, 1234.25, 87000.0]),
        }
        for index in range(30)
    ]


ROWS = _rows()


def csv_text(rows=ROWS, spell=None, **dialect):
    """The rows as CSV, with ``spell`` mapping a column to the way its values are written."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n", **dialect)
    writer.writerow(rows[0])
    for row in rows:
        writer.writerow((spell or {}).get(name, lambda v: v)(value) for name, value in row.items())
    return text.getvalue()


def changed(index, **values):
    """The rows, with some values of one replaced."""
    return [row | values if position == index else row for position, row in enumerate(ROWS)]


def write(path, content):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def load(source, **options):
    """A log's attributes and all of its rows."""
    with tempfile.TemporaryDirectory() as folder, Workspace(folder) as workspace:
        log = workspace.load(source, LogOptions(**options))
        (batch,) = log.batches(features=list(log.features))
        _ = log.lists  # they are read when first wanted, which must be before the log is closed
        with log.cursor() as cursor:
            times = [time for (time,) in cursor.execute("SELECT time FROM events").fetchall()]
    return SimpleNamespace(
        log=log,
        batch=batch,
        times=times,
        shown=[log.resources[index] for index in batch.resource],
        warnings={warning.code: warning.message for warning in log.warnings},
        notes=" ".join(log.notes),
    )


def refusal(source, **options):
    with pytest.raises(InputError) as caught:
        load(source, **options)
    return str(caught.value)


def microseconds(time):
    return (time - datetime(1970, 1, 1)) // timedelta(microseconds=1)


def assert_clean(loaded):
    """The loaded log is ``ROWS``."""
    assert loaded.log.resources == RESOURCES
    assert loaded.shown == [row["resource"] for row in ROWS]
    assert loaded.batch.click.tolist() == [row["click"] for row in ROWS]
    assert loaded.batch.propensity.tolist() == [row["propensity"] for row in ROWS]
    assert loaded.batch.features.rows() == [(row["city"], row["income"]) for row in ROWS]
    assert loaded.times == [microseconds(row["time"]) for row in ROWS]
    assert not loaded.warnings


def uniform_log(rows, seed=0, rate=0.1):
    """Three resources shown at random, and clicks that depend on nothing."""
    rng = np.random.default_rng(seed)
    return pl.DataFrame(
        {
            "resource": rng.choice(["a", "b", "c"], rows),
            "click": (rng.random(rows) < rate).astype(int),
            "propensity": np.full(rows, 1 / 3),
        }
    )


def real_log(name):
    path = Path(__file__).resolve().parents[3] / "shared" / "data" / name
    if not path.exists():
        pytest.skip(f"the real log ../shared/data/{name} is not distributed with the project")
    return path

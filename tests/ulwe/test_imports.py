"""``ulwe`` is served on its own, without the libraries that evaluation needs."""

import ast
from pathlib import Path

import ulwe


def imported_by(path):
    """Top-level names, those of imports inside functions included."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.partition(".")[0] for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and node.level == 0:
            yield node.module.partition(".")[0]


def test_ulwe_imports_nothing_that_reads_logs_or_fits_models():
    """``retrain`` imports scikit-learn, and a batch's frame polars, only when they are used."""
    files = Path(ulwe.__file__).parent.rglob("*.py")
    paths = [path for path in files if path.stem not in ("retrain", "calling", "cloning")]
    names = {name for path in paths for name in imported_by(path)}
    assert {"numba", "highspy"} <= names
    assert not names & {"replay", "duckdb", "polars", "sklearn"}

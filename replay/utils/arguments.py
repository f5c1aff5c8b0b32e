"""The kinds of value that the public functions take.

Other libraries' objects are described by their shape, so that none has to be imported or installed.
"""

from collections.abc import Callable, Mapping, Sequence
from datetime import timedelta
from typing import Any, Literal, Protocol, TypeAlias

from replay.utils.files import PathLike


class DataFrame(Protocol):
    """A polars or pandas frame, or an Arrow table."""

    @property
    def columns(self) -> Any: ...


class ArrowStream(Protocol):
    """Anything that can hand its rows to Arrow."""

    def __arrow_c_stream__(self) -> object: ...


class Array(Protocol):
    """A numpy array, or a polars or pandas series."""

    def __array__(self) -> Any: ...


class Model(Protocol):
    """A scikit-learn classifier, regressor or pipeline."""

    # A pipeline's predict is a descriptor, which a type checker does not take for a method.
    @property
    def predict(self) -> Any: ...


class PolicyObject(Protocol):
    """An object with ``start``, ``choose`` and ``learn``, as ``ulwe.Policy`` describes. Its last
    two methods may be the ones for batches instead."""

    def start(self, problem: Any, rng: Any, /) -> object: ...


class OfPredictions(Protocol):
    """``replay.Rates`` or ``replay.Scores``."""

    @property
    def source(self) -> Any: ...


#: A frame, a dict of columns, or a list of dicts.
Table: TypeAlias = DataFrame | ArrowStream | Mapping[str, Any] | Sequence[Mapping[str, Any]]
#: A table in memory, or where to find one: files, folders and globs.
Source: TypeAlias = PathLike | Sequence[PathLike] | Table
#: From a polars frame of features to an answer for each of its rows.
Function: TypeAlias = Callable[[Any], Any]
#: A number for each row of the log and each resource, or what predicts those.
Predictions: TypeAlias = PathLike | Table | Array | Function | Model
#: Text as for ``--policy``, an object, ``Rates``, ``Scores``, or choices and what makes them.
Policy: TypeAlias = PolicyObject | OfPredictions | Predictions
#: One policy, a list of them, or a mapping from names to them.
Policies: TypeAlias = Policy | Sequence[Policy] | Mapping[str, Policy]
#: A timedelta, or text such as ``"30m"`` or ``"7d"``.
Duration: TypeAlias = str | timedelta
OutcomeModel: TypeAlias = Literal["auto", "types", "linear", "trees"] | Model
Arrivals: TypeAlias = Literal["history", "replay"]
BenchmarkKind: TypeAlias = Literal["types", "features"]
BenchmarkChoice: TypeAlias = Literal["auto", "types", "features"]
Dialect: TypeAlias = Literal["duckdb", "postgres", "spark", "sqlite"]
ENGINES = {"duckdb": "DuckDB", "postgres": "PostgreSQL", "spark": "Spark", "sqlite": "SQLite"}

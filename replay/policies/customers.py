"""What a table, a rule or a model is asked about, and what it may read."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from replay.logs.names import suggestion
from replay.logs.values import OwnTypes
from replay.utils.errors import InputError
from replay.utils.phrases import listed, shown


@dataclass(frozen=True)
class Scope:
    """
    Attributes:
        features: Each feature's kind, number or text.
        aside: The same for the further columns that policies may read.
        withheld: Why each of the log's other columns may not be read, with the remedy.
        ordered: Whether the user chose the order of the features.
        source_rows: How many rows the log has as the user has it. None without such a log.
        source: That log, if it was given as a frame.
        own_types: The columns' types in the user's table.
        reordered: Whether a query has sorted the log's rows.
    """

    resources: tuple[str, ...]
    default: str | None
    features: Mapping[str, str]
    seed: int
    aside: Mapping[str, str] = field(default_factory=dict)
    withheld: Mapping[str, str] = field(default_factory=dict)
    ordered: bool = False
    source_rows: int | None = None
    source: Any = None
    own_types: OwnTypes = field(default_factory=OwnTypes)
    reordered: bool = False

    @property
    def columns(self) -> dict[str, str]:
        return {**self.features, **self.aside}

    def reading(self, name: str) -> list[str]:
        """The columns behind a name, which may be a struct's."""
        fields = [each for each in self.own_types.leaves_of(name) if each in self.columns]
        return [name] if name in self.columns else fields

    def require(self, where: str, names: Sequence[str]) -> None:
        """Refuse a policy that reads any column but those in scope."""
        for name in names:
            if name in self.withheld and name not in self.columns:
                raise InputError(f"{where} reads {shown(name)}, which {self.withheld[name]}")
            if name not in self.columns:
                raise InputError(
                    f"{where} reads {shown(name)}, which is not among the features "
                    f"({listed(self.columns) or 'there are none'})."
                    f"{suggestion(name, self.columns) or ' Name it in --features.'}"
                )


class Customers(NamedTuple):
    """Some rows' ``features`` as the user's table has them, and their places in that table."""

    features: pl.DataFrame
    source_row: np.ndarray

    def head(self, count: int) -> "Customers":
        return Customers(self.features.head(count), self.source_row[:count])


class Reader(NamedTuple):
    """``answer`` gives a frame with a row for each customer, from their values of ``columns``.
    If it is ``opaque``, nothing shows that it takes the customers one at a time."""

    columns: Sequence[str]
    answer: Callable[[Customers], pl.DataFrame]
    opaque: bool = False

"""What the plots and the page need beyond the report's JSON. None of it is public."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Curves:
    """One policy over time. Shapes use M marks, L types and n resources.

    Attributes:
        regret: Cumulative regret with its band: value, low and high, shape (3, M).
        used: Use so far of each of the report's budgets, in its unit, shape (M, budgets).
        offers: Offers over the whole window, shape (L, n).
        surviving: The share of candidates alive, shape (M,); None for a policy that keeps none.
        weights: Rows per bin of ``PlotData.weight_edges``; None for a live run.
    """

    regret: np.ndarray
    used: np.ndarray
    offers: np.ndarray
    surviving: np.ndarray | None
    weights: np.ndarray | None


@dataclass(frozen=True)
class Provenance:
    """How to repeat the run: a shell ``command``, and labelled ``facts`` in display order."""

    command: str
    facts: dict[str, str]


@dataclass(frozen=True)
class PlotData:
    """
    Attributes:
        marks: The arrivals so far at which curves are recorded, shape (M,).
        types: A description of each type.
        arrived: Arrivals so far by type, shape (M, L).
        curves: One for each of the report's policies, in the same order.
        weight_edges: The edges of the weight bins; the first and last bin are open-ended.
        offers_by_arrival: Whether the curves' offers were made to the arrivals in ``arrived``.
        has_rewards: Whether rewards are amounts, and not just the clicks.
        times: The local time at the start and at each mark; None if the log has no dates.
        has_losses: Whether an outcome can bring negative revenue.
        resources: The names of all n.
        charges_rent: Whether regret over time counts a limit's use at its shadow price.
        stopped: The share of production's offers that the limits would have stopped.
    """

    marks: np.ndarray
    types: tuple[str, ...]
    arrived: np.ndarray
    curves: tuple[Curves, ...]
    weight_edges: np.ndarray
    provenance: Provenance
    offers_by_arrival: bool
    has_rewards: bool
    times: np.ndarray | None
    has_losses: bool
    resources: tuple[str, ...] = ()
    charges_rent: bool = False
    stopped: float = 0.0

    @classmethod
    def without_plots(cls, has_losses: bool) -> "PlotData":
        """For a report that was read from JSON."""
        empty = np.zeros(0)
        return cls(empty, (), empty, (), empty, Provenance("", {}), False, True, None, has_losses)

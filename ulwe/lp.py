"""The allocation LP, solved on HiGHS."""

from typing import NamedTuple

import highspy
import numpy as np

# When budgets bind, many plans earn the same. A slight preference for valuable offers picks the
# one that needs the fewest, so the plan does not depend on where the solver started.
_TIE_BREAK = 1e-4
_SOLVER_OPTIONS: dict[str, bool | float | str] = {
    "output_flag": False,
    "presolve": "off",
    "simplex_scale_strategy": 0,  # `_simplex` scales the model itself
    "simplex_strategy": 4,  # primal: offering nothing is a feasible start
    "dual_feasibility_tolerance": 1e-9,
    "primal_feasibility_tolerance": 1e-9,
}


class Allocation(NamedTuple):
    """An optimal plan.

    Attributes:
        shares: s, the share of each type that is offered each resource, shape (L, n).
        value: Its expected revenue.
        prices: The revenue that one more unit of each capacity would add, shape (n,).
    """

    shares: np.ndarray
    value: float
    prices: np.ndarray


def use_per_offer(rates: np.ndarray, impressions: np.ndarray) -> np.ndarray:
    """The capacity that an offer is expected to use: its click rate, or one impression."""
    return np.where(impressions, 1.0, rates)


class AllocationLP:
    """max Σ r_i λ_j s_ji f_ji subject to Σ_j λ_j s_ji u_ji ≤ c_i, Σ_i s_ji ≤ 1, 0 ≤ s ≤ e.

    u is ``use_per_offer`` and e the eligible share. Each solve starts from the basis of the one
    before, so solving again after a small change takes few pivots.
    """

    def __init__(self, revenue: np.ndarray, impressions: np.ndarray, eligible: np.ndarray):
        self._revenue, self._impressions, self._eligible = revenue, impressions, eligible
        self._highs: highspy.Highs | None = None
        self._basis: highspy.HighsBasis | None = None
        types, resources = eligible.shape
        self._types = np.arange(types)
        # Column (j, i) has two entries: in the row of type j and in the row of resource i.
        rows = np.column_stack(np.divmod(np.arange(eligible.size), resources)) + np.array(
            [0, types]
        )
        self._rows = rows.ravel().astype(np.int32)
        self._starts = np.arange(0, 2 * eligible.size, 2, dtype=np.int32)
        self._entries = np.ones(2 * eligible.size)
        self._zeros = np.zeros(eligible.size)
        self._continuous = np.zeros(eligible.size, np.int32)
        self._no_floor = np.full(types + resources, -np.inf)

    def __getstate__(self) -> dict[str, object]:
        """A solver cannot be copied. A copy makes its own."""
        return {**self.__dict__, "_highs": None, "_basis": None}

    def solve(self, rates: np.ndarray, arrivals: np.ndarray, capacity: np.ndarray) -> Allocation:
        """Plan for click rates f (L, n), arrivals λ (L,) and capacity c (n,)."""
        worth = rates * self._revenue
        use = use_per_offer(rates, self._impressions)
        allowed = self._eligible * (capacity > 0)
        # No solver is needed when every type can simply have its favourite.
        shares = np.zeros(rates.shape)
        favourite = (worth * (allowed > 0)).argmax(axis=1)
        shares[self._types, favourite] = 1.0
        prices = np.zeros(len(capacity))
        if (arrivals @ (shares * use) > capacity).any() or (shares > allowed).any():
            shares, prices = self._simplex(worth, use, arrivals, capacity, allowed)
        return Allocation(shares, float(arrivals @ (shares * worth).sum(axis=1)), prices)

    def _simplex(
        self,
        worth: np.ndarray,
        use: np.ndarray,
        arrivals: np.ndarray,
        capacity: np.ndarray,
        allowed: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Solve for offers λ_j s_ji, in units that bring every coefficient near 1."""
        if self._highs is None:
            self._highs = highspy.Highs()
            for option, setting in _SOLVER_OPTIONS.items():
                self._highs.setOptionValue(option, setting)
        highs, types = self._highs, len(arrivals)
        arrival_unit = arrivals.max() or 1.0
        worth_unit = worth.max() or 1.0
        use_unit = np.maximum(use.max(axis=0), 1e-12)
        # A type that is not expected still gets a plan, in case it comes.
        demand = np.maximum(arrivals / arrival_unit, 1e-7)
        cost = worth.ravel() / worth_unit
        self._entries[1::2] = (use / use_unit).ravel()
        highs.passModel(
            worth.size,
            len(self._no_floor),
            len(self._entries),
            int(highspy.MatrixFormat.kColwise),
            int(highspy.ObjSense.kMaximize),
            0.0,
            cost * (1 + _TIE_BREAK * cost),
            self._zeros,
            np.where(allowed < 1, allowed * demand[:, None], np.inf).ravel(),
            self._no_floor,
            np.concatenate([demand, np.maximum(capacity, 0) / (arrival_unit * use_unit)]),
            self._starts,
            self._rows,
            self._entries,
            self._continuous,
        )
        if self._basis is not None:
            highs.setBasis(self._basis)
        highs.run()
        if highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            highs.clearSolver()  # the old basis can be singular under the new rates
            highs.run()
        if highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            raise RuntimeError(f"HiGHS did not solve the LP: {highs.getModelStatus().name}.")
        self._basis = highs.getBasis()
        solution = highs.getSolution()
        shares = np.array(solution.col_value).reshape(worth.shape) / demand[:, None]
        shares[shares < 1e-9] = 0.0
        shares /= np.maximum(shares.sum(axis=1, keepdims=True), 1.0)
        prices = np.maximum(solution.row_dual[types:], 0.0) * worth_unit / use_unit
        return shares, prices

"""The allocation LP, solved on HiGHS."""

from typing import Any, NamedTuple

import highspy
import numpy as np

from ulwe.jit import brief_kernel

# When budgets bind, many plans earn the same. A slight preference for valuable offers picks the
# one that needs the fewest.
_TIE_BREAK = 1e-4
_BY_COLUMN, _MAXIMISE = int(highspy.MatrixFormat.kColwise), int(highspy.ObjSense.kMaximize)
_SOLVER_OPTIONS: dict[str, bool | float | str] = {
    "output_flag": False,
    "presolve": "off",
    "simplex_scale_strategy": 0,  # `_scale` scales the model itself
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


class _Inputs(NamedTuple):
    """The LP in the problem's own units. The kernels take its arrays one by one, which numba
    dispatches faster than a tuple."""

    rates: np.ndarray
    eligible: np.ndarray
    revenue: np.ndarray
    impressions: np.ndarray
    arrivals: np.ndarray
    capacity: np.ndarray


class _Scaled(NamedTuple):
    """The LP over offers λ_j s_ji, in units that bring every coefficient near 1.

    Column (j, i) has two ``entries``: in the row of type j and in the row of resource i.
    ``price_unit`` turns a row's dual value into revenue.
    """

    cost: np.ndarray
    column_limit: np.ndarray
    row_limit: np.ndarray
    entries: np.ndarray
    price_unit: np.ndarray


class AllocationLP:
    """max Σ r_i λ_j s_ji f_ji subject to Σ_j λ_j s_ji u_ji ≤ c_i, Σ_i s_ji ≤ 1, 0 ≤ s ≤ e.

    u is ``use_per_offer`` and e the eligible share. Each solve starts from the basis of the one
    before, so solving again after a small change takes few pivots. Setting a small LP up in
    numpy takes longer than solving it, so kernels do that.
    """

    def __init__(self, revenue: np.ndarray, impressions: np.ndarray, eligible: np.ndarray):
        (types, resources), size = eligible.shape, eligible.size
        self._inputs = _Inputs(
            rates=np.zeros(eligible.shape),
            eligible=np.array(eligible, float, order="C"),
            revenue=np.array(revenue, float),
            impressions=np.array(impressions, bool),
            arrivals=np.zeros(types),
            capacity=np.zeros(resources),
        )
        rows = types + resources
        self._scaled = _Scaled(*map(np.ones, (size, size, rows, 2 * size, rows)))
        self._highs: highspy.Highs | None = None
        self._basis: highspy.HighsBasis | None = None
        type_index, resource = np.divmod(np.arange(size, dtype=np.int32), resources)
        self._rows = np.column_stack([type_index, types + resource]).ravel()
        self._starts = np.arange(0, 2 * size, 2, dtype=np.int32)
        self._zeros = np.zeros(size)
        self._continuous = np.zeros(size, np.int32)
        self._no_floor = np.full(rows, -np.inf)

    def __getstate__(self) -> dict[str, Any]:
        """A solver cannot be copied. Its basis can, and it decides between equal plans."""
        basis = self._basis and (self._basis.col_status, self._basis.row_status)
        return vars(self) | {"_highs": None, "_basis": basis}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if state["_basis"]:
            self._basis = highspy.HighsBasis()
            self._basis.col_status, self._basis.row_status = state["_basis"]
            self._basis.valid, self._basis.alien = True, False

    def solve(self, rates: np.ndarray, arrivals: np.ndarray, capacity: np.ndarray) -> Allocation:
        """Plan for click rates f (L, n), arrivals λ (L,) and capacity c (n,)."""
        inputs, types = self._inputs, len(arrivals)
        inputs.rates[:], inputs.arrivals[:], inputs.capacity[:] = rates, arrivals, capacity
        shares, duals = np.zeros(rates.shape), np.zeros(types + len(capacity))
        if not _favourites_fit(*inputs, shares, duals):
            _scale(*inputs, *self._scaled)
            solution = self._simplex()
            shares.ravel()[:] = solution.col_value
            _unscale(shares, self._scaled.row_limit)
            duals = np.maximum(solution.row_dual, 0.0) * self._scaled.price_unit
        _price_the_spent(*inputs, duals)
        value = float(arrivals @ (shares * rates) @ inputs.revenue)
        return Allocation(shares, value, duals[types:])

    def _simplex(self) -> highspy.HighsSolution:
        if self._highs is None:
            self._highs = highspy.Highs()
            for option, setting in _SOLVER_OPTIONS.items():
                self._highs.setOptionValue(option, setting)
        highs, scaled = self._highs, self._scaled
        highs.passModel(
            len(scaled.cost),
            len(scaled.row_limit),
            len(scaled.entries),
            _BY_COLUMN,
            _MAXIMISE,
            0.0,
            scaled.cost,
            self._zeros,
            scaled.column_limit,
            self._no_floor,
            scaled.row_limit,
            self._starts,
            self._rows,
            scaled.entries,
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
        return highs.getSolution()


@brief_kernel
def _favourites_fit(
    rates: np.ndarray,
    eligible: np.ndarray,
    revenue: np.ndarray,
    impressions: np.ndarray,
    arrivals: np.ndarray,
    capacity: np.ndarray,
    shares: np.ndarray,
    duals: np.ndarray,
) -> bool:
    """Give every type its favourite, and say whether that is allowed: then it is optimal."""
    for type_index in range(len(arrivals)):
        best, highest = -1, -1.0
        for resource in range(len(capacity)):
            worth = rates[type_index, resource] * revenue[resource]
            if worth > highest and eligible[type_index, resource] > 0 and capacity[resource] > 0:
                best, highest = resource, worth
        if best >= 0:
            if eligible[type_index, best] < 1:
                return False
            shares[type_index, best], duals[type_index] = 1.0, highest
    for resource in range(len(capacity)):
        used = 0.0
        for type_index in range(len(arrivals)):
            use = 1.0 if impressions[resource] else rates[type_index, resource]
            used += arrivals[type_index] * shares[type_index, resource] * use
        if used > max(capacity[resource], 0.0):
            return False
    return True


@brief_kernel
def _price_the_spent(
    rates: np.ndarray,
    eligible: np.ndarray,
    revenue: np.ndarray,
    impressions: np.ndarray,
    arrivals: np.ndarray,
    capacity: np.ndarray,
    duals: np.ndarray,
) -> None:
    """A resource without capacity is left out of the LP. Its first unit would go to the type
    that gains most by it."""
    types = len(arrivals)
    for resource in range(len(capacity)):
        if capacity[resource] > 0:
            continue
        price = 0.0
        for type_index in range(types):
            rate = rates[type_index, resource]
            if rate * arrivals[type_index] * eligible[type_index, resource] > 0:
                gain = rate * revenue[resource] - duals[type_index]
                price = max(price, gain if impressions[resource] else gain / rate)
        duals[types + resource] = price


@brief_kernel
def _scale(
    rates: np.ndarray,
    eligible: np.ndarray,
    revenue: np.ndarray,
    impressions: np.ndarray,
    arrivals: np.ndarray,
    capacity: np.ndarray,
    cost: np.ndarray,
    column_limit: np.ndarray,
    row_limit: np.ndarray,
    entries: np.ndarray,
    price_unit: np.ndarray,
) -> None:
    types, resources = rates.shape
    arrival_unit = worth_unit = 1e-100
    for type_index in range(types):
        arrival_unit = max(arrival_unit, arrivals[type_index])
        for resource in range(resources):
            worth_unit = max(worth_unit, rates[type_index, resource] * revenue[resource])
    for type_index in range(types):
        # A type that is not expected still gets a plan, in case it comes.
        row_limit[type_index] = max(arrivals[type_index] / arrival_unit, 1e-7)
        price_unit[type_index] = worth_unit
    for resource in range(resources):
        use_unit = 1.0 if impressions[resource] else 1e-12
        for type_index in range(types):
            use_unit = max(use_unit, rates[type_index, resource])
        row_limit[types + resource] = max(capacity[resource], 0.0) / (arrival_unit * use_unit)
        price_unit[types + resource] = worth_unit / use_unit
        for type_index in range(types):
            column, rate = type_index * resources + resource, rates[type_index, resource]
            worth = rate * revenue[resource] / worth_unit
            allowed = eligible[type_index, resource] if capacity[resource] > 0 else 0.0
            cost[column] = worth * (1 + _TIE_BREAK * worth)
            column_limit[column] = allowed * row_limit[type_index] if allowed < 1 else np.inf
            entries[2 * column + 1] = 1.0 if impressions[resource] else rate / use_unit


@brief_kernel
def _unscale(shares: np.ndarray, demand: np.ndarray) -> None:
    """Turn offers into shares, without the solver's rounding errors."""
    for type_index in range(shares.shape[0]):
        total = 0.0
        for resource in range(shares.shape[1]):
            share = shares[type_index, resource] / demand[type_index]
            shares[type_index, resource] = share if share >= 1e-9 else 0.0
            total += shares[type_index, resource]
        for resource in range(shares.shape[1]):
            shares[type_index, resource] /= max(total, 1.0)

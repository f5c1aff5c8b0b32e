"""The allocation LP, solved on HiGHS."""

from typing import Any, NamedTuple

import highspy
import numpy as np

from ulwe._kernels import OftenEmpty, Record, kernel, quick_entry
from ulwe.limits import LimitTable, use_of

# When budgets bind, many plans earn the same. A slight preference for valuable offers picks the
# one that needs the fewest.
_TIE_BREAK = 1e-4
# In the LP's own units, what falling short of a floor costs, so that there is always a plan. Where
# one does fall short, the prices say nothing, and are held to what any offer could gain or lose.
_PENALTY, _PRICE_IF_SHORT = 1e4, 2.0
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
        value: Its expected gain.
        prices: What one more unit of each capacity would add to that. A floor's is 0 or less.
    """

    shares: np.ndarray
    value: float
    prices: np.ndarray


class _Inputs(Record):
    """The LP in the problem's own units.

    ``constraint`` (L, entries) is the index in ``capacity`` that a type draws on for each entry
    of the ``limits``, and ``is_floor`` goes with ``capacity``.
    """

    gains: np.ndarray
    rates: np.ndarray
    further: OftenEmpty
    eligible: np.ndarray
    arrivals: np.ndarray
    capacity: np.ndarray
    is_floor: np.ndarray
    limits: LimitTable
    constraint: np.ndarray


class _Scaled(Record):
    """The LP over offers λ_j s_ji, in units that bring every coefficient near 1.

    Column (j, i) has ``entries`` in the row of type j and in the row of each limit on resource i.
    After those, each floor has a column for what it is missed by. ``price_unit`` turns a row's dual
    value into profit.
    """

    cost: np.ndarray
    column_limit: np.ndarray
    row_floor: np.ndarray
    row_limit: np.ndarray
    entries: np.ndarray
    price_unit: np.ndarray
    use_unit: np.ndarray


class AllocationLP:
    """max Σ λ_j s_ji g_ji subject to Σ λ_j s_ji u_jik ≤ c_k, Σ_i s_ji ≤ 1, 0 ≤ s ≤ e.

    g is an offer's gain, u what it is expected to use of limit k, and e the eligible share. Where
    the rows j are types in different periods, ``constraints`` (L, m) gives the index in c of the
    period that each draws on. A floor's row has ≥ in the place of ≤.

    Each solve starts from the basis of the one before, so solving again after a small change takes
    few pivots. Setting a small LP up in numpy takes longer than solving it, so kernels do that.
    """

    def __init__(
        self, limits: LimitTable, eligible: np.ndarray, constraints: np.ndarray | None = None
    ):
        (types, resources), size = eligible.shape, eligible.size
        if constraints is None:
            constraints = np.tile(np.arange(len(limits.capacity)), (types, 1))
        is_floor = np.zeros(constraints.max() + 1, bool)
        is_floor[constraints[:, limits.is_floor]] = True
        self._floors = np.flatnonzero(is_floor)
        self._inputs = _Inputs(
            gains=np.zeros(eligible.shape),
            rates=np.zeros(eligible.shape),
            further=np.zeros((*eligible.shape, limits.outcomes)),
            eligible=np.array(eligible, float, order="C"),
            arrivals=np.zeros(types),
            capacity=np.zeros(len(is_floor)),
            is_floor=is_floor,
            limits=limits,
            constraint=np.ascontiguousarray(constraints[:, limits.limit]),
        )
        rows, own = types + len(self._inputs.capacity), np.arange(types)[:, None]
        matrix = np.insert(types + self._inputs.constraint, limits.first[:-1], own, axis=1)
        self._rows = np.append(matrix, types + self._floors).astype(np.int32)
        starts = own * matrix.shape[1] + limits.first[:-1] + np.arange(resources)
        columns = size + len(self._floors)
        self._starts = np.append(starts, np.arange(matrix.size, len(self._rows))).astype(np.int32)
        self._scaled = _Scaled(
            cost=np.full(columns, -_PENALTY),
            column_limit=np.full(columns, np.inf),
            row_floor=np.full(rows, -np.inf),
            row_limit=np.full(rows, np.inf),
            entries=np.ones(len(self._rows)),
            price_unit=np.ones(rows),
            use_unit=np.ones(rows - types),
        )
        self._highs: highspy.Highs | None = None
        self._basis: highspy.HighsBasis | None = None
        self._zeros = np.zeros(columns)
        self._continuous = np.zeros(columns, np.int32)

    @property
    def basis(self) -> np.ndarray:
        """The status of each column and then each row, or nothing before the first solve. It
        decides between equal plans."""
        statuses = [*self._basis.col_status, *self._basis.row_status] if self._basis else []
        return np.array([int(each) for each in statuses], np.int8)

    @basis.setter
    def basis(self, statuses: np.ndarray) -> None:
        self._basis = highspy.HighsBasis() if len(statuses) else None
        if self._basis:
            own, columns = [*map(highspy.HighsBasisStatus, statuses.tolist())], len(self._zeros)
            self._basis.col_status, self._basis.row_status = own[:columns], own[columns:]
            self._basis.valid, self._basis.alien = True, False

    def __getstate__(self) -> dict[str, Any]:
        """A solver cannot be copied. Its basis can."""
        return vars(self) | {"_highs": None, "_basis": self.basis}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self.basis = state["_basis"]

    def solve(
        self,
        gains: np.ndarray,
        rates: np.ndarray,
        further: np.ndarray,
        arrivals: np.ndarray,
        capacity: np.ndarray,
    ) -> Allocation:
        """Plan for gains g and click rates f (L, n), further outcomes (L, n, K), arrivals λ (L,)
        and capacities c."""
        inputs, types = self._inputs, len(arrivals)
        inputs.gains[:], inputs.rates[:], inputs.further[:] = gains, rates, further
        inputs.arrivals[:], inputs.capacity[:] = arrivals, capacity
        shares, duals = np.zeros(rates.shape), np.zeros(types + len(capacity))
        if len(self._floors) or not _favourites_fit(inputs, shares, duals, np.zeros(len(capacity))):
            _scale(inputs, self._scaled)
            solution = self._simplex()
            shares.ravel()[:], short = np.split(solution.col_value, [shares.size])
            _unscale(shares, self._scaled.row_limit)
            sign = np.where(np.isinf(self._scaled.row_floor), 1.0, -1.0)
            most = _PRICE_IF_SHORT if short.sum() > 1e-8 else np.inf
            duals = sign * (sign * solution.row_dual).clip(0.0, most) * self._scaled.price_unit
        _price_the_spent(inputs, duals)
        return Allocation(shares, float(arrivals @ (shares * gains).sum(axis=1)), duals[types:])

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
            scaled.row_floor,
            scaled.row_limit,
            self._starts,
            self._rows,
            scaled.entries,
            self._continuous,
        )
        if self._basis is not None:
            highs.setBasis(self._basis)
        if not _run(highs):
            highs.clearSolver()  # the old basis can be singular under the new rates
            if not _run(highs):
                raise RuntimeError(f"HiGHS did not solve the LP: {highs.getModelStatus().name}.")
        self._basis = highs.getBasis()
        return highs.getSolution()


def _run(highs: highspy.Highs) -> bool:
    """Solve, and say whether that found the optimum.

    The first model that runs fixes the size of HiGHS's pool of threads, and a model that asks for
    another size is then refused. The simplex method needs no threads. So a pool that is started
    here has one, and is ended again, and a pool that the user's own model started is left alone.
    """
    highs.setOptionValue("threads", 1)
    if highs.run() != highspy.HighsStatus.kError:
        highspy.Highs.resetGlobalScheduler(False)
    else:
        highs.setOptionValue("threads", 0)
        highs.run()
    return highs.getModelStatus() == highspy.HighsModelStatus.kOptimal


@kernel
def _use(lp: _Inputs, type_index: int, resource: int, entry: int) -> float:
    return use_of(
        lp.limits, entry, 1.0, lp.rates[type_index, resource], lp.further[type_index, resource]
    )


@kernel
def _spent(lp: _Inputs, type_index: int, resource: int) -> int:
    """How many of the resource's ceilings have no capacity."""
    count = 0
    for entry in range(lp.limits.first[resource], lp.limits.first[resource + 1]):
        if _is_spent(lp, lp.constraint[type_index, entry]):
            count += 1
    return count


@kernel
def _is_spent(lp: _Inputs, constraint: int) -> bool:
    return lp.capacity[constraint] <= 0 and not lp.is_floor[constraint]


@quick_entry
def _favourites_fit(lp: _Inputs, shares: np.ndarray, duals: np.ndarray, used: np.ndarray) -> bool:
    """Give every type its favourite, and say whether that is allowed: then it is optimal."""
    for type_index in range(len(lp.arrivals)):
        best, highest = -1, -1.0
        for resource in range(lp.gains.shape[1]):
            gain = lp.gains[type_index, resource]
            wanted = gain > highest and gain >= 0 and lp.eligible[type_index, resource] > 0
            if wanted and not _spent(lp, type_index, resource):
                best, highest = resource, gain
        if best < 0:
            continue
        if lp.eligible[type_index, best] < 1:
            return False
        shares[type_index, best], duals[type_index] = 1.0, highest
        for entry in range(lp.limits.first[best], lp.limits.first[best + 1]):
            limit = lp.constraint[type_index, entry]
            used[limit] += lp.arrivals[type_index] * _use(lp, type_index, best, entry)
            if used[limit] > lp.capacity[limit]:
                return False
    return True


@quick_entry
def _price_the_spent(lp: _Inputs, duals: np.ndarray) -> None:
    """The offers under a limit without capacity are left out of the LP. Its first unit would go to
    the one that gains most by it."""
    types, prices = len(lp.arrivals), duals[len(lp.arrivals) :]
    for limit in range(len(prices)):
        if lp.capacity[limit] <= 0:
            prices[limit] = 0.0
    for type_index in range(types):
        for resource in range(lp.gains.shape[1]):
            wanted = lp.arrivals[type_index] * lp.eligible[type_index, resource] > 0
            if not wanted or _spent(lp, type_index, resource) != 1:
                continue
            gain, spent, needed = lp.gains[type_index, resource] - duals[type_index], 0, 0.0
            for entry in range(lp.limits.first[resource], lp.limits.first[resource + 1]):
                limit, use = lp.constraint[type_index, entry], _use(lp, type_index, resource, entry)
                if not _is_spent(lp, limit):
                    gain -= prices[limit] * use
                else:
                    spent, needed = limit, use
            if needed > 0:
                prices[spent] = max(prices[spent], gain / needed)


@quick_entry
def _scale(lp: _Inputs, scaled: _Scaled) -> None:
    types, resources = lp.rates.shape
    arrival_unit = gain_unit = 1e-100
    use_unit = scaled.use_unit
    for limit in range(len(use_unit)):
        use_unit[limit] = 1e-12
    for type_index in range(types):
        arrival_unit = max(arrival_unit, lp.arrivals[type_index])
        for resource in range(resources):
            gain = lp.gains[type_index, resource]
            gain_unit = max(gain_unit, abs(gain) if lp.limits.has_floors else gain)
            for entry in range(lp.limits.first[resource], lp.limits.first[resource + 1]):
                limit = lp.constraint[type_index, entry]
                use_unit[limit] = max(use_unit[limit], _use(lp, type_index, resource, entry))
    place = 0
    for type_index in range(types):
        # A type that is not expected still gets a plan, in case it comes.
        demand = scaled.row_limit[type_index] = max(lp.arrivals[type_index] / arrival_unit, 1e-7)
        scaled.price_unit[type_index] = gain_unit
        for resource in range(resources):
            column, gain = type_index * resources + resource, lp.gains[type_index, resource]
            closed = (gain < 0 and not lp.limits.has_floors) or _spent(lp, type_index, resource)
            allowed = 0.0 if closed else lp.eligible[type_index, resource]
            gain = max(gain / gain_unit, -1.0 if lp.limits.has_floors else 0.0)
            scaled.cost[column] = gain * (1 + _TIE_BREAK * gain)
            scaled.column_limit[column] = allowed * demand if allowed < 1 else np.inf
            place += 1
            for entry in range(lp.limits.first[resource], lp.limits.first[resource + 1]):
                unit = use_unit[lp.constraint[type_index, entry]]
                scaled.entries[place] = _use(lp, type_index, resource, entry) / unit
                place += 1
    for limit in range(len(use_unit)):
        capacity = max(lp.capacity[limit], 0.0)
        bounds = scaled.row_floor if lp.is_floor[limit] else scaled.row_limit
        bounds[types + limit] = capacity / (arrival_unit * use_unit[limit])
        scaled.price_unit[types + limit] = gain_unit / use_unit[limit]


@quick_entry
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

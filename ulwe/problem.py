"""The allocation problem, one arrival, and the interface that every policy has."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from numbers import Integral
from typing import Any, Protocol, runtime_checkable

import numpy as np

from ulwe.beliefs.model import Model
from ulwe.limits import UNITS, Capacities, Limit, LimitTable
from ulwe.outcomes import COST, Outcome, means_of
from ulwe.profit import Tariff

_LARGEST = np.finfo(float).max
# A message names at most so many resources.
_NAMED = 20


@dataclass(frozen=True, eq=False)
class Problem:
    """What a policy knows before the first customer arrives.

    An offer earns ``revenue`` times its reward, less its costs. Unless ``rewards`` says otherwise,
    the reward is 1 for a click and 0 without.

    Attributes:
        resources: The n resource names.
        revenue: r, revenue per unit of reward, shape (n,).
        capacity: c, for the whole horizon, shape (n,); ``inf`` where unlimited. A resource is
            offered while any is left, so round it down where a click cannot be split.
        horizon: T, the number of arrivals.
        arrivals: λ, the expected arrivals of each of the L types, shape (L,).
        candidates: Θ as click rates, shape (L, n, K); None without Θ.
        impressions: True where a capacity counts offers and not clicks, shape (n,).
            Left out, every capacity counts clicks.
        eligible: The share of each type's arrivals that may be offered each resource,
            shape (L, n). Left out, all of them.
        offer_cost, click_cost: Paid for each offer and each click, shape (n,).
        limits: Further limits, which may be shared, renewed, on money or an outcome, or floors.
        default: The name of the resource that an arrival gets when it is offered no other.
        rewards: The expected reward without and with a click, shape (L, n, 2).
        reward_errors: Their standard errors, of the same shape. With 0, nothing is to be learnt.
        reward_spread: The standard deviation of single rewards, shape (n, 2).
        vector_size: How many numbers each arrival's ``vector`` holds.
        model: Θ's model of each arrival's click rates, from its ``context``. None where the types
            say everything. ``replay`` makes both, and a policy need only pass them on.
        outcomes: What else offers bring. One that is called ``cost`` comes off the profit, and
            limits on cost count it too.
        caps: Limits for each user or page. Whatever runs the policy keeps them, and an arrival's
            ``available`` shows where they stand.
        is_catalogue: Whether the resources are too many for a plan that names each.
    """

    resources: tuple[str, ...]
    revenue: np.ndarray
    capacity: np.ndarray
    horizon: int
    arrivals: np.ndarray
    candidates: np.ndarray | None = None
    impressions: np.ndarray = field(default_factory=lambda: np.array(False))
    eligible: np.ndarray = field(default_factory=lambda: np.array(1.0))
    offer_cost: np.ndarray = field(default_factory=lambda: np.array(0.0))
    click_cost: np.ndarray = field(default_factory=lambda: np.array(0.0))
    limits: Sequence[Limit] = ()
    default: str | None = None
    rewards: np.ndarray = field(default_factory=lambda: np.array([0.0, 1.0]))
    reward_errors: np.ndarray = field(default_factory=lambda: np.array(0.0))
    reward_spread: np.ndarray = field(default_factory=lambda: np.array(0.0))
    vector_size: int = 0
    model: Model | None = None
    outcomes: Sequence[Outcome] = ()
    caps: Sequence[Limit] = ()
    is_catalogue: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "resources", tuple(self.resources))
        object.__setattr__(self, "limits", tuple(self.limits))
        object.__setattr__(self, "caps", tuple(self.caps))
        types, resources = np.size(self.arrivals), len(self.resources)
        if min(types, resources) < 1 or not 1 <= self.horizon < np.inf:
            raise ValueError("A problem needs at least one resource, one type and one arrival.")
        if len(self.index) < resources:
            raise ValueError("Two resources have the same name. Each needs its own.")
        if not isinstance(self.vector_size, Integral) or self.vector_size < 0:
            raise ValueError("vector_size must be a whole number, 0 or more.")
        self._freeze("revenue", (resources,), lowest=-_LARGEST)
        self._freeze("capacity", (resources,), highest=np.inf)
        self._freeze("arrivals", (types,))
        self._freeze("impressions", (resources,), highest=1, dtype=bool)
        self._freeze("eligible", (types, resources), highest=1)
        self._freeze_terms(types, resources)
        outcomes = tuple(each.checked(types, resources) for each in self.outcomes)
        object.__setattr__(self, "outcomes", outcomes)
        if self.candidates is not None:
            shape = (types, resources, *np.shape(self.candidates)[-1:])
            self._freeze("candidates", shape, highest=1)
            if self.candidates.size == 0:
                raise ValueError("There must be at least one candidate. Without Θ, pass None.")
        self._check_names()
        if self.model is not None and self.model.resources != resources:
            object.__setattr__(self, "model", None)  # ``replace`` has changed the resources

    @cached_property
    def index(self) -> dict[str, int]:
        """Each resource's index, by its name."""
        return {name: number for number, name in enumerate(self.resources)}

    @property
    def context_size(self) -> int:
        return 0 if self.model is None else len(self.model.polynomial.levels)

    @property
    def costs(self) -> np.ndarray | None:
        """The mean logged cost without and with a click, shape (L, n, 2), or None."""
        return next((each.means for each in self.outcomes if each.name == COST), None)

    @cached_property
    def further(self) -> np.ndarray:
        """The means of all the ``outcomes``, shape (L, n, 2, K)."""
        return means_of(self.outcomes, *self.eligible.shape)

    @property
    def weighed(self) -> list[int]:
        """The outcomes that bear on what is best to offer: the cost, and any with a limit."""
        units = {COST, *(each.unit for each in self.limits)}
        return [index for index, each in enumerate(self.outcomes) if each.name in units]

    @property
    def modelled(self) -> list[int]:
        """Those of them that can be told from an arrival's context."""
        return [k for k in self.weighed if self.model and self.outcomes[k].model]

    @property
    def has_costs(self) -> bool:
        return bool(self.offer_cost.any() or self.click_cost.any()) or self.costs is not None

    @property
    def default_index(self) -> int:
        """The default's index, or -1 without one."""
        return -1 if self.default is None else self.index[self.default]

    def limit_at(self, index: int) -> Limit:
        """Each resource's own capacity comes first, and then the further limits."""
        if index >= len(self.resources):
            return self.limits[index - len(self.resources)]
        unit = "impressions" if self.impressions[index] else "clicks"
        return Limit([self.resources[index]], float(self.capacity[index]), unit)

    @cached_property
    def limit_table(self) -> LimitTable:
        return self._table_of(self.limits)

    @cached_property
    def limits_and_caps(self) -> LimitTable:
        """For a plan that knows which arrivals share a key."""
        return self._table_of([*self.limits, *self.caps])

    def _table_of(self, further: Sequence[Limit]) -> LimitTable:
        own = Capacities(self.capacity, self.impressions)
        return LimitTable.of(further, self.index, self.tariff, self.horizon, own, self.outcomes)

    @cached_property
    def tariff(self) -> Tariff:
        charges = np.array([each.name == COST for each in self.outcomes], float)
        return Tariff(self.revenue, self.offer_cost, self.click_cost, charges)

    def _freeze_terms(self, types: int, resources: int) -> None:
        """A term that is the same in every cell is resized to fit, so that ``dataclasses.replace``
        can change the number of types or resources without restating it."""
        for name, cells, each, lowest in (
            ("offer_cost", (resources,), (), 0),
            ("click_cost", (resources,), (), 0),
            ("rewards", (types, resources), (2,), -_LARGEST),
            ("reward_errors", (types, resources), (2,), 0),
            ("reward_spread", (resources,), (2,), 0),
        ):
            given = np.asarray(getattr(self, name), dtype=float)
            if given.size and given.shape[given.ndim - len(each) :] == each:
                first = given.reshape(-1, *each)[0]
                if (given == first).all():
                    object.__setattr__(self, name, np.broadcast_to(first, cells + each))
            self._freeze(name, cells + each, lowest=lowest)

    def _check_names(self) -> None:
        if any(each.per for each in self.limits) or not all(each.per for each in self.caps):
            raise ValueError("A limit per user or page belongs in caps, and any other in limits.")
        units = dict.fromkeys([*UNITS, *(each.name for each in self.outcomes)])
        if unknown := [each.unit for each in self.limits if each.unit not in units]:
            raise ValueError(f"unit is {unknown[0]!r}. It must be one of {', '.join(units)}.")
        named = [name for limit in (*self.limits, *self.caps) for name in limit.resources]
        for name in named if self.default is None else [*named, self.default]:
            if name not in self.index:
                some = self.resources[:_NAMED]
                raise ValueError(f"No resource is named {name!r}. Choose from {some}.")
        if self.default is not None and (
            self.default in named or self.capacity[self.default_index] < np.inf
        ):
            raise ValueError(f"The default, {self.default!r}, must have no limit.")

    def _freeze(
        self,
        name: str,
        shape: tuple[int, ...],
        lowest: float = 0,
        highest: float = _LARGEST,
        dtype: type = float,
    ) -> None:
        """Keep a checked, read-only copy: runs share a problem, so none may alter it."""
        given = np.asarray(getattr(self, name), dtype=float)
        if given.ndim and given.shape != shape:
            raise ValueError(f"{name} has shape {given.shape}. It must have shape {shape}.")
        if not np.all((given >= lowest) & (given <= highest)):
            limit = "between 0 and 1" if highest == 1 else "a number, 0 or more"
            limit = "a finite number" if lowest < 0 else limit
            raise ValueError(f"Every value of {name} must be {limit}.")
        array: np.ndarray = np.broadcast_to(given, shape).astype(dtype, order="C")
        array.flags.writeable = False
        object.__setattr__(self, name, array)


@dataclass(frozen=True, eq=False, slots=True)
class Arrival:
    """One customer, and the state of the budgets when they come.

    Attributes:
        step: How many arrivals came before this one.
        type: The customer's type, an index into ``Problem.arrivals``.
        features: The customer's features by name.
        remaining: What is left of ``Problem.capacity``, shape (n,).
        available: True where a resource is eligible and no limit or cap is reached, shape (n,).
        left: What is left of each of ``Problem.limits`` in its current period. Of a floor, that is
            what is still owed, and below 0 once it is passed.
        vector: The features as numbers, encoded without looking at outcomes.
        context: The features as ``Problem.model`` reads them.
        clock: Where limits are paced by the clock, the step that the plan has reached by now.
        crowding: How many arrivals have lately come for each of those steps. If it is given, each
            limit is to last until its period ends.
        candidates: The indices of the only resources to look at, in rising order. None for all.
        pairs: What ``Problem.model`` reads of each of those with this arrival, a row for each.
    """

    step: int
    type: int
    features: Mapping[str, Any]
    remaining: np.ndarray
    available: np.ndarray
    left: np.ndarray = field(default_factory=lambda: np.zeros(0))
    vector: np.ndarray = field(default_factory=lambda: np.zeros(0))
    context: np.ndarray = field(default_factory=lambda: np.zeros(0))
    clock: int | None = None
    crowding: float | None = None
    candidates: np.ndarray | None = None
    pairs: np.ndarray | None = None


@dataclass(frozen=True, eq=False)
class Arrivals:
    """A batch of arrivals: the fields of ``Arrival`` with a row for each, and the ``features`` as a
    polars frame. The limits are shown as they stand when the batch is handed over."""

    step: np.ndarray
    type: np.ndarray
    features: Any
    remaining: np.ndarray
    available: np.ndarray
    left: np.ndarray
    vector: np.ndarray
    context: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))

    def __len__(self) -> int:
        return len(self.step)


@runtime_checkable
class Policy(Protocol):
    """Any object with these three methods is a policy.

    To work on batches, it may have ``choose_many(arrivals)``, which returns a row of probabilities
    for each, and ``learn_many(arrivals, resources, clicks, rewards)``, beside or in place of the
    last two.
    """

    def start(self, problem: Problem, rng: np.random.Generator) -> None:
        """Forget everything and get ready for a run."""

    def choose(self, arrival: Arrival) -> np.ndarray:
        """Return a probability per resource. The rest of 1 offers nothing."""

    def learn(self, arrival: Arrival, resource: int, click: bool) -> None:
        """See whether the resource that was offered, or else the default, got a click.

        A method that also has a parameter ``reward`` gets the reward, by keyword.
        """

"""ULwE from the equations of the paper's section 3, written to be read and not to be fast.

Every statistic is summed afresh over the whole history, and every LP goes to scipy. As in the
paper, t counts arrivals from 1; ``step`` counts from 0. Eligible shares are left out: the paper
has none.
"""

import math

import numpy as np
from scipy.optimize import linprog

TIE_BREAK = 1e-4


def solve(problem, rates, arrivals, capacity, tie_break=TIE_BREAK):
    """The paper's LP with Σ_i s_ij ≤ 1, in offers x = λ s. Returns shares, value and prices."""
    types, resources = rates.shape
    worth = problem.revenue * rates
    use = np.where(problem.impressions, 1.0, rates)
    limited = [i for i in range(resources) if capacity[i] < np.inf]
    rows = np.zeros((types + len(limited), types, resources))
    for j in range(types):
        rows[j, j, :] = 1
    for row, i in enumerate(limited, start=types):
        rows[row, :, i] = use[:, i]
    result = linprog(
        -(worth * (1 + tie_break * worth / worth.max())).ravel(),
        A_ub=rows.reshape(len(rows), -1),
        b_ub=[*arrivals, *capacity[limited]],
        bounds=[(0, most) for most in np.ravel(_most_offers(problem, arrivals))],
        options={"dual_feasibility_tolerance": 1e-10, "primal_feasibility_tolerance": 1e-10},
    )
    assert result.success, result.message
    offers = result.x.reshape(types, resources)
    prices = np.zeros(resources)
    prices[limited] = -result.ineqlin.marginals[types:]
    return offers / np.maximum(arrivals, 1e-300)[:, None], (offers * worth).sum(), prices


def _most_offers(problem, arrivals):
    # A redundant bound would take over part of a constraint's dual value.
    return np.where(problem.eligible < 1, problem.eligible * arrivals[:, None], np.inf)


def still_to_come(problem, customers):
    """λ less the arrivals so far, at least 2% of each type's usual flow, scaled to fit T."""
    left = max(problem.horizon - len(customers), 1)
    expected = [
        max(total - np.sum(customers == j), 0.02 * total * left / problem.horizon + 1e-9)
        for j, total in enumerate(problem.arrivals)
    ]
    return np.array(expected) * left / sum(expected)


def only_best(scores, available):
    """All the probability on the first available resource with the highest score."""
    probabilities = np.zeros(len(scores))
    if available.any():
        probabilities[max(np.flatnonzero(available), key=lambda i: scores[i])] = 1
    return probabilities


def balance(problem, rates, arrival):
    """argmax r_i (1 − Ψ(N_i / c_i)) f_i."""
    scores = []
    for i, capacity in enumerate(problem.capacity):
        spent = (capacity - arrival.remaining[i]) / capacity if 0 < capacity < np.inf else 0
        psi = (math.exp(spent) - 1) / (math.e - 1)
        scores.append(problem.revenue[i] * (1 - psi) * rates[i])
    return only_best(scores, arrival.available)


def with_substitute(problem, shares, rates, prices, available):
    """The shares of unavailable resources go to the best margin, if one is positive."""
    margins = problem.revenue * rates - 0.999 * prices * np.where(problem.impressions, 1, rates)
    substitute = only_best(margins, available & (margins > 0))
    return shares * available + shares[~available].sum() * substitute


class History:
    """A table that grows by a row at a time, with each column as an array."""

    def __init__(self, **columns):
        vars(self).update(columns)

    def add(self, **row):
        for name, value in row.items():
            setattr(self, name, np.concatenate([getattr(self, name), [value]]))


class Reference:
    """Algorithm 1. A subclass gives the LP, the two conditions and the removal rules.

    Attributes:
        removals: The step and the rules that failed, by resource and candidate.
        switch: The first step under balancing, the condition, and the resources that failed it.
    """

    def __init__(self, plans=True, balances=True):
        self.plans, self.balances = plans, balances

    def start(self, problem, rng):
        self.problem, self.f = problem, problem.candidates
        _, self.n, self.k = self.f.shape
        self.omega = [list(range(self.k)) for _ in range(self.n)]
        self.removals, self.switch, self.solved = {}, None, {}
        index, per_resource = np.zeros(0, int), np.zeros((0, self.n))
        self.planned = History(type=index, shares=per_resource, use=per_resource)
        self.offered = History(type=index, resource=index, click=index, optimist=index)

    def optimistic(self):
        return np.column_stack([self.f[:, i, self.omega[i]].max(axis=1) for i in range(self.n)])

    def use(self, rates):
        return np.where(self.problem.impressions, 1.0, rates)

    def initial_plan(self, rates):
        """s(θ): the LP on λ and the initial capacity."""
        if rates.tobytes() not in self.solved:
            problem = self.problem
            self.solved[rates.tobytes()] = solve(problem, rates, problem.arrivals, problem.capacity)
        return self.solved[rates.tobytes()][0]

    def log_likelihood(self, i, k):
        rows = self.offered.resource == i
        rates = self.f[self.offered.type[rows], i, k]
        return np.log(np.where(self.offered.click[rows], rates, 1 - rates)).sum()

    def joint_candidates(self):
        """The rates of every resource's k-th candidate, or of its likeliest survivor instead."""
        likeliest = [
            max(self.omega[i], key=lambda k: self.log_likelihood(i, k)) for i in range(self.n)
        ]
        for k in range(self.k):
            theta = [k if k in self.omega[i] else likeliest[i] for i in range(self.n)]
            yield self.f[:, range(self.n), theta]

    def revenue_gap(self):
        """The left side of condition 1: max over θ of |Σ_l Σ_i r_i (s(θ) − s̄) f(θ)|."""
        types, followed = self.planned.type, self.planned.shares
        return max(
            abs((self.problem.revenue * (self.initial_plan(f)[types] - followed) * f[types]).sum())
            for f in self.joint_candidates()
        )

    def watching(self):
        return self.plans and self.balances and self.switch is None

    def choose(self, arrival):
        self.before_choosing(arrival)
        if self.switch or not self.plans:
            return balance(self.problem, self.optimistic()[arrival.type], arrival)
        probabilities = self.follow_the_lp(arrival)
        if self.watching():
            self.after_choosing(t=arrival.step + 1)
        return probabilities

    def learn(self, arrival, resource, click):
        omega = self.omega[resource]
        optimist = max(omega, key=lambda k: self.f[arrival.type, resource, k])
        self.offered.add(type=arrival.type, resource=resource, click=click, optimist=optimist)
        if len(omega) > 1:
            for k, rules in self.rejected(resource, optimist, t=arrival.step + 1).items():
                omega.remove(k)
                self.removals[resource, k] = arrival.step, rules


class Printed(Reference):
    """The rules as the paper prints them, with β = 1 / (n T)."""

    @property
    def beta(self):
        return 1 / (self.n * self.problem.horizon)

    def before_choosing(self, arrival):
        pass

    def follow_the_lp(self, arrival):
        rates, j = self.optimistic(), arrival.type
        shares = self.initial_plan(rates)[j]
        self.planned.add(type=j, shares=shares, use=shares * self.use(rates[j]))
        return shares * arrival.available

    def after_choosing(self, t):
        problem = self.problem
        limit = problem.revenue.max() * math.sqrt(32 * t * math.log(4 * self.k * t / self.beta))
        margin = math.sqrt(2 * t * math.log(2 * t / self.beta))
        over = self.planned.use.sum(axis=0) > t / problem.horizon * problem.capacity + margin
        if over.any():
            self.switch = t, 2, list(np.flatnonzero(over))
        elif self.revenue_gap() > limit:
            self.switch = t, 1, [None]

    def rejected(self, i, optimist, t):
        rows = (self.offered.resource == i) & (self.offered.optimist == optimist)
        f = self.f[self.offered.type[rows], i]
        limit = math.sqrt(t * math.log(2 * t / self.beta))
        rules = []
        if abs((f[:, optimist] - self.offered.click[rows]).sum()) > limit:
            rules.append("clicks")
        if any(abs((f[:, optimist] - f[:, other]).sum()) > limit for other in self.omega[i]):
            rules.append("rivals")
        return {optimist: tuple(rules)} if rules else {}

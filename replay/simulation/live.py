"""Running a policy live: real offers, true click rates, whole clicks.

This is the truth that the estimators are measured against. It shares the policies and the keeping
of limits with a replay, and nothing that estimates.
"""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from replay.engine.amounts import CLICKS, FURTHER, OFFERS, REWARD, Amounts, add_to, columns_of
from replay.engine.totals import RunTotals
from replay.engine.traffic import marks_of
from replay.evaluation.study_setup import encoder_of
from replay.logs.catalogue import Catalogue
from replay.logs.lists import Lists
from replay.policies.feature_rows import FeatureRows, FeatureTable
from replay.policies.named import NamedPolicy
from replay.simulation.further import Truth, draw_further
from replay.simulation.simulated_log import SimulatedLog
from replay.simulation.world import World
from replay.theta.model import Theta
from ulwe import Outcome, Problem
from ulwe._kernels import Record, entry, kernel
from ulwe.caps import Caps, bar_capped, count_offer, on_pages
from ulwe.runtime.compiled import Kernels, choose
from ulwe.runtime.lessons import Backlog, Updates, teach
from ulwe.runtime.offer import REPLAN, Offer, add_default
from ulwe.stock import admit, renew, spend


class Customers(Record):
    """For each step, the type that a policy is told, and what decides the true outcome.
    ``candidates`` has no columns where all resources are."""

    told: np.ndarray
    type: np.ndarray
    moment: np.ndarray
    swing: np.ndarray
    user: np.ndarray
    x: np.ndarray
    values: np.ndarray
    rates: np.ndarray
    slopes: np.ndarray
    effects: np.ndarray
    amounts: np.ndarray
    further: Truth
    slot: np.ndarray
    candidates: np.ndarray


class Luck(Record):
    """For each step, dice for the offer and the click, the ``size`` of a reward over its mean,
    and the luck of the ``further`` outcomes. Each run meets new users, whose ``tastes`` are empty
    if nobody comes twice."""

    offer_dice: np.ndarray
    click_dice: np.ndarray
    size: np.ndarray
    further: np.ndarray
    tastes: np.ndarray


class LiveLedger(Record):
    """The amounts, by ``stretch`` between marks and by resource; the ``offers`` by type; the
    arrivals left ``unserved``; and the counts for the ``caps``. ``further`` is room for one
    offer's."""

    stretch: np.ndarray
    booked: np.ndarray
    offers: np.ndarray
    unserved: np.ndarray
    caps: Caps
    further: np.ndarray


@entry
def serve(
    policy: Kernels,
    offer: Offer,
    default: int,
    customers: Customers,
    luck: Luck,
    ledger: LiveLedger,
    backlog: Backlog,
    first: int,
) -> int:
    """Serve from step ``first`` until the end or until the policy must replan; return where."""
    for step in range(first, len(customers.told)):
        listed = customers.candidates.shape[1]
        offer.position[0], offer.pair[0] = step, step * (listed or len(offer.resources))
        renew(offer.stock, step, step, 1.0)
        if listed:
            admit(offer.stock, customers.candidates[step], 0, listed)
        if len(offer.stock.barred):
            bar_capped(ledger.caps, offer.stock, step, customers.user[step], customers.slot[step])
        count = choose(policy, step, customers.told[step], offer)
        if count == REPLAN:
            return step
        count, unserved = add_default(offer, count, default)
        ledger.unserved[0] += unserved
        slot, reached = 0, offer.probabilities[0]
        while slot < count and reached <= luck.offer_dice[step]:
            slot += 1
            reached += offer.probabilities[min(slot, count - 1)]
        outcome = -1, False, 0.0
        if slot < count:
            outcome = _make_offer(offer, offer.resources[slot], default, customers, luck, ledger)
            count_offer(ledger.caps, customers.user[step], offer.resources[slot])
        if policy.learns:
            teach(policy, backlog, offer, step, customers.told[step], outcome)
    return len(customers.told)


@kernel
def _make_offer(
    offer: Offer, resource: int, default: int, customers: Customers, luck: Luck, ledger: LiveLedger
) -> tuple[int, bool, float]:
    step = offer.position[0]
    amounts = _outcome(customers, luck, step, resource, offer.further)
    # The last offer under a limit is paid for as far as the limit goes.
    share = spend(offer.stock, resource, 1.0, amounts.clicks, amounts.further)
    _book(ledger, step, resource, share, amounts)
    ledger.offers[customers.told[step], resource] += 1
    ledger.unserved[0] += 1 - share
    if share < 1 and default >= 0:
        _book(
            ledger,
            step,
            default,
            1 - share,
            _outcome(customers, luck, step, default, ledger.further),
        )
    return resource, amounts.clicks > 0, amounts.reward


@kernel
def _outcome(
    customers: Customers, luck: Luck, step: int, resource: int, further: np.ndarray
) -> Amounts:
    lift, kind = 0.0, customers.type[step]
    for feature in range(customers.x.shape[1]):
        lift += customers.x[step, feature] * customers.slopes[feature, resource]
    for category in range(customers.values.shape[1]):
        lift += customers.effects[customers.values[step, category], resource]
    rate = customers.rates[customers.moment[step], kind, resource] * customers.swing[step]
    if len(luck.tastes):
        rate *= luck.tastes[customers.user[step], resource]
    click = luck.click_dice[step] < (rate * math.exp(lift) if lift else rate)
    draw_further(
        customers.further, (kind, resource), customers.x[step], luck.further[step], further
    )
    reward = customers.amounts[kind, resource] * luck.size[step] if click else 0.0
    return Amounts(1.0 if click else 0.0, reward, further)


@kernel
def _book(
    ledger: LiveLedger,
    step: int,
    resource: int,
    share: float,
    amounts: Amounts,
) -> None:
    booked = ledger.booked[ledger.stretch[step], resource]
    add_to(booked, share, amounts)
    booked[OFFERS] += share


@dataclass(frozen=True)
class Stage:
    """One sequence of arrivals and one Θ, on which policies can be run any number of times."""

    world: World
    problem: Problem
    customers: Customers
    features: FeatureRows
    logged: np.ndarray
    vectors: np.ndarray
    contexts: np.ndarray
    updates: Updates | None
    catalogue: Catalogue

    @classmethod
    def of(
        cls,
        world: World,
        log: SimulatedLog,
        theta: Theta | None,
        updates: Updates | None = None,
        arrivals: str = "history",
    ) -> "Stage":
        block, window = log.block, slice(world.start, None)
        frame, rows = log.frame[window], block.rows[window]
        told = theta.assign(frame).astype(np.int64) if theta else np.zeros(len(frame), np.int64)
        customers = Customers(
            told=told,
            type=block.type[window],
            moment=world.moment_of(rows),
            swing=world.swing_of(rows),
            user=block.user[window],
            x=world.drivers(block.x[window]),
            values=block.values[window],
            rates=world.rates,
            slopes=world.slopes,
            effects=world.effects,
            amounts=world.amounts,
            further=world.further.truth,
            slot=world.slot_of(rows),
            candidates=block.candidates[window],
        )
        encoder = encoder_of(log, world.start, theta)
        model = theta.model_for(log.catalogue) if theta else None
        vectors = encoder.vectors(encoder.encode(frame))
        contexts = theta.contexts(frame) if theta and model else np.zeros((1, 0))
        problem = _problem(world, log, theta, told)
        problem = replace(problem, vector_size=vectors.shape[1], model=model)
        if theta and arrivals == "history":
            problem = replace(problem, arrivals=theta.shares * problem.horizon)
        lists = log.lists or Lists.of_all(len(log.resources))
        features = FeatureRows(
            FeatureTable([frame]), told, lists, pattern=rows if log.lists else np.zeros(0)
        )
        return cls(
            world,
            problem,
            customers,
            features,
            block.resource[window],
            vectors,
            contexts,
            updates,
            log.catalogue,
        )

    def column(self, name: str) -> np.ndarray:
        """The logging policy's choices, which are all that ``logged`` asks for."""
        return {"resource": self.logged}[name]

    def arrived(self) -> np.ndarray:
        """Arrivals by type up to each mark."""
        stretch, types = self._stretches(), len(self.problem.arrivals)
        counts = np.bincount(stretch * types + self.customers.told, None, (stretch[-1] + 1) * types)
        return counts.reshape(-1, types).cumsum(axis=0, dtype=float)

    def run(self, named: NamedPolicy, seed: list[int]) -> RunTotals:
        """Policies that are given the same ``seed`` meet the same luck."""
        problem, world, steps = self.problem, self.world, self.problem.horizon
        rng, policy_rng = np.random.default_rng(seed).spawn(2)
        offer_dice, click_dice = rng.random((steps, 2)).T.copy()
        luck = Luck(
            offer_dice=offer_dice,
            click_dice=click_dice,
            size=world.draw_sizes(steps, rng),
            further=world.further.draw_luck(steps, rng),
            tastes=world.draw_tastes(rng),
        )
        stretch = self._stretches()
        booked = np.zeros((stretch[-1] + 1, len(problem.resources), columns_of(problem)))
        ledger = LiveLedger(
            stretch=stretch,
            booked=booked,
            offers=np.zeros(problem.eligible.shape),
            unserved=np.zeros(1),
            caps=Caps.empty(problem, len(luck.tastes)),
            further=np.zeros(len(problem.outcomes)),
        )
        offer = Offer.first(problem, 1.0, self.vectors, self.contexts)
        backlog, default = Backlog.empty(self.updates, offer), problem.default_index
        running = named.running(problem, policy_rng, offer, self.features, self, backlog)
        with running as (policy, driver):
            kernels = Kernels.of(driver.state, offer)
            serve_from = partial(
                serve, kernels, offer, default, self.customers, luck, ledger, backlog
            )
            step = serve_from(0)
            while step < steps:
                driver.replan(step, offer)
                step = serve_from(step)
        so_far = booked.cumsum(axis=0)
        clicks, rewards, offers = (so_far[..., part] for part in (CLICKS, REWARD, OFFERS))
        further = so_far[..., FURTHER:]
        costs = clicks @ problem.click_cost + offers @ problem.offer_cost
        costs += further.sum(axis=1) @ problem.tariff.charges
        run = RunTotals(
            booked=booked.sum(axis=0),
            profit_at=rewards @ problem.revenue - costs,
            offers=ledger.offers,
            used_at=problem.limit_table.use(offers, clicks, further)[:, problem.limit_table.finite],
            ran_out=offer.stock.ran_out,
            short=offer.stock.short,
            unserved=np.array(ledger.unserved[0] / steps),
        )
        return run.with_switch_of(policy, marks_of(steps))

    def _stretches(self) -> np.ndarray:
        marks = marks_of(self.problem.horizon)
        return np.repeat(np.arange(len(marks)), np.diff(marks, prepend=0))


def _problem(world: World, log: SimulatedLog, theta: Theta | None, told: np.ndarray) -> Problem:
    budgets, types = world.budgets, len(theta.types) if theta else 1
    if theta:
        outcomes = list(theta.outcomes_for(log.catalogue).values())
    else:
        means = world.further.truth.means.mean(axis=0).T[..., None]
        outcomes = [Outcome(*each) for each in zip(log.outcomes, means, strict=True)]
    budgets = budgets.with_shares(
        {x.period: world.shares(x.period) for x in budgets.limits if x.period}
    )
    eligible = np.ones(len(log.resources))
    if log.lists is not None:
        eligible = log.lists.reach(log.block.rows >= world.start) / len(told)
    problem = Problem(
        resources=log.resources,
        revenue=budgets.revenue,
        capacity=budgets.capacity,
        horizon=len(told),
        arrivals=np.bincount(told, minlength=types),
        candidates=theta.candidates if theta else None,
        impressions=budgets.impressions,
        offer_cost=budgets.offer_cost,
        click_cost=budgets.click_cost,
        limits=[replace(x, renewals=world.renewals(x.period)) for x in budgets.limits],
        default=budgets.default,
        outcomes=outcomes,
        is_catalogue=log.catalogue.is_large,
        eligible=np.tile(eligible, (types, 1)),
        caps=[replace(x, renewals=world.renewals(x.period)) for x in budgets.caps],
    )
    if world.scenario.slots > 1:
        problem = on_pages(problem)
    if not world.scenario.amounts:
        return problem
    mean = np.array([0, world.amounts.mean()])
    spread = mean * math.sqrt(math.expm1(world.scenario.amounts**2))
    known = (theta and theta.rewards_for(log.resources)) or (mean, spread, spread)
    return replace(problem, rewards=known[0], reward_errors=known[1], reward_spread=known[2])

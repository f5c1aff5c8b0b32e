"""The policies that read features, against plain references."""

from dataclasses import replace

import numpy as np
import pytest
from sklearn.linear_model import LogisticRegression, Ridge

from tests.ulwe.live import problem_of, started
from ulwe import Arrival
from ulwe.policies import LinUCB, LogisticThompson, Retrain
from ulwe.policies.retrain import _Ridge

STEPS = 1_500
VECTORS = np.random.default_rng(0).normal(0, 0.5, (STEPS, 3)).astype(np.float32)
# Each resource is liked by those who are high on its own feature.
RATES = 1 / (1 + np.exp(1 - 5 * VECTORS))


def serve(policy, **terms):
    """The offers, and their clicks."""
    problem = problem_of(np.zeros((1, 3, 1)), STEPS, vector_size=3, **terms)
    problem = replace(problem, candidates=None)
    started(policy, problem)
    rng, remaining, history = np.random.default_rng(1), problem.capacity.copy(), []
    for step, vector in enumerate(VECTORS):
        arrival = Arrival(step, 0, {}, remaining.copy(), remaining > 0, vector=vector)
        resource = policy.choose(arrival).cumsum().searchsorted(rng.random(), "right")
        click = resource < 3 and rng.random() < RATES[step, resource]
        if resource < 3:
            remaining[resource] -= click or problem.impressions[resource]
            policy.learn(arrival, resource, click)
        history.append((resource, click))
    return np.array(history).T


def test_linucb_offers_what_ridge_regressions_would():
    offers, clicks = serve(LinUCB(alpha=0.7, ridge=2.0))
    gram, sums = np.tile(np.diag([1.0, 2, 2, 2]), (3, 1, 1)), np.tile([0.5, 0, 0, 0], (3, 1))
    squares, count = 2.5, 10
    for vector, offer, click in zip(VECTORS, offers, clicks, strict=True):
        x = np.append(1.0, vector)
        solved = np.array([np.linalg.solve(each, x) for each in gram])
        means, variances = (solved * sums).sum(axis=1), solved @ x
        bounds = means + 0.7 * np.sqrt(squares / count * variances)
        assert bounds[offer] == pytest.approx(bounds.max())
        squares, count = squares + (click - means[offer]) ** 2 / (1 + variances[offer]), count + 1
        gram[offer] += np.outer(x, x)
        sums[offer] += click * x


def test_logistic_thompsons_weights_are_near_scikit_learns():
    policy = LogisticThompson(spread=3)
    offers, clicks = serve(policy)
    assert policy.state.evidence.argmax() == 3
    beliefs, count = policy.state.beliefs, len(policy.problem.resources)
    for resource in range(count):
        own = offers == resource
        ours = beliefs.table[:, (3 * count + resource) * beliefs.width + len(beliefs.table)]
        theirs = 3 * LogisticRegression().fit(3 * VECTORS[own], clicks[own]).coef_[0]
        assert ours[:3] == pytest.approx(theirs, abs=0.6)


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize(
    "policy",
    [LinUCB(), LogisticThompson(), Retrain(refits=5), Retrain("logistic", refits=5)],
    ids=repr,
)
def test_each_learns_who_likes_what(policy):
    offers, _ = serve(policy)
    late = np.arange(STEPS // 2, STEPS)
    assert RATES[late, offers[late]].mean() > 0.9 * RATES[late].max(axis=1).mean()


@pytest.mark.parametrize("policy", [LinUCB(), LogisticThompson(), Retrain()], ids=repr)
def test_each_spreads_a_limit_and_gives_it_to_those_who_gain(policy):
    offers, _ = serve(policy, revenue=[1, 0.2, 0.2], capacity=[400, 9e9, 9e9], impressions=True)
    (steps,) = np.nonzero(offers == 0)
    assert len(steps) > 350
    assert steps[-1] > 0.85 * STEPS
    assert RATES[steps[len(steps) // 2 :], 0].mean() > 1.7 * RATES[:, 0].mean()


def test_a_model_must_predict_and_a_vector_must_fit():
    with pytest.raises(ValueError, match="no fit or predict method"):
        Retrain(model=object())
    problem = problem_of(np.zeros((1, 3, 1)), 9, vector_size=3)
    with pytest.raises(ValueError, match="vector_size, 3"):
        started(LinUCB(), problem).choose(Arrival(0, 0, {}, problem.capacity, np.ones(3, bool)))


def test_beliefs_too_large_for_memory_are_refused_before_they_are_made():
    problem = problem_of(np.zeros((1, 8, 1)), 10, vector_size=4_000)
    with pytest.raises(ValueError, match="the most is 100,000,000"):
        started(LinUCB(), problem)


def test_retrains_own_ridge_is_scikit_learns():
    ours, targets = _Ridge(), RATES[:, :2].astype(float)
    ours.fit(VECTORS + 1, targets)
    theirs = Ridge(alpha=10).fit(VECTORS + 1, targets)
    assert ours.predict(VECTORS) == pytest.approx(theirs.predict(VECTORS), abs=1e-5)

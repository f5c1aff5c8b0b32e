"""The polynomial model and its learning, against hand calculations and scikit-learn."""

import numpy as np
import pytest
from scipy.special import expit
from sklearn.linear_model import LogisticRegression

from ulwe._kernels import entry
from ulwe.beliefs import logistic as kernels
from ulwe.beliefs.logistic import Logistic
from ulwe.beliefs.model import OWN, Model
from ulwe.beliefs.polynomial import Polynomial
from ulwe.beliefs.traits import Traits

# Called from Python, a kernel would not be compiled.
_learn_click, meet, odds_of = map(entry, (kernels.learn_click, kernels.meet, kernels.odds_of))
NO_PAIRS = np.zeros((1, 0), np.float32)


def learn_click(logistic, context, resource, click):
    _learn_click(logistic, context, (resource, NO_PAIRS, 0), 0.0, click)


# Two numbers, and categories of three and of two values.
LEVELS = 0, 0, 3, 2
SQUARE = (), (0,), (1,), (0, 0), (0, 1), (2,), (3,), (0, 2), (2, 3)
CUBE = (*SQUARE[:5], (0, 0, 1), *SQUARE[5:], (1, 2, 3))


def polynomial_of(families, levels=LEVELS):
    return Polynomial(levels, families, np.zeros(len(families)), np.ones(len(families)))


def contexts_of(rows, rng):
    codes = rng.integers(-1, 3, rows), rng.integers(2, size=rows)
    return np.column_stack([rng.normal(0, 0.5, (rows, 2)), *codes]).astype(np.float32)


def written_out(contexts, families):
    """Every term, from indicators. The first category of a product varies fastest."""
    slots = [
        contexts[:, [slot]] == np.arange(levels) if levels else contexts[:, [slot]]
        for slot, levels in enumerate(LEVELS)
    ]
    columns = []
    for family in families:
        terms = np.ones((len(contexts), 1))
        for slot in family:
            terms = (slots[slot][:, :, None] * terms[:, None, :]).reshape(len(contexts), -1)
        columns.append(terms)
    return np.hstack(columns)


def rates_of(logistic, contexts):
    rates = np.zeros((len(contexts), len(logistic.slots.values)))
    for context, row in zip(contexts, rates, strict=True):
        meet(logistic, context)
        row[:] = [expit(odds_of(logistic, k, NO_PAIRS, 0, False)[0]) for k in range(len(row))]
    return rates


def taught(model, contexts, resources, clicks):
    logistic = Logistic.of(model)
    for context, resource, click in zip(contexts, resources.tolist(), clicks.tolist(), strict=True):
        learn_click(logistic, context, resource, click)
    return logistic


@pytest.mark.parametrize("families", [SQUARE, CUBE], ids=["degree 2", "degree 3"])
def test_arrays_and_kernels_give_the_polynomial_that_is_written_out(families):
    rng, model = np.random.default_rng(0), Model.blank(polynomial_of(families), Traits.names(3))
    model.means[:] = rng.normal(size=model.means.shape)
    contexts = contexts_of(200, rng)
    expected = written_out(contexts, families) @ (model.means[:3] + model.means[3]).T
    assert model.scores(contexts) == pytest.approx(expected, abs=1e-5)
    assert rates_of(Logistic.of(model), contexts) == pytest.approx(expit(expected), abs=1e-5)


@pytest.mark.slow
def test_learning_row_by_row_ends_near_a_fit_on_all_the_rows():
    rng, model = np.random.default_rng(0), Model.blank(polynomial_of(SQUARE), Traits.names(2))
    contexts, resources = contexts_of(12_000, rng), rng.integers(2, size=12_000)
    terms = written_out(contexts, SQUARE)
    truth = expit(terms @ rng.normal(0, 0.4, (terms.shape[1], 2)) - 1)
    clicks = rng.random(12_000) < truth[np.arange(12_000), resources]
    online = rates_of(taught(model, contexts, resources, clicks), contexts[:500])
    for resource in range(2):
        own = resources == resource
        fit = LogisticRegression(C=0.1).fit(terms[own], clicks[own])
        batch = fit.predict_proba(terms[:500])[:, 1]
        assert np.abs(online[:, resource] - batch).mean() < 0.15 * batch.std()


@pytest.mark.slow
def test_passing_over_misses_in_a_long_run_keeps_the_click_rates():
    rng, model = (
        np.random.default_rng(0),
        Model.blank(polynomial_of(((), (0,)), (0,)), Traits.names(2)),
    )
    contexts, resources = rng.normal(0, 0.5, (30_000, 1)), rng.integers(2, size=30_000)
    contexts = contexts.astype(np.float32)
    truth = expit(contexts * [1, -1] - [3.5, 4])
    clicks = rng.random(30_000) < truth[np.arange(30_000), resources]
    late = Logistic.of(model)
    late.counts[:2] = 200_000, 5_000
    for context, resource, click in zip(contexts, resources.tolist(), clicks.tolist(), strict=True):
        learn_click(late, context, resource, click)
    every = rates_of(taught(model, contexts, resources, clicks), contexts[:200])
    assert not np.allclose(rates_of(late, contexts[:200]), every, rtol=1e-3)
    assert rates_of(late, contexts[:200]) == pytest.approx(every, rel=0.15)


def test_another_prior_gives_what_bayes_rule_would_have():
    rng, blank = np.random.default_rng(0), Model.blank(polynomial_of(SQUARE), Traits.names(1))
    terms, outcomes = written_out(contexts_of(50, rng), SQUARE), rng.normal(size=50)

    def posterior(prior):
        variances = prior[OWN, blank.polynomial.family]
        covariance = np.linalg.inv(terms.T @ terms + np.diag(1 / variances))
        return covariance @ terms.T @ outcomes, covariance

    blank.means[0], blank.covariance[0] = posterior(blank.prior)
    blank.variances[0] = blank.covariance[0].diagonal()
    other = blank.prior * rng.uniform(0.2, 5, blank.prior.shape)
    revised, (means, covariance) = blank.under(other), posterior(other)
    assert revised.means[0] == pytest.approx(means, abs=1e-9)
    assert revised.covariance[0] == pytest.approx(covariance, abs=1e-9)


@pytest.mark.slow
def test_the_prior_widens_for_a_feature_that_matters_and_narrows_for_one_that_does_not():
    rng = np.random.default_rng(0)
    blank = Model.blank(polynomial_of(((), (0,), (1,)), (0, 0)), Traits.names(20))
    contexts = rng.normal(0, 0.5, (20_000, 2)).astype(np.float32)
    resources = rng.integers(20, size=20_000)
    clicks = rng.random(20_000) < expit(contexts[:, 0] * rng.normal(0, 1, 20)[resources])
    prior = taught(blank, contexts, resources, clicks).as_model(blank).likelier_prior()
    assert prior[OWN, 1] > 3 * blank.prior[OWN, 1]
    assert prior[OWN, 2] < prior[OWN, 1] / 3


def test_a_new_resource_has_only_the_shared_effects():
    rng, model = np.random.default_rng(0), Model.blank(polynomial_of(SQUARE), Traits.names(2))
    model.means[:] = rng.normal(size=model.means.shape)
    contexts = contexts_of(20, rng)
    scores = model.for_traits(Traits.names(2), [np.array([1, -1])]).scores(contexts)
    assert scores[:, 0] == pytest.approx(model.scores(contexts)[:, 1])
    assert scores[:, 1] == pytest.approx(written_out(contexts, SQUARE) @ model.means[2], abs=1e-5)

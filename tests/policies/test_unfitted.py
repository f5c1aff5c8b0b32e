"""An estimator that is given unfitted. a is clicked more where x > 0, and b where it is not."""

import pickle

import numpy as np
import polars as pl
import pytest
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.compose import make_column_transformer
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from sklearn.svm import LinearSVC

import replay
from replay.policies.learnt import is_unfitted
from tests.support import budgets_of, evaluate, refusal

ROWS = 6_000


def log_of(rows=ROWS):
    rng = np.random.default_rng(0)
    x, first = rng.normal(size=rows), rng.random(rows) < 0.5
    return pl.DataFrame(
        {
            "x": x,
            "side": np.where(x > 0, "right", "left"),
            "resource": np.where(first, "a", "b"),
            "click": rng.random(rows) < np.where(first == (x > 0), 0.4, 0.1),
            "propensity": 0.5,
        }
    )


class Remembering(RegressorMixin, BaseEstimator):
    """It offers a only to rows that are later than all that it has seen."""

    def fit(self, rows, target):
        self.latest_ = rows["x"].max()
        return self

    def predict(self, rows):
        return ((rows["x"] > self.latest_) == (rows["resource"] == "a")).to_numpy() + 1.0


@pytest.mark.slow
@pytest.mark.parametrize(
    "policy",
    [
        replay.Rates(LogisticRegression()),
        replay.Rates(HistGradientBoostingClassifier(max_iter=5, max_depth=2)),
        replay.Rates(make_pipeline(StandardScaler(), LogisticRegression())),
        replay.Rates(make_pipeline(make_column_transformer((OneHotEncoder(), ["side"])), Ridge())),
        replay.Scores({"a": Ridge(), "b": Ridge(2.0)}),
        LogisticRegression(),
    ],
)
def test_it_comes_near_the_best_offers(policy):
    result = evaluate(log_of(), {"mine": policy}, history=0.2)["mine"]
    assert result.profit.value == pytest.approx(0.4 * 0.8 * ROWS, rel=0.08)
    assert result.withheld_by is None


@pytest.mark.slow
def test_every_row_is_scored_by_a_fit_on_earlier_ones():
    log = log_of().with_columns(x=pl.int_range(ROWS) + 0.5)
    report = evaluate(log, replay.Scores(Remembering()), history=0.2)
    assert [each.offers for each in report.policies[0].resources] == [0.8 * ROWS, 0]
    assert "was fitted 8 times" in " ".join(report.notes)


@pytest.mark.slow
def test_a_user_who_keeps_a_resource_is_never_scored_by_their_own_rows():
    rng = np.random.default_rng(0)
    user = rng.integers(300, size=ROWS)
    x, first, keen = rng.normal(size=300), rng.random(300) < 0.5, rng.random(300) < 0.3
    log = pl.DataFrame(
        {"user_id": user, "x": x[user], "resource": np.where(first, "a", "b")[user]}
    ).with_columns(click=keen[user] * 1, propensity=0.5)
    policies = [replay.Scores(KNeighborsRegressor(1)), "logged"]
    lift = evaluate(log, policies, history=0.2).policies[0].over_baseline
    assert lift.low < 0 < lift.high  # its own rows would give about +70%


@pytest.mark.slow
def test_amounts_and_costs_are_in_what_a_regressor_predicts():
    log = log_of().with_columns(
        reward=pl.col("click") * pl.when(resource="a").then(10.0).otherwise(1.0)
    )
    budgets = [{"resource": "a", "offer_cost": 2.0}, {"resource": "b", "offer_cost": 0.0}]
    report = evaluate(log, replay.Scores(Ridge()), budgets=budgets, history=0.2)
    # a adds 4 − 2 on the right, and b adds 0.4 on the left.
    assert report.policies[0].profit.value == pytest.approx(1.2 * 0.8 * ROWS, rel=0.15)


@pytest.mark.slow
def test_a_limit_goes_to_those_who_gain():
    budgets = budgets_of("impressions", a=1_000, b=0)
    report = evaluate(log_of(), replay.Rates(LogisticRegression()), budgets=budgets, history=0.2)
    assert report.policies[0].clicks.value == pytest.approx(400, rel=0.15)


@pytest.mark.slow
def test_a_linear_model_of_a_catalogue_learns_who_likes_which_kind():
    rng, rows = np.random.default_rng(0), 12_000
    item, x = rng.integers(120, size=rows), rng.normal(size=rows)
    log = pl.DataFrame({"x": x, "resource": np.char.add("i", item.astype(str))}).with_columns(
        click=rng.random(rows) < np.where(item % 2 == (x > 0), 0.4, 0.1), propensity=1 / 120
    )
    items = pl.DataFrame({"resource": [f"i{k}" for k in range(120)], "kind": ["even", "odd"] * 60})
    fitted = evaluate(log, replay.Rates(LogisticRegression()), items=items).policies[0].fitted
    pairs = pl.DataFrame({"x": [1.0, 1.0, -1.0], "kind": ["odd", "even", "even"], "resource": "i0"})
    liked, disliked, liked_too = fitted.source(pairs)
    assert min(liked, liked_too) > 0.3 > 0.2 > disliked


@pytest.mark.slow
def test_the_last_fit_can_be_pickled_and_served():
    log, policy = log_of(), replay.Rates(LogisticRegression())
    result, theta = evaluate(log, {"mine": policy})["mine"], replay.fit_theta(log)
    for served in (result, pickle.loads(pickle.dumps(result.fitted))):
        server = replay.Server(served, theta, horizon=10, explore=0)
        customers = {"x": 1.0, "side": "right"}, {"x": -1.0, "side": "left"}
        assert [server.choose(each).resource for each in customers] == ["a", "b"]
    server = lambda: replay.Server(policy, theta, horizon=10)  # noqa: E731
    assert "is not fitted" in refusal(server)


class Wrapper(BaseEstimator):
    def __init__(self, inner=None):
        self.inner = inner

    def fit(self, x, y):
        self.model = Ridge().fit(x, y)
        return self

    def predict(self, x):
        return self.model.predict(x)


def test_a_fit_is_never_thrown_away_whatever_it_is_called():
    x, y = np.eye(2), np.arange(2)
    assert is_unfitted(Wrapper())
    assert not any(
        map(is_unfitted, [Wrapper().fit(x, y), Wrapper(Ridge().fit(x, y)), Ridge().fit(x, y)])
    )


@pytest.mark.parametrize(
    ("policy", "message"),
    [
        (LinearSVC(), "CalibratedClassifierCV"),
        ({"a": Ridge()}, "an estimator for each of 'a', 'b'"),
        (
            make_pipeline(make_column_transformer((StandardScaler(), ["age"])), Ridge()),
            "'side', 'x'",
        ),
    ],
)
def test_one_that_cannot_be_fitted_is_refused(policy, message):
    assert message in refusal(evaluate, log_of(500), replay.Rates(policy))

"""The per-row outcome model: what it picks, and learners against their live runs."""

from types import SimpleNamespace

import numpy as np
import polars as pl
import pytest
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import replay
from tests.support import evaluate, refusal, warnings_of
from ulwe import Arrival, Problem
from ulwe.policies import LinUCB

ROWS = 6_000
X = np.random.default_rng(0).uniform(size=(ROWS, 4))
RATES = {
    "linear": 0.05 + 0.5 * X,
    "trees": 0.05 + 0.5 * ((X > 0.5) == (np.roll(X, 1, axis=1) > 0.5)),
    "types": np.full(X.shape, 0.3),
}


def log_of(rates, seed=0):
    rng = np.random.default_rng(seed)
    shown = rng.integers(4, size=ROWS)
    click = rng.random(ROWS) < rates[np.arange(ROWS), shown]
    return pl.DataFrame(X).with_columns(resource=shown, click=click, propensity=0.25)


def auto(log, policies, **options):
    return evaluate(log, policies, **{"outcome_model": "auto"} | options)


def live(rewards, runs=2):
    """LinUCB on the same customers, in a plain loop."""
    vectors, total = (X - X.mean(axis=0)) / (2 * X.std(axis=0)), 0.0
    problem = Problem(tuple("0123"), 1.0, np.inf, ROWS, [ROWS], vector_size=4)
    for rng in np.random.default_rng(1).spawn(runs):
        policy = LinUCB()
        policy.start(problem, rng)
        for step, vector in enumerate(vectors):
            arrival = Arrival(step, 0, {}, problem.capacity, np.ones(4, bool), vector=vector)
            resource = policy.choose(arrival).argmax()
            policy.learn(arrival, resource, rng.random() < rewards[step, resource])
            total += rewards[step, resource] / runs
    return total


@pytest.mark.slow
@pytest.mark.parametrize("kind", RATES)
def test_auto_picks_the_model_that_fits_and_finds_what_features_are_worth(kind):
    """A needless model costs little, so chance is allowed to pick one now and then."""
    reports = [auto(log_of(RATES[kind], seed), "uniform") for seed in range(3)]
    right = [each for each in reports if each.to_dict()["outcome_model"] == kind]
    assert len(right) >= (2 if kind == "types" else 3)
    report = right[0]
    best = RATES[kind].max(axis=1).sum()
    assert report.feature_benchmark.value == pytest.approx(best, rel=0.08)
    assert report.benchmark.value == pytest.approx(best, rel=0.08)
    assert report.benchmark_kind == "features"


@pytest.mark.slow
def test_a_learner_earns_what_it_does_live_and_the_table_understates_it():
    truth, log = live(RATES["linear"]), log_of(RATES["linear"])
    by_row, by_type = (
        auto(log, "linucb", outcome_model=m, replicates=30) for m in ("auto", "types")
    )
    assert by_row.policies[0].profit.low < truth < by_row.policies[0].profit.high
    assert by_row.policies[0].profit.value == pytest.approx(truth, rel=0.07)
    assert not by_row.warnings
    assert by_type.policies[0].profit.value < 0.85 * truth
    assert "may understate 'linucb'" in str(by_type.notes)


@pytest.mark.slow
def test_it_steadies_dr_on_amounts_and_teaches_them():
    log = log_of(RATES["types"])
    rating = (
        1 + 4 * X[np.arange(ROWS), log["resource"]] + np.random.default_rng(2).normal(0, 0.3, ROWS)
    )
    log, policies = log.drop("click").with_columns(reward=rating), ["fixed:resource=0", "linucb"]
    by_row, by_type = (
        auto(log, policies, outcome_model=m, replicates=30) for m in ("auto", "types")
    )
    widths = [r.policies[0].profit.high - r.policies[0].profit.low for r in (by_row, by_type)]
    assert widths[0] < 0.4 * widths[1]
    assert by_row.policies[1].profit.value == pytest.approx((1 + 4 * X.max(axis=1)).sum(), rel=0.02)


@pytest.mark.slow
def test_it_works_with_weights_eligibility_drift_and_limits():
    early = np.arange(ROWS) < ROWS / 2
    rates, barred = RATES["linear"] * np.where(early, 1.4, 0.6)[:, None], np.arange(ROWS) % 3 == 0
    log = (
        log_of(rates)
        .with_columns(barred=barred)
        .filter(~pl.col("barred") | (pl.col("resource") > 0))
    )
    log = log.select(
        pl.exclude("barred", "propensity"),
        eligible=pl.when("barred").then(pl.lit("1|2|3")).otherwise(pl.lit("*")),
        sample_weight=pl.when("barred").then(4 / 3).otherwise(1),
    )
    budgets = [{"resource": "1", "capacity": 600, "unit": "impressions"}]
    report = auto(log, "linucb", propensity="uniform", budgets=budgets, replicates=10)
    gains = rates[:, 1] - np.max([rates[:, 0] * ~barred, rates[:, 2], rates[:, 3]], axis=0)
    best = (rates[:, 1] - gains).sum() + np.sort(gains)[-600:].sum()
    assert report.outcome_model == "linear"
    assert "drifting_rates" in warnings_of(report)
    assert report.feature_benchmark.value == pytest.approx(best, rel=0.08)
    assert 0.75 * best < report.policies[0].profit.low < best


def test_a_model_that_remembers_its_rows_is_not_trusted():
    """Nothing can be learnt here, and each row is its own nearest neighbour."""
    log = log_of(RATES["types"])
    report = auto(log, "uniform", outcome_model=KNeighborsRegressor(1), replicates=20)
    assert report.feature_benchmark.low < 0.3 * ROWS < report.feature_benchmark.high
    assert report.outcome_model == "KNeighborsRegressor"


def test_a_supplied_model_must_predict():
    log = log_of(RATES["linear"])
    assert "no fit or predict" in refusal(auto, log, "uniform", outcome_model=object())
    assert "failed" in refusal(auto, log, "uniform", outcome_model=LogisticRegression(max_iter=-1))


@pytest.mark.slow
def test_a_log_too_thin_for_its_features_gives_a_learner_no_verdict():
    rng = np.random.default_rng(0)
    log = pl.DataFrame(rng.normal(size=(2_000, 60))).with_columns(
        resource=rng.integers(4, size=2_000), propensity=0.25
    )
    log = log.with_columns(click=rng.random(2_000) < 0.02 + 0.3 * (log["resource"].to_numpy() == 0))
    report = auto(log, ["linucb", "fixed:resource=1", "fixed:resource=0"], replicates=20)
    assert "'linucb'" in warnings_of(report)["uncertain_learning"]
    assert [pair.verdict for pair in report.comparisons] == ["undecided", "undecided", "b"]


@pytest.mark.slow
def test_a_long_window_says_that_the_models_error_is_not_measured(monkeypatch):
    log, note = log_of(RATES["linear"]), "too long to measure"
    assert note not in str(auto(log, "linucb").notes)
    monkeypatch.setattr("replay.estimate.outcomes.row_model._BRACKET_CELLS", 4 * ROWS - 1)
    assert note in str(auto(log, "linucb").notes)
    assert note not in str(auto(log, "uniform").notes)


@pytest.mark.slow
def test_many_features_lower_the_degree(tmp_path):
    rng = np.random.default_rng(0)
    log = pl.DataFrame(rng.integers(6, size=(500, 50))).with_columns(
        resource=rng.integers(2, size=500), click=rng.random(500) < 0.2, propensity=0.5
    )
    assert "model has degree 1" in str(replay.evaluate(log, "greedy", replicates=2).notes)
    assert "lower --degree" in refusal(replay.evaluate, log, "greedy", degree=3)


@pytest.mark.slow
def test_chunks_and_jobs_change_nothing(monkeypatch):
    log, options = log_of(RATES["linear"]).head(2_000), {"update_every": 500}
    whole = auto(log, "linucb", **options)
    assert whole.outcome_model == "linear"
    monkeypatch.setattr("replay.engine.tape.CHUNK_STEPS", 97)
    monkeypatch.setattr("replay.execution.execute._THREADS_FROM", 0)
    assert auto(log, "linucb", jobs=2, **options).to_dict() == whole.to_dict()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "weighted"), [("linear", False), ("linear", True), ("types", False)]
)
def test_a_matched_row_teaches_its_own_outcome_beside_a_model_of_each_row(
    model, weighted, tmp_path
):
    log = log_of(RATES["linear"]).with_columns(n=1.0 + np.arange(ROWS) % 2 * weighted)
    options = {"weight": "n"} if weighted else {}
    auto(log, "uniform", outcome_model=model, trace=tmp_path / "trace.parquet", **options)
    matched = pl.read_parquet(tmp_path / "trace.parquet").filter(resource=pl.col("logged_resource"))
    same = (matched["taught_click"] == matched["logged_click"]).mean()
    assert same == 1 if model == "linear" and not weighted else same < 0.7


@pytest.mark.slow
def test_features_that_would_fill_the_disk_are_refused(monkeypatch):
    monkeypatch.setattr("shutil.disk_usage", lambda folder: SimpleNamespace(free=1_000))
    assert "GB of disk" in refusal(auto, log_of(RATES["linear"]), "linucb")


def test_a_pipeline_with_a_random_step_gives_one_report_for_one_seed():
    model = make_pipeline(StandardScaler(), RandomForestClassifier(3, max_depth=3))
    first, second = (auto(log_of(RATES["linear"]), "uniform", outcome_model=model) for _ in "12")
    assert first.to_dict() == second.to_dict()

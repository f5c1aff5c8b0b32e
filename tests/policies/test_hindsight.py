"""A model that was fitted on the log is caught, and an honest one is not."""

import pytest
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.linear_model import LogisticRegression

import replay
from benchmarks.own_models import FITTED, NAMES, accusations, as_rates, drawn, predictions
from tests.support import evaluate, warnings_of


@pytest.mark.slow
@pytest.mark.parametrize("effect", [0.0, 0.4])
def test_trees_that_saw_the_log_are_caught_and_no_honest_model_is(effect):
    results = accusations(1, 4, effect)
    for name in set(FITTED) - {"logistic"}:
        inflation, accused = results[name]
        assert inflation > 1.2
        assert accused
    assert not any(accused for name, (_, accused) in results.items() if name.startswith("honest"))


@pytest.mark.slow
def test_the_verdict_is_withheld_and_the_advice_gives_the_truth():
    log = drawn(2, 0, 4, 0.0).log
    model = HistGradientBoostingClassifier(max_iter=10, early_stopping=False)
    fitted = {}
    for name in NAMES:
        own = log.filter(action=name)
        fitted[name] = type(model)(**model.get_params()).fit(own[:, :4], own["click"])
    report = evaluate(log, {"mine": replay.Rates(fitted), "logged": "logged"})
    assert report.comparisons[0].withheld_by == "model_saw_log"
    assert "%" not in report.answer
    assert report.best.name == "logged"
    assert report.benchmark.value < report["mine"].profit.low
    assert "replay.Rates(sklearn.base.clone(model))" in warnings_of(report)["model_saw_log"]

    lift = evaluate(log, [replay.Rates(model), "logged"]).policies[0].over_baseline
    assert lift.value == pytest.approx(0, abs=0.15)  # four standard errors


def test_a_regression_on_many_features_is_caught_and_the_same_on_other_rows_is_not():
    own, other = (drawn(0, seed, 30, 0.0) for seed in range(2))
    tables = {"own": own, "other": other}
    policies = {k: as_rates(predictions(LogisticRegression, x, own.x)) for k, x in tables.items()}
    report = evaluate(own.log, policies)
    assert [report[name].withheld_by for name in tables] == ["model_saw_log", None]

"""Policies given as a table of choices or as a classifier."""

import numpy as np
import polars as pl
import pytest
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder
from sklearn.tree import DecisionTreeClassifier

from tests.support import evaluate, make_log, refusal

# In reverse time order, so a table that is lined up by the sorted rows gives another answer.
LOG = make_log().with_columns(time=pl.int_range(pl.len(), 0, -1))
CHOICES = pl.Series("choice", np.where(LOG["side"] == "left", "a", "c"))
CHANCES = pl.DataFrame({"c": 0.9 * (CHOICES == "c"), "a": 0.9 * (CHOICES == "a")})
REPLAYED = LOG.with_columns(CHOICES).head(2_400)
IPS = REPLAYED.filter(resource=pl.col("choice")).select(pl.col("click") / pl.col("propensity"))


def clicks(policy):
    report = evaluate(LOG, {"mine": policy}, estimator="ips", history=0.2)
    return report.policies[0].clicks.value / IPS.sum().item()


@pytest.mark.quick_cases(2)
@pytest.mark.parametrize(
    "table", [CHOICES, CHOICES.to_frame(), CHOICES.to_list(), CHOICES.to_frame().to_pandas()]
)
def test_choices_line_up_with_the_logs_own_rows(table):
    assert clicks(table) == pytest.approx(1)


def test_probabilities_by_name_or_in_order():
    assert clicks(CHANCES) == pytest.approx(0.9)
    assert clicks(CHANCES.select("a", pl.lit(0.0), "c").to_numpy()) == pytest.approx(0.9)


def test_tables_from_files(tmp_path):
    CHOICES.to_frame().write_parquet(tmp_path / "choices.parquet")
    CHANCES.write_csv(tmp_path / "chances.csv", separator=";", decimal_comma=True)
    assert clicks(f"table:file={tmp_path / 'choices.parquet'}") == pytest.approx(1)
    assert clicks(f"table:file={tmp_path / 'chances.csv'}") == pytest.approx(0.9)


def test_a_fitted_classifier():
    classifier = make_pipeline(OneHotEncoder(), DecisionTreeClassifier())
    classifier.fit(LOG.select("side").to_pandas(), CHOICES.to_numpy())
    assert clicks(classifier) == pytest.approx(1)
    narrow = DecisionTreeClassifier().fit(np.eye(7), list("abcabca"))
    assert "mine" in refusal(clicks, narrow)


@pytest.mark.quick_cases(3)
@pytest.mark.parametrize(
    ("table", "words"),
    [
        (CHOICES.head(10), "has 10 rows, and the log has 3,000"),
        (CHOICES.clone().scatter(1_203, "z"), "row 1,204: 'z' is not a resource"),
        (CHANCES.with_columns(b=0.5), "row 1: the probabilities are"),
        (CHANCES.with_columns(z=0.0), "'z', which are not resources"),
        (CHANCES.to_numpy(), "a column for each resource"),
        (np.zeros((3_000, 3, 1, 1)), "has shape (3000, 3, 1, 1)"),
        (np.zeros((1_500, 2)), "has shape (1500, 2)"),
        (np.zeros((3_000, 3, 2)), "several positions"),
        ([[1, 0, 0], [1, 0]], "different lengths"),
    ],
)
def test_a_bad_table_names_its_fault(table, words):
    assert words in refusal(clicks, table)


def test_a_dash_offers_nothing():
    assert clicks(CHOICES.replace("c", "-")) == clicks(CHOICES.replace("c", None)) < 0.9


@pytest.mark.slow
def test_a_classifier_never_gets_other_inputs_than_it_was_fitted_on(tmp_path):
    log = LOG.with_columns(side_id=(pl.col("side") == "left").cast(int), age=pl.col("time") % 7)
    log, labels = log.drop("side"), CHOICES.to_numpy()

    def value(classifier, **options):
        report = evaluate(log, {"mine": classifier}, estimator="ips", history=0.2, **options)
        return report.policies[0].clicks.value / IPS.sum().item()

    unnamed = DecisionTreeClassifier().fit(log.select("side_id", "age").to_numpy(), labels)
    assert "features=[...]" in refusal(value, unnamed)
    assert value(unnamed, features=["side_id", "age"]) == pytest.approx(1)
    strict, lenient = (
        make_pipeline(OneHotEncoder(handle_unknown=how), DecisionTreeClassifier()).fit(
            log.select("side_id").to_pandas(), labels
        )
        for how in ("error", "ignore")
    )
    assert value(strict) == pytest.approx(1)
    assert value(lenient) == pytest.approx(1)
    log.write_csv(path := tmp_path / "log.csv")
    from_file = evaluate(path, {"mine": lenient}, estimator="ips", history=0.2)
    assert from_file.policies[0].clicks.value == pytest.approx(IPS.sum().item())


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["str", "category"])
def test_a_classifier_gets_digits_as_the_frame_had_them(kind, tmp_path):
    log = LOG.with_columns(pl.col("side").replace({"left": "1", "right": "2"})).to_pandas()
    log = log.astype({"side": kind})
    classifier = make_pipeline(OneHotEncoder(), DecisionTreeClassifier())
    classifier.fit(log[["side"]], CHOICES.to_numpy())
    log.to_csv(tmp_path / "log.csv", index=False)
    for source in (log, tmp_path / "log.csv"):
        report = evaluate(source, {"mine": classifier}, estimator="ips", history=0.2)
        assert report.policies[0].clicks.value == pytest.approx(IPS.sum().item())


def test_a_classifier_must_name_one_resource_a_row():
    twice = np.column_stack([CHOICES, CHOICES])
    classifier = make_pipeline(OneHotEncoder(), DecisionTreeClassifier())
    classifier.fit(LOG.select("side").to_pandas(), twice)
    assert "predicted shape (2400, 2)" in refusal(clicks, classifier)


def test_unnamed_probabilities_are_refused_where_scikit_learn_orders_them_otherwise():
    names = {"a": "control", "b": "Email", "c": "SMS"}
    log = LOG.with_columns(pl.col("resource").replace(names))
    side = (log.select("side") == "left").to_numpy()
    classifier = DecisionTreeClassifier().fit(side, log["resource"].to_numpy())
    probabilities = classifier.predict_proba(side)
    assert "order is in doubt" in refusal(evaluate, log, {"mine": probabilities})
    named = pl.DataFrame(probabilities, schema=list(classifier.classes_))
    share = [named[index, name] for index, name in enumerate(log["resource"])]
    (result,) = evaluate(log, {"mine": named}, estimator="ips").policies
    assert result.clicks.value == pytest.approx((log["click"] / log["propensity"]).dot(share))


def test_a_pandas_index_in_another_order_is_not_taken_by_place():
    shuffled = CHOICES.to_pandas().sample(frac=1, random_state=0)
    assert "another order" in refusal(clicks, shuffled)
    assert clicks(shuffled.sort_index()) == pytest.approx(1)


@pytest.mark.parametrize("positions", [1, 2])
def test_obps_arrays(positions):
    step = np.arange(600)
    action, position = step % 3, step // 3 % positions
    feedback = {"n_rounds": 600, "n_actions": 3, "action": action, "pscore": np.full(600, 1 / 3)}
    feedback |= {"reward": (action == 1 + position) * 1, "context": np.zeros((600, 1))}
    feedback["position"] = position if positions > 1 else None
    action_dist = np.zeros((600, 3, positions))
    for place in range(positions):
        action_dist[:, 1 + place, place] = 1
    (result,) = evaluate(feedback, {"mine": action_dist}, estimator="ips").policies
    assert result.clicks.value == pytest.approx(600)


def test_a_failure_inside_a_library_points_at_the_users_own_line():
    message = refusal(evaluate, make_log(), lambda rows: rows.get_column("absent"))
    assert f"({__file__} line " in message

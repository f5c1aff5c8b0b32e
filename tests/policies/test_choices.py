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
    assert "failed to predict" in refusal(clicks, DecisionTreeClassifier())


@pytest.mark.parametrize(
    ("table", "words"),
    [
        (CHOICES.head(10), "has 10 rows, and the log has 3,000"),
        (CHOICES.clone().scatter(1_203, "z"), "row 1,204: 'z' is not a resource"),
        (CHANCES.with_columns(b=0.5), "row 1: the probabilities are"),
        (CHANCES.with_columns(z=0.0), "'z', which are not resources"),
        (CHANCES.to_numpy(), "a column for each resource"),
    ],
)
def test_a_bad_table_names_its_fault(table, words):
    assert words in refusal(clicks, table)


def test_a_dash_offers_nothing():
    assert clicks(CHOICES.replace("c", "-")) == clicks(CHOICES.replace("c", None)) < 0.9


def test_a_classifier_never_gets_other_inputs_than_it_was_fitted_on():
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
    assert "Pass its predictions" in refusal(value, lenient)

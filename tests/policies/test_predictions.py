"""Tables of predictions as libraries give them, and resources that are numbers."""

import shlex

import numpy as np
import polars as pl
import pyarrow as pa
import pytest

import replay
from tests.support import evaluate, make_log, refusal

LOG = make_log(600)
RATES = pl.DataFrame({"a": np.where(LOG["side"] == "left", 0.3, 0.05), "b": 0.1, "c": 0.2})
EXTRAS = {"best": pl.lit("a"), "max_delta": pl.col("a") - 0.1}


def test_extra_columns_are_left_out_with_a_note_from_a_frame_a_file_and_a_stream(tmp_path):
    whole = RATES.with_columns(**EXTRAS)
    whole.write_csv(tmp_path / "rates.csv")
    arrow = whole.to_arrow()
    stream = pa.RecordBatchReader.from_batches(arrow.schema, arrow.to_batches(100))
    forms = {"plain": RATES, "frame": whole, "file": tmp_path / "rates.csv", "stream": stream}
    report = evaluate(LOG, {name: replay.Rates(each) for name, each in forms.items()})
    assert len({each.profit.value for each in report.policies}) == 1
    assert sum("left out 'best'" in note for note in report.notes) == 3


@pytest.mark.parametrize(("renamed", "default"), [({"b": "bee"}, "none"), ({"c": "control"}, "c")])
def test_a_column_that_may_be_a_resources_own_is_not_left_out(renamed, default):
    scores = replay.Scores(RATES.rename(renamed))
    options = {} if default == "none" else {"default": default}
    assert "are not resources" in refusal(evaluate, LOG, scores, **options)


def test_a_resource_that_is_a_number_matches_however_it_is_spelt(tmp_path):
    doses = pl.col("resource").replace({"a": "15.0", "b": "2.50", "c": "0"})
    log = LOG.with_columns(doses, eligible=pl.lit("15|2.5|0.0"))
    log.write_csv(tmp_path / "log.csv")
    policies = {
        "fixed": "fixed:resource=15",
        "rule": "sql:15",
        "text": "sql:'1.5e1'",
        "rates": replay.Rates(pl.DataFrame({"15": np.ones(600), "2.5": 0.0, "0.0": 0.0})),
    }
    report = evaluate(tmp_path / "log.csv", policies)
    right = evaluate(LOG, "fixed:resource=a").policies[0].profit.value
    assert [each.profit.value for each in report.policies] == pytest.approx([right] * 4)


@pytest.mark.slow
@pytest.mark.parametrize("saved", [False, True])
def test_a_continuous_dose_gets_a_query_that_gives_the_right_number(saved, tmp_path):
    rng, rows = np.random.default_rng(0), 20_000
    keen = rng.random(rows) < 0.5
    # The keen get doses with the density dose / 200, and the others even ones.
    dose = 20 * np.where(keen, np.sqrt(rng.random(rows)), rng.random(rows))
    density = np.where(keen, dose / 200, 1 / 20)
    click = rng.random(rows) < 0.1 + 0.02 * dose + 0.2 * keen
    log = pl.DataFrame({"keen": keen, "action": dose, "click": click, "propensity": density})
    if saved:
        log.write_csv(tmp_path / "log.csv", separator=";", decimal_comma=True)
        log = tmp_path / "log.csv"
    message = refusal(evaluate, log, "sql:15")
    flag, query = shlex.split(message.partition(" Pass ")[2])
    assert flag == "--query"
    profit = evaluate(log, "sql:15", query=query, replicates=10).policies[0].profit
    assert profit.value == pytest.approx(rows * (0.1 + 0.02 * 15 + 0.1), rel=0.06)

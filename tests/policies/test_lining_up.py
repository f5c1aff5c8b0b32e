"""Tables of predictions are joined on the ids that they share with the log."""

import numpy as np
import polars as pl
import pytest

import replay
from tests.support import RATES, evaluate, make_log, refusal

LOG = make_log(600).with_columns(impression_id=pl.int_range(600) * 7)
TABLE = pl.DataFrame(RATES[(LOG["side"] == "right").cast(int)], ["a", "b", "c"], orient="row")
WITH_IDS = TABLE.with_columns(LOG["impression_id"]).sample(fraction=1, shuffle=True, seed=0)


def profit(policy, log=LOG, **options):
    return evaluate(log, {"mine": policy}, **options)["mine"].profit


@pytest.fixture(scope="module")
def in_order():
    return profit(replay.Rates(TABLE))


@pytest.mark.parametrize(
    "table",
    [
        WITH_IDS,
        WITH_IDS.to_pandas().sample(frac=1, random_state=0),
        WITH_IDS.to_pandas().set_index("impression_id"),
        WITH_IDS.cast({"impression_id": float}).rename({"impression_id": "Impression ID"}),
        pl.concat(
            [WITH_IDS, WITH_IDS.head(9), WITH_IDS.with_columns(-pl.col("impression_id") - 1)]
        ),
    ],
    ids=["polars", "pandas", "as the index", "spelt otherwise", "with more rows"],
)
@pytest.mark.quick_cases(1)
def test_a_shuffled_table_gives_the_same_figures(table, in_order):
    assert profit(replay.Rates(table)) == in_order


@pytest.mark.slow
def test_so_do_a_file_and_a_table_of_choices(tmp_path, in_order):
    WITH_IDS.cast({"impression_id": float}).to_pandas().to_csv(path := tmp_path / "rates.csv")
    assert profit(f"rates:file={path}") == in_order
    choices = WITH_IDS.select(
        "impression_id", offer=pl.when(pl.col("a") > 0.2).then(pl.lit("a")).otherwise(pl.lit("c"))
    )
    assert profit(choices).value == pytest.approx(in_order.value)


@pytest.mark.slow
def test_a_table_with_a_row_for_each_user():
    log = LOG.with_columns(user_id=pl.col("side") + (pl.int_range(600) % 40).cast(str))
    by_user = TABLE.with_columns(log["user_id"]).unique()
    assert profit(replay.Rates(by_user), log) == profit(replay.Rates(TABLE), log)


@pytest.mark.slow
def test_a_table_by_candidate_goes_by_request_and_item():
    log = LOG.rename({"resource": "chosen", "impression_id": "request_id"}).join(
        pl.DataFrame({"item": ["a", "b", "c"]}), how="cross", maintain_order="left_right"
    )
    log = log.with_columns(shown=pl.col("item") == pl.col("chosen")).drop("chosen")
    table = log.select("request_id", "item", score=np.ravel(TABLE.to_numpy()))
    shuffled = table.sample(fraction=1, shuffle=True, seed=0)
    assert profit(replay.Scores(shuffled), log) == profit(replay.Scores(table["score"]), log)


@pytest.mark.slow
def test_only_the_history_may_be_left_out():
    later = WITH_IDS.filter(pl.col("impression_id") >= 7 * 120)
    assert profit(replay.Rates(later), history=0.2) == profit(replay.Rates(TABLE), history=0.2)
    message = refusal(profit, replay.Rates(later))
    assert "120 replayed rows, such as row 1 of the log" in message


def test_an_id_with_two_answers_is_refused():
    table = pl.concat([WITH_IDS, WITH_IDS.head(1).with_columns(a=0.9)])
    assert "row 601 has the 'impression_id' of an earlier row" in refusal(
        profit, replay.Rates(table)
    )


def test_a_files_column_of_text_is_passed_over_and_a_bad_row_is_the_logs(tmp_path, in_order):
    table = WITH_IDS.with_columns(model=pl.lit("v2 (May)"))
    table.write_csv(path := tmp_path / "rates.csv")
    assert profit(f"rates:file={path}") == in_order
    table.with_columns(a=pl.when(pl.col("impression_id") != 70).then("a")).write_csv(path)
    assert "for the log's row 11: there is no rate" in refusal(profit, f"rates:file={path}")


@pytest.mark.parametrize("customer", [pl.format("C-{}", "impression_id"), pl.col("impression_id")])
def test_an_id_is_known_by_its_values_whatever_it_is_called(customer, in_order):
    log, table = (x.with_columns(**{"Customer No": customer}) for x in (LOG, WITH_IDS))
    rates = replay.Rates(table.drop("impression_id"))
    assert profit(rates, log.drop("impression_id")) == in_order


def test_rows_that_go_by_position_must_agree_in_a_shared_feature(in_order):
    table = TABLE.with_columns(LOG["side"])
    assert profit(replay.Rates(table)) == in_order
    shuffled = table.sample(fraction=1, shuffle=True, seed=0)
    assert "has another 'side' than that row of the log" in refusal(profit, replay.Rates(shuffled))

"""Tables of items, and logs with a row for each candidate."""

import json

import numpy as np
import polars as pl
import pytest

import replay
from tests.catalogues.shop import ITEMS, best_of, candidates, inverse_propensity, with_lists
from tests.logs.support import load, real_log, refusal, write

LOG, LISTS = candidates(requests=400), with_lists(requests=400)


def offered(loaded):
    lists = loaded.log.lists.take(loaded.batch.pattern)
    names = [loaded.log.resources[index] for index in lists.resource]
    return [set(names[a:b]) for a, b in zip(lists.first, lists.first[1:], strict=False)]


def attribute(loaded, name):
    return dict(zip(loaded.log.resources, loaded.log.catalogue.column(name), strict=True))


def test_both_forms_give_the_same_arrivals_candidates_and_attributes():
    for loaded in (load(LOG), load(LISTS, items=ITEMS)):
        assert loaded.shown == LISTS["resource"].to_list()
        assert loaded.batch.click.tolist() == LISTS["click"].to_list()
        assert offered(loaded) == [set(each.split("|")) for each in LISTS["eligible"]]
        assert list(loaded.log.features) == ["side"]
        assert attribute(loaded, "topic").items() <= dict(ITEMS["resource", "topic"].rows()).items()
        assert not loaded.warnings


def test_a_column_that_changes_for_one_item_describes_the_pair():
    catalogue = load(LOG).log.catalogue
    assert (list(catalogue.attributes), list(catalogue.pairs)) == (
        ["advertiser", "topic"],
        ["near"],
    )


def test_a_requests_rows_may_be_apart_and_its_columns_have_other_names(tmp_path):
    log = LOG.sort(pl.int_range(pl.len()).over("request_id"), maintain_order=True)
    log.rename({"request_id": "auction", "shown": "won"}).write_csv(path := tmp_path / "log.csv")
    loaded = load(path, request="auction", shown="won")
    assert sorted(zip(loaded.shown, map(sorted, offered(loaded)), strict=True)) == sorted(
        (name, sorted(each.split("|"))) for name, each in LISTS["resource", "eligible"].rows()
    )


def test_a_column_that_gives_the_choice_away_is_left_out():
    loaded = load(LOG.with_columns(slot_filled=pl.col("shown") * 3.5))
    assert list(loaded.log.catalogue.pairs) == ["near"]


_SEVENTH = pl.col("request_id") == 7
_CROWD = pl.DataFrame(
    {"resource": [f"x{k}" for k in range(1_000)], "request_id": 7, "shown": False}
)


@pytest.mark.parametrize(
    ("log", "said"),
    [
        (LOG.filter(~(_SEVENTH & pl.col("shown"))), "request '7' has no shown row"),
        (pl.concat([LOG, LOG.filter(_SEVENTH & ~pl.col("shown")).head(1)]), "request '7' lists"),
        (pl.concat([LOG, _CROWD], how="diagonal_relaxed"), "'7' has more than 1,000 candidates"),
    ],
)
def test_a_faulty_request_is_named(log, said):
    assert said in refusal(log)


def test_an_item_may_be_repeated_but_not_changed():
    assert load(LISTS, items=pl.concat([ITEMS, ITEMS[5]])).log.catalogue.attributes
    changed = pl.concat([ITEMS, ITEMS[5].with_columns(topic=pl.lit("golf"))])
    assert "'ad-5' has an earlier row with other values" in refusal(LISTS, items=changed)


def test_too_many_items_are_refused():
    assert "at most 1,000,000" in refusal(LISTS, items=pl.DataFrame({"resource": range(1_000_001)}))


def test_items_that_the_table_lacks_are_counted_and_have_no_attributes():
    loaded = load(LISTS, items=ITEMS.filter(~pl.col("resource").is_in(["ad-100", "ad-101"])))
    assert attribute(loaded, "topic")["ad-100"] is None
    assert "lacks 2 items" in loaded.notes + " ".join(loaded.warnings.values())


def test_a_tally_of_this_logs_clicks_is_no_attribute_and_an_earlier_one_is():
    def tally(log, prefix):
        totals = log.group_by("resource").agg(rate=pl.mean("click"), clicks=pl.sum("click"))
        return totals.select("resource", pl.col("rate", "clicks").name.prefix(prefix))

    log = with_lists()
    items = ITEMS.join(tally(log, ""), "resource").join(
        tally(with_lists(seed=1), "old_"), "resource"
    )
    loaded = load(log, items=items)
    assert set(loaded.log.catalogue.attributes) == {"advertiser", "topic", "old_rate", "old_clicks"}
    assert "leaking_feature" in loaded.warnings


def test_a_table_of_items_is_not_taken_for_customers_features():
    assert "--items" in refusal(LISTS, features_from=ITEMS)


def test_a_workspace_keeps_the_catalogue(tmp_path):
    LOG.write_parquet(path := tmp_path / "log.parquet")
    options = {"workspace": tmp_path / "kept", "replicates": 2, "jobs": 1}
    first = replay.evaluate(path, "scores:column=near", **options)
    again = replay.evaluate(None, "scores:column=near", **options)
    assert again.policies[0].clicks == first.policies[0].clicks


def test_actions_without_ids_keep_their_features(tmp_path):
    lines, events = [], []
    log = LOG.with_columns(bid=np.random.default_rng(0).random(len(LOG)))
    for request in log.partition_by("request_id"):
        lines.append(f"shared |user side={request['side'][0]}")
        for row in request.iter_rows(named=True):
            label = f"0:{-row['click']}:{row['propensity']} " if row["shown"] else ""
            lines.append(f"{label}|ad topic={row['topic']} bid:{row['bid']}")
        lines.append("")
        place = request["shown"].arg_true()[0]
        actions = [{"ad": {"topic": x, "bid": y}} for x, y in request["topic", "bid"].rows()]
        events.append(
            {
                "_label_cost": -request["click"][place],
                "_label_probability": 1 / 6,
                "_label_Action": place + 1,
                "_labelIndex": place,
                "a": [place + 1, *(k + 1 for k in range(6) if k != place)],
                "c": {"user": {"side": request["side"][0]}, "_multi": actions},
                "p": [1 / 6] * 6,
            }
        )
    texts = {"log.vw": "\n".join(lines), "log.dsjson": "\n".join(map(json.dumps, events))}
    for name, text in texts.items():
        path = write(tmp_path / name, text)
        assert list(load(path).log.catalogue.pairs) == ["ad.bid", "ad.topic"]
        report = replay.evaluate(
            path, "scores:column=ad.bid", history=0, estimator="ips", replicates=2, jobs=1
        )
        assert report.policies[0].clicks.value == pytest.approx(
            inverse_propensity(best_of(log, "bid"))
        )


@pytest.mark.slow
def test_open_bandits_items_read_as_published():
    items = real_log("obd/items_men.csv")
    loaded = load(real_log("obd/random_men.csv"), items=items)
    published = dict(pl.read_csv(items)["item_id", "item_feature_1"].rows())
    assert attribute(loaded, "item_feature_1") == {str(k): x for k, x in published.items()}

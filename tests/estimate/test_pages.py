"""Pages: slots are filled in order, and each is credited by its own propensity."""

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linear_sum_assignment

import replay
from tests.support import Always, evaluate, findings_of, refusal, warnings_of

ITEMS = np.array(list("abcdef"))
RATES, SLOTS = np.array([0.3, 0.2, 0.15, 0.1, 0.05, 0.05]), np.array([1, 0.6, 0.4])
BEST_PAGE = "sql:['a', 'b', 'c'][position::INTEGER]"


def page_log(pages=2_000, seed=0):
    rng = np.random.default_rng(seed)
    shown = rng.random((pages, len(ITEMS))).argsort(axis=1)[:, :3].ravel()
    slot = np.tile([0, 1, 2], pages)
    return pl.DataFrame(
        {
            "page_id": np.arange(pages).repeat(3),
            "position": slot + 1,
            "resource": ITEMS[shown],
            "click": (rng.random(3 * pages) < RATES[shown] * SLOTS[slot]).astype(int),
            "propensity": 1 / len(ITEMS),
        }
    )


def test_a_fixed_page_gets_each_slots_inverse_propensity_estimate():
    log = page_log()
    matched = log.filter(log["resource"] == ITEMS[log["position"] - 1])
    report = evaluate(log, BEST_PAGE, page="page_id", estimator="ips")
    assert report.policies[0].clicks.value == pytest.approx(matched["click"].sum() * len(ITEMS))


@pytest.mark.slow
@settings(max_examples=12, deadline=None, derandomize=True)
@given(
    policy=st.sampled_from(["ulwe", "thompson", "pacing", "uniform", "epsilon-greedy", "tree"]),
    capacity=st.sampled_from([None, 5, 40]),
    seed=st.integers(0, 100),
)
def test_no_resource_is_offered_twice_on_a_page(policy, capacity, seed, tmp_path_factory):
    log, path = page_log(500, seed), tmp_path_factory.mktemp("trace") / "trace.parquet"
    log = log.sample(fraction=0.9, seed=seed).sort("page_id", "position")
    budgets = [{"resource": "each", "capacity": capacity}]
    evaluate(log, policy, page="page_id", history=0.3, budgets=budgets, replicates=2, trace=path)
    trace = pl.read_parquet(path)
    offers = trace.with_columns(page=log["page_id"].tail(len(trace))).drop_nulls("resource")
    assert len(offers) > 50
    assert not offers.select("page", "resource").is_duplicated().any()


class Favourite:
    """The first available resource, a batch at a time."""

    def start(self, problem, rng):
        pass

    def choose_many(self, arrivals):
        return np.eye(len(ITEMS))[arrivals.available.argmax(axis=1)]

    def learn_many(self, arrivals, resources, clicks, rewards):
        pass


@pytest.mark.slow
def test_a_policy_that_works_on_batches_sees_what_the_page_has():
    report = evaluate(page_log(300), [Favourite(), BEST_PAGE], page="page_id")
    assert report.policies[0].profit == report.policies[1].profit


@pytest.mark.slow
def test_the_benchmark_is_the_best_page():
    pages, values = 20_000, np.outer(SLOTS, RATES)
    best = 0.8 * pages * values[linear_sum_assignment(values, maximize=True)].sum()
    report = evaluate(page_log(pages), ["ulwe"], page="page_id", history=0.2, replicates=10)
    assert report.benchmark.value == pytest.approx(best, rel=0.04)
    assert report["ulwe"].profit.low < best < 1.06 * report["ulwe"].profit.value
    assert max(each.offers for each in report["ulwe"].resources) <= 0.8 * pages * 1.001


def test_probabilities_are_spread_over_what_the_page_lacks():
    log = page_log(300)
    table = pl.DataFrame({name: np.full(len(log), 1 / 6) for name in ITEMS})
    report = evaluate(log, {"table": table, "even": "uniform"}, page="page_id")
    assert report["table"].unserved == 0
    assert report["table"].profit.value == pytest.approx(report["even"].profit.value)


def test_the_default_may_fill_several_slots():
    report = evaluate(page_log(300), Always(np.eye(6)[0]), page="page_id", default="f")
    assert [each.offers for each in report.policies[0].resources] == [300, 0, 0, 0, 0, 600]


def test_logged_pages_keep_their_own_outcomes_beside_a_default():
    log = page_log(300)
    report = evaluate(log, "logged", page="page_id", default="f")
    assert report["logged"].clicks.value == pytest.approx(log["click"].sum())


@pytest.mark.slow
def test_a_pages_rows_may_lie_anywhere_in_the_file():
    log = page_log(400).with_columns(time=pl.col("page_id") * 10 + pl.col("position"))
    mixed = log.sample(fraction=1, shuffle=True, seed=0)
    ours, theirs = (evaluate(x, ["ucb", BEST_PAGE], page="page_id") for x in (log, mixed))
    assert ours.policies == theirs.policies


@pytest.mark.slow
def test_a_pages_slots_are_resampled_together():
    log = page_log(3_000).with_columns(click=(pl.col("page_id").hash() % 5 == 0).cast(int))
    apart, together = (
        evaluate(log, "uniform", page=page, replicates=200).policies[0].profit
        for page in ("none", "page_id")
    )
    widths = (together.high - together.low) / (apart.high - apart.low)
    assert widths == pytest.approx(3**0.5, rel=0.2)


@pytest.mark.quick_cases(2)
@pytest.mark.parametrize(
    ("change", "advice"),
    [
        (lambda log: log, "page_id"),
        (lambda log: log.rename({"page_id": "timestamp"}), "timestamp"),
        (lambda log: log.drop("page_id"), "position"),
        (lambda log: log.rename({"page_id": "search_id", "position": "rank"}), "search_id"),
    ],
)
def test_following_the_warning_on_slates_keeps_the_rule(change, advice):
    log = change(page_log(300))
    question = refusal(evaluate, log, ["fixed:resource=a", "uniform"])
    assert f"pass --page {advice}." in question
    assert "may fill a page with one resource" in question
    report = evaluate(log, "fixed:resource=a", page=advice)
    assert report.policies[0].resources[0].offers == 300
    assert not {"slates", "odd_pages"} & set(warnings_of(report))


def test_repeated_page_ids_alone_raise_slates_and_a_part_of_the_site_does_not():
    log = page_log(300).drop("position")
    assert "slates" in findings_of(replay.check(log))
    assert "slates" not in findings_of(replay.check(log, page="none"))
    assert "slates" not in findings_of(replay.check(log.with_columns(pl.col("page_id") % 4)))


def test_sessions_are_no_pages_and_a_position_alone_keeps_the_verdict():
    log = page_log().sample(fraction=1, shuffle=True, seed=0).drop("page_id")
    sessions = log.drop("position").with_columns(session_id=pl.int_range(pl.len()) // 3)
    assert "slates" not in findings_of(replay.check(sessions))
    report = evaluate(log, ["fixed:resource=a", "fixed:resource=f"])
    assert "slates" in warnings_of(report)
    assert report.comparisons[0].verdict == "a"


def test_slots_that_compete_for_one_click_get_no_verdict():
    log, policies = page_log(), [BEST_PAGE, "uniform"]
    assert evaluate(log, policies, page="page_id").comparisons[0].verdict == "a"
    log = log.with_columns(pl.col("click") * (pl.col("click").cum_sum().over("page_id") == 1))
    assert evaluate(log, policies, page="page_id").comparisons[0].withheld_by == "carryover"


def test_an_id_that_is_used_again_withholds_the_verdict():
    log = page_log().with_columns(pl.col("page_id") % 1_000)
    report = evaluate(log, [BEST_PAGE, "uniform"], page="page_id")
    assert report.comparisons[0].withheld_by == "odd_pages"


def test_pages_that_were_sorted_by_item_are_not_taken_for_slots():
    log = page_log().drop("position").sort("page_id", "resource")
    assert "their slot" in warnings_of(replay.check(log, page="page_id"))["propensity_mismatch"]


def test_a_down_sampled_log_has_no_whole_pages():
    log = page_log(50).with_columns(sample_weight=2)
    assert "--page none" in refusal(evaluate, log, "uniform", page="page_id")


def test_obps_slate_feedback_gives_each_slots_propensity():
    log = page_log(100)
    feedback = {
        "n_unique_action": 6,
        "slate_id": log["page_id"],
        "position": log["position"] - 1,
        "action": ITEMS.searchsorted(log["resource"]),
        "reward": log["click"],
        "pscore": np.full(300, 1 / 120),
        "pscore_item_position": log["propensity"],
        "context": np.arange(100)[:, None] % 2,
    }
    checked = replay.check(feedback, page="slate_id")
    assert {each.min_propensity for each in checked.resources} == {1 / 6}
    assert checked.mapping["page"].startswith("slate_id (100 pages")


def test_ulwe_spends_a_shared_limit_although_a_page_takes_its_favourite_only_once():
    budgets = [{"resource": "*", "capacity": 3_200, "unit": "impressions"}]
    options = {"page": "page_id", "features": "none", "history": 0.2, "budgets": budgets}
    result = evaluate(page_log(), "ulwe", **options)["ulwe"]
    assert result.limits[0].used == pytest.approx(3_200, rel=0.02)
    assert result.switch_rate is None

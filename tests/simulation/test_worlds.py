"""Simulated logs have what their scenarios say, and live runs earn what the rates say."""

import numpy as np
import polars as pl
import pytest

import replay
from replay.evaluation.timing import Timing
from replay.simulation.scenario import bundled_scenarios, load_scenario
from replay.simulation.trials import SolvedStage
from replay.simulation.world import World
from tests.support import SAMPLE, SAMPLE_BUDGETS, evaluate, refusal

OWN = """
rows = 40000
history = 0.5
resources = ["tea", "cake"]
types = ["young", "old"]
rates = [[0.4, 0.1], [0.1, 0.2]]
revenue = [1, 3]
capacity = [2000, inf]
phases = [{ length = 1, mix = [1, 0] }, { length = 1, mix = [0, 1] }]
"""


@pytest.fixture
def log_of(tmp_path):
    def write(scenario, **options):
        replay.simulate(scenario, output=tmp_path / "logs.parquet", **options)
        return pl.read_parquet(tmp_path / "logs.parquet")

    return write


@pytest.fixture
def own(tmp_path):
    (tmp_path / "own.toml").write_text(OWN)
    return tmp_path / "own.toml"


def test_the_sample_comes_from_its_command(log_of, tmp_path):
    assert log_of("sample").equals(pl.read_parquet(SAMPLE))
    assert (tmp_path / "budgets.csv").read_text() == SAMPLE_BUDGETS.read_text()


def test_a_users_scenario_has_its_rates_and_phases(log_of, own):
    log = log_of(own)
    rates = log.group_by("segment", "resource").agg(pl.mean("click")).sort("segment", "resource")
    assert rates["click"].to_list() == pytest.approx([0.2, 0.1, 0.1, 0.4], abs=0.015)
    assert log["segment"][20_000:].to_list() == ["young"] * 10_000 + ["old"] * 10_000
    assert log["time"].is_sorted()


def test_live_runs_earn_what_a_hand_calculation_gives(own):
    report = replay.simulate(own, ["fixed:resource=tea", "fixed:resource=cake"], replicates=20)
    tea, cake = (policy.revenue for policy in report.policies)
    assert (report.estimator, report.rows, tea.value) == ("live", 20_000, 2_000)
    assert cake.value == pytest.approx(3 * (1_000 + 2_000), rel=0.012)
    # Tea for half of the young, and cake for everyone else.
    assert report.benchmark.value == pytest.approx(2_000 + 3 * (500 + 2_000))


@pytest.mark.slow
def test_redrawn_runs_do_not_share_the_luck_of_their_candidates():
    world, seed = World.of(load_scenario("paper-iid"), None), 2**32 - 1
    stages = [SolvedStage.draw(world, seed, n, Timing(), "replay", ()).stage for n in range(12)]
    candidates = np.array([stage.problem.candidates for stage in stages])
    strays = (candidates - candidates.mean(axis=-1, keepdims=True)).reshape(12, -1)
    assert abs(np.corrcoef(strays)[np.triu_indices(12, 1)].mean()) < 0.1


@pytest.mark.parametrize("logging", ["uniform", "skewed", "adaptive"])
def test_propensities_are_the_true_ones(log_of, logging):
    log = log_of(f"steady:logging={logging},resources=4,types=2,click_rate=0.005")
    reach = log.group_by("resource").agg(pl.col("propensity").pow(-1).sum())["propensity"]
    assert reach.to_list() == pytest.approx([len(log)] * 4, rel=0.06)
    assert (log["propensity"].n_unique() == 1) == (logging == "uniform")


def test_click_rates_cycles_and_drift(log_of):
    assert log_of("low-clicks")["click"].mean() == pytest.approx(0.005, rel=0.15)
    daily = log_of("daily").tail(80_000).group_by(pl.col("time").dt.hour())
    share = daily.agg((pl.col("segment") == "segment-1").mean())["segment"]
    assert share.max() > 5 * share.min()
    log = log_of("drift:resources=2,types=1,click_rate=0.2,drift=1")
    early, late = (
        part.group_by("resource").agg(pl.mean("click")).sort("resource")["click"].to_numpy()
        for part in (log.head(20_000), log.tail(20_000))
    )
    assert np.abs(np.log(late / early)).max() > 0.3


def test_products_have_no_linear_part(log_of):
    log = log_of("features:shape=products,resources=1,continuous=3,click_rate=0.2,world=1")
    x, click = log.select("x1", "x2", "x3").to_numpy(), log["click"].to_numpy()
    alone = [np.corrcoef(x[:, k], click)[0, 1] for k in range(3)]
    paired = [np.corrcoef(x[:, k] * x[:, k - 1], click)[0, 1] for k in range(3)]
    assert np.abs(alone).max() < 0.02
    assert np.abs(paired).max() > 0.1


def test_keenness_moves_all_resources_alike(log_of):
    log = log_of("keen:strength=0,continuous=1,keenness=1,click_rate=0.2,resources=2")
    clicked = log.filter(click=1).group_by("resource").agg(pl.mean("x1"))["x1"]
    # The mean of x on (-1, 1) under the weight exp(x).
    assert clicked.abs().to_list() == pytest.approx([1 / np.tanh(1) - 1] * 2, abs=0.03)
    assert clicked.product() > 0


def test_wide_categories_are_uneven_and_act_live_as_in_the_log(log_of):
    scenario = "wide:categories=2,resources=2,history=0,click_rate=0.1,keenness=2,world=3"
    log = log_of(scenario)
    counts = log["c1"].value_counts(sort=True)["count"]
    assert (len(counts), log["c2"].n_unique()) == (300, 4)
    assert counts[0] / counts[1] == pytest.approx(2, rel=0.1)
    live = replay.simulate(scenario, "uniform", replicates=4, jobs=1).policies[0].clicks.value
    assert live == pytest.approx(log["click"].sum(), rel=0.03)
    assert live != pytest.approx(0.1 * len(log), rel=0.1)


@pytest.mark.quick_cases(4)
@pytest.mark.parametrize("name", bundled_scenarios())
def test_every_bundled_scenario_can_be_written_and_replayed(name, tmp_path):
    replay.simulate(name, rows=2_000, output=tmp_path / "x.csv")
    options = {"pages": {"page": "page_id"}, "guardrails": {"outcomes": "unsubscribed"}}.get(
        name, {}
    )
    options["budgets"] = tmp_path / "x.budgets.csv"
    options["items"] = next(tmp_path.glob("x.items.csv"), None)
    report = evaluate(tmp_path / "x.csv", "logged", replicates=2, **options)
    assert report.rows == 2_000
    assert 0 < report.policies[0].clicks.value <= pl.read_csv(tmp_path / "x.csv")["click"].sum()


@pytest.mark.parametrize(
    ("scenario", "words"),
    [
        ("stedy", "no scenario 'stedy'"),
        ("steady:click_rte=0.1", "Did you mean 'click_rate'"),
        ("steady:click_rate=7", "from 1e-06 to 1"),
        ("steady:logging=odd", "Choose from uniform"),
        ("steady:shape=products", "Set continuous to 2"),
        ("steady:keenness=1", "Set continuous or categories"),
        ("paper-iid:resources=3", "3 numbers"),
    ],
)
def test_a_bad_scenario_is_refused(log_of, scenario, words):
    assert words in refusal(log_of, scenario)

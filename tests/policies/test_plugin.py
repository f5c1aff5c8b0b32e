"""The user's own policy: how it is found, what it sees, and how its faults are told."""

import dataclasses
import threading

import numpy as np
import pytest

import replay
from tests.support import Always, budgets_of, evaluate, make_log, refusal
from ulwe.policies import ULwE

LOG = make_log()
SOURCE = """
from dataclasses import dataclass

@dataclass
class Mine:
    share: float = 1.0
    def start(self, problem, rng): pass
    def choose(self, arrival): return [0, self.share, 0]
    def learn(self, arrival, resource, click): pass
"""


class Learner:
    """Optimistic from the start, so most of its revenue depends on how fast it learns."""

    def start(self, problem, rng):
        self.clicks = np.ones((len(problem.arrivals), len(problem.resources)))
        self.offers, self.revenue = 2 * self.clicks, problem.revenue
        self.choices = np.eye(len(problem.resources))

    def choose(self, arrival):
        worth = self.clicks[arrival.type] / self.offers[arrival.type] * self.revenue
        return self.choices[(worth * arrival.available).argmax()]

    def learn(self, arrival, resource, click):
        self.clicks[arrival.type, resource] += click
        self.offers[arrival.type, resource] += 1


@pytest.mark.slow
def test_a_learners_replayed_revenue_matches_its_live_revenue(tmp_path):
    world, path = "shift:rows=6000,resources=4,types=2,click_rate=0.2", tmp_path / "logs.parquet"
    errors, held = [], []
    for seed in range(6):
        options = {"replicates": 10, "jobs": 1, "seed": seed}
        live = replay.simulate(world, Learner(), output=path, **options).policies[0].revenue
        report = replay.evaluate(path, Learner(), budgets=tmp_path / "budgets.csv", **options)
        replayed = report.policies[0].revenue
        errors.append(replayed.value / live.value - 1)
        held.append(replayed.low <= live.value <= replayed.high)
    # One log's error is about 5%, so the mean of six is good to about 2%.
    assert abs(np.mean(errors)) < 0.05
    assert sum(held) >= 5


@pytest.mark.slow
def test_a_plug_in_gets_the_same_treatment_as_a_bundled_policy():
    class Wrapped:
        def __init__(self):
            self.inner = ULwE()

        def start(self, problem, rng):
            self.inner.start(problem, rng)

        def choose(self, arrival):
            return self.inner.choose(arrival)

        def learn(self, arrival, resource, click):
            self.inner.learn(arrival, resource, click)

    report = evaluate(LOG, ["ulwe", Wrapped()], history=0.2, budgets=budgets_of(a=150, c=100))
    ours, theirs = (dataclasses.astuple(policy.revenue) for policy in report.policies)
    assert theirs == pytest.approx(ours, rel=1e-4)
    assert report.comparisons[0].verdict == "undecided"


def test_a_policy_sees_features_and_budgets_but_not_the_logged_outcome():
    class Watcher(Always):
        def __init__(self):
            self.lock, self.seen = threading.Lock(), []  # a lock keeps it from being copied

        def choose(self, arrival):
            self.seen.append(arrival)
            return [1, 0, 0]

    watcher = Watcher()
    evaluate(LOG, watcher, budgets=budgets_of(a=5))
    first = watcher.seen[: len(LOG)]
    assert [dict(each.features) for each in first] == LOG.select("side").to_dicts()
    assert [each.step for each in first] == list(range(len(LOG)))
    assert first[0].remaining.tolist() == [5, np.inf, np.inf]
    assert first[-1].available.tolist() == [False, True, True]


def test_probability_on_an_unavailable_resource_offers_nothing():
    (result,) = evaluate(LOG, Always([0.5, 0.5, 0]), budgets=budgets_of(a=0)).policies
    half = evaluate(LOG, "fixed:resource=b").policies[0].clicks.value / 2
    assert [use.clicks for use in result.resources] == pytest.approx([0, half, 0])


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("spec", ["my policy.py:Mine", "shop_policies.email:Mine"])
def test_from_a_file_or_a_module_with_parameters(spec, tmp_path, monkeypatch):
    (tmp_path / "shop_policies").mkdir()
    for name in ("my policy.py", "shop_policies/email.py"):
        (tmp_path / name).write_text(SOURCE)
    monkeypatch.chdir(tmp_path)
    mine, fixed = evaluate(LOG, [f"{spec}:share=0.25", "fixed:resource=b"]).policies
    assert mine.name == f"{spec}:share=0.25"
    assert mine.clicks.value == pytest.approx(fixed.clicks.value / 4)


@pytest.mark.parametrize(
    ("answer", "words"),
    [
        ([-0.1, 0.5, 0.5], "a negative probability, -0.1"),
        ([np.nan, 0, 0], "NaN"),
        ([0.6, 0.6, 0], "sum to 1.2"),
        ([0.5, 0.5], "shape (2,)"),
        (2, "must return 3 probabilities"),
        ("a", "returned 'a'"),
        (None, "returned None"),
    ],
)
def test_invalid_output_names_the_policy_and_the_step(answer, words):
    class Late(Always):
        def choose(self, arrival):
            return self.answer if arrival.step == 1_204 else [1, 0, 0]

    message = refusal(evaluate, LOG, Late(answer))
    assert message.startswith("Policy Late failed at step 1,204")
    assert words in message


@pytest.mark.parametrize(
    ("method", "place"),
    [("start", "at its start"), ("choose", "at step 0"), ("learn", "at step 0")],
)
def test_an_exception_names_the_policy_the_step_and_the_line(method, place):
    broken = type("Broken", (Always,), {method: lambda *_: 1 / 0})
    message = refusal(evaluate, LOG, broken([1, 0, 0]))
    assert message.startswith(f"Policy Broken failed {place}: ZeroDivisionError")
    assert "test_plugin.py line" in message


@pytest.mark.quick_cases(5)
@pytest.mark.parametrize(
    ("policy", "words"),
    [
        ("ulew", "Did you mean 'ulwe'"),
        ("ucb:widht=2", "It takes: width"),
        ("ucb:width=wide", "must be a number"),
        ("epsilon-greedy:epsilon=2", "from 0 to 1"),
        ("fixed", "fixed:resource=NAME"),
        ("fixed:resource=aa", "Did you mean 'a'"),
        ("ulwe", "history above 0"),
        ("mine.py", "mine.py:NAME"),
        ("mine.py:Min", "Did you mean Mine"),
        ("mine.py:Mine:colour=red", "failed when it was created"),
        ("absent.py:Mine", "there is no file absent.py"),
        (["uniform", "uniform"], "named twice"),
        ([], "at least one policy"),
        (Always, "Pass Always() instead"),
        (7, "is not a policy"),
    ],
)
def test_a_mistyped_policy_gets_its_remedy(policy, words, tmp_path, monkeypatch):
    (tmp_path / "mine.py").write_text(SOURCE)
    monkeypatch.chdir(tmp_path)
    assert words in refusal(evaluate, LOG.head(100), policy)


@pytest.mark.slow
def test_a_plug_in_keeps_the_features_that_theta_lacks_and_is_told_which_are_text(tmp_path):
    class ByShop(Always):
        def choose(self, arrival):
            return [arrival.features["shop_id"] == "1", 0, 0]

    theta = replay.fit_theta(make_log(seed=1), workspace=tmp_path)
    report = evaluate(LOG.with_columns(shop_id=np.arange(len(LOG)) % 2), ByShop(None), theta=theta)
    assert report.policies[0].clicks.value == pytest.approx(0.175 * len(LOG) / 2, rel=0.3)
    assert any("'shop_id' as text" in note for note in report.notes)

"""Lessons that come late and in batches, and policies that work on batches."""

import threading
from datetime import datetime, timedelta

import numpy as np
import polars as pl
import pytest
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LinearRegression

import replay
from benchmarks.rivals import Mabwiser, VowpalWabbit
from tests.support import Always, budgets_of, evaluate, make_log, refusal
from ulwe.policies import UCB, Retrain

# A row every ten minutes, from 22:00.
TIMES = [datetime(2024, 3, 1, 22) + timedelta(minutes=10 * k) for k in range(400)]
LOG = make_log(400).with_columns(time=pl.Series(TIMES))


class Diary(Always):
    """Notes how many lessons it has had at each choice. Its lock keeps it from being copied."""

    def start(self, problem, rng):
        self.known, self.lessons = [], []

    def choose(self, arrival):
        self.known.append(len(self.lessons))
        return self.answer

    def learn(self, arrival, resource, click):
        self.lessons.append(arrival.step)


def diary(answer=(1, 0, 0)):
    policy = Diary(answer)
    policy.lock = threading.Lock()
    return policy


STEP = np.arange(400)
MIDNIGHT = np.maximum((STEP + 132) // 144 * 144 - 132, 0)


@pytest.mark.quick_cases(3)
@pytest.mark.parametrize(
    ("options", "known"),
    [
        ({}, STEP),
        ({"update_every": 50}, STEP // 50 * 50),
        ({"delay": "30m"}, (STEP - 2).clip(0)),
        ({"update_every": "1d"}, MIDNIGHT),
        ({"update_every": "day", "delay": timedelta(hours=3)}, (MIDNIGHT - 17).clip(0)),
    ],
)
def test_a_plug_in_gets_each_lesson_when_it_is_due(options, known):
    evaluate(LOG, policy := diary(), replicates=2, **options)
    assert policy.known == known.tolist()
    assert policy.lessons == list(range(len(policy.lessons)))


def test_live_runs_hold_lessons_back_too():
    policy = diary(np.eye(8)[0])
    replay.simulate("equal:history=0", policy, rows=400, update_every=50, replicates=2, jobs=1)
    assert policy.known == (STEP // 50 * 50).tolist()


def test_a_compiled_policy_is_held_back_as_a_plug_in_is_and_limits_are_not():
    class ThroughPython(UCB):
        def learn(self, arrival, resource, click):
            super().learn(arrival, resource, click)

    options = {"budgets": budgets_of("impressions", a=5), "update_every": 150, "delay": "1h"}
    compiled, plug_in = evaluate(LOG, [UCB(), ThroughPython()], **options).policies
    assert compiled.profit == plug_in.profit
    unlimited = evaluate(LOG, UCB(), **options | {"budgets": None}).policies[0]
    assert compiled.resources[0].offers <= 5 < 100 < unlimited.resources[0].offers
    assert compiled.profit != evaluate(LOG, UCB(), budgets=options["budgets"]).policies[0].profit


class RowByRow:
    """Each side gets the resource with its best mean so far."""

    def start(self, problem, rng):
        self.sums = np.ones((2, 2, 3))

    def choose(self, arrival):
        clicks, offers = self.sums[:, int(arrival.features["side"] == "left")]
        return np.eye(3)[(clicks / offers).argmax()]

    def learn(self, arrival, resource, click):
        self.sums[:, int(arrival.vector[0]), resource] += click, 1


class ChoosesMany(RowByRow):
    def choose_many(self, arrivals):
        clicks, offers = self.sums[:, (arrivals.features["side"] == "left").cast(int).to_numpy()]
        return np.eye(3)[(clicks / offers).argmax(axis=1)]


class LearnsMany(RowByRow):
    def learn_many(self, arrivals, resources, clicks, rewards):
        cells = arrivals.vector[:, 0].astype(int), resources
        np.add.at(self.sums[0], cells, rewards)
        np.add.at(self.sums[1], cells, 1)


class OnlyBatches:
    start, choose_many, learn_many = RowByRow.start, ChoosesMany.choose_many, LearnsMany.learn_many


@pytest.mark.slow
@pytest.mark.parametrize(
    "timing", [{}, {"update_every": 64}, {"update_every": "6h", "delay": "7h"}]
)
def test_batches_give_what_rows_do(timing):
    policies = [RowByRow(), ChoosesMany(), LearnsMany(), OnlyBatches()]
    rows, *others = evaluate(
        LOG, policies, budgets=budgets_of(a=20), replicates=2, **timing
    ).policies
    assert [each.resources for each in others] == [rows.resources] * 3
    assert rows.resources[0].clicks <= 20


def test_bad_batches_and_durations_are_refused():
    class Flat(OnlyBatches):
        def choose_many(self, arrivals):
            return np.ones(len(arrivals))

    class TooSure(OnlyBatches):
        def choose_many(self, arrivals):
            return np.ones((len(arrivals), 3))

    assert "shape (50,). It must return shape (50, 3)" in refusal(
        evaluate, LOG, Flat(), update_every=50
    )
    assert "choose_many returned probabilities that sum to 3" in refusal(evaluate, LOG, TooSure())
    assert "needs a time column" in refusal(evaluate, LOG.drop("time"), "ucb", delay="1h")
    assert "a number of rows" in refusal(evaluate, LOG, "ucb", update_every=0)
    assert "such as 30m" in refusal(evaluate, LOG, "ucb", delay=5)


@pytest.mark.slow
@pytest.mark.parametrize(
    "policy",
    [
        VowpalWabbit("--bag 4"),
        Mabwiser(),
        Retrain("trees"),
        Retrain(LinearRegression()),
        Retrain(RandomForestClassifier(5)),
    ],
    ids=["vw", "mabwiser", "trees", "regressor", "classifier"],
)
def test_other_libraries_learn_which_side_likes_what(policy):
    """No one resource gets more than 17.5% clicks, and the best by side 25%."""
    options = {"update_every": 1_000, "outcome_model": "linear", "replicates": 2}
    assert evaluate(make_log(6_000), policy, **options).policies[0].clicks.value > 0.195 * 6_000

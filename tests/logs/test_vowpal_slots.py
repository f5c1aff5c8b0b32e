"""Vowpal Wabbit's events with several slots."""

import json
from itertools import permutations

import numpy as np
import pytest

import replay
from tests.logs.support import write
from tests.support import evaluate, refusal, warnings_of

TASTES = np.array([0.5, 0.3, 0.1, 0.1])
RATES = np.array([0.1, 0.2, 0.4, 0.3])


def conditional_events(count, seed=0):
    """For each of two slots: the actions with the chosen first, their chances, and a cost."""
    rng = np.random.default_rng(seed)
    for _ in range(count):
        left, slots = [0, 1, 2, 3], []
        for _ in range(2):
            chances = dict(zip(left, TASTES[left] / TASTES[left].sum(), strict=True))
            left.remove(chosen := int(rng.choice(left, p=list(chances.values()))))
            order = [chosen, *left]
            slots.append((order, [chances[k] for k in order], -int(rng.random() < RATES[chosen])))
        yield slots


def as_text(slots, whole=True):
    lines = ["ccb shared | page=home", *(f"ccb action | ad_{k}" for k in range(4))]
    for (chosen, *others), (chance, *rest), cost in slots:
        more = "".join(f",{k}:{p}" for k, p in zip(others, rest, strict=True)) if whole else ""
        lines.append(f"ccb slot {chosen}:{cost}:{chance}{more} |")
    return "\n".join(lines) + "\n\n"


def as_json(slots):
    outcomes = [{"_label_cost": cost, "_a": order, "_p": p} for order, p, cost in slots]
    context = {"_multi": [{"_tag": f"ad_{k}"} for k in range(4)], "_slots": [{}, {}]}
    return json.dumps({"EventId": "e", "c": context, "_outcomes": outcomes}) + "\n"


@pytest.mark.slow
@pytest.mark.parametrize("written", [as_text, as_json])
def test_each_slots_weights_add_up_although_earlier_slots_take_the_favourite(written, tmp_path):
    path = write(tmp_path / "log.txt", "".join(map(written, conditional_events(4_000))))
    checked = replay.check(path)
    assert (checked.rows, warnings_of(checked)) == (8_000, {})
    assert [each.coverage for each in checked.resources] == pytest.approx([1] * 4, abs=0.08)
    report = evaluate(path, "sql:if(position = 1, 'ad_2', 'ad_0')", estimator="ips", replicates=20)
    clicks = report.policies[0].clicks
    assert clicks.low < 4_000 * (RATES[2] + RATES[0]) < clicks.high


def test_a_slot_whose_own_probability_is_unknown_is_refused(tmp_path):
    text = "".join(as_text(each, whole=False) for each in conditional_events(5))
    assert "its own is unknown" in refusal(evaluate, write(tmp_path / "log.vw", text), "uniform")


def test_slots_with_actions_of_their_own_need_no_other_probabilities(tmp_path):
    actions = "".join(f"ccb action | ad_{k}\n" for k in range(4))
    event = "ccb shared | u\n" + actions + "ccb slot {}:0:0.5 0,1 |\nccb slot {}:-1:0.5 2,3 |\n\n"
    text = "".join(event.format(k % 2, 2 + k // 2 % 2) for k in range(40))
    checked = replay.check(write(tmp_path / "log.vw", text))
    assert [(x.min_propensity, x.coverage) for x in checked.resources] == [(0.5, 1)] * 4


@pytest.mark.parametrize(
    "text",
    [
        "slates shared 0.8 | u\nslates action 0 | a\nslates action 0 | b\nslates slot 0:0.5 |\n",
        '{"_label_cost": 1, "_outcomes": [{"_a": [0], "_p": [1]}], "EventId": "e", '
        '"c": {"_multi": [{"_slot_id": 0}], "_slots": [{}]}}\n',
    ],
)
def test_a_slate_with_one_cost_is_refused_with_the_cause(text, tmp_path):
    assert "one cost for all" in refusal(evaluate, write(tmp_path / "log.txt", text), "uniform")


@pytest.mark.slow
def test_several_labelled_lines_are_one_page_whatever_their_order(tmp_path):
    def event(number, shown):
        lines = (f"{'0:-1:0.25 ' if k in shown else ''}| ad_{k}\n" for k in range(4))
        return f"shared {number}| u_{number % 3}\n{''.join(lines)}\n"

    pages = list(permutations(range(4), 2)) * 100
    path = write(tmp_path / "log.vw", "".join(event(*each) for each in enumerate(pages)))
    checked = replay.check(path)
    assert (checked.rows, checked.mapping["page"][:17]) == (2_400, "page (1,200 pages")
    report = evaluate(path, "fixed:resource=ad_0", estimator="ips")
    assert report.policies[0].clicks.value == pytest.approx(1_200, rel=0.12)

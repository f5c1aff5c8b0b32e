"""Vowpal Wabbit's formats, against its documented rules and its own parser."""

import json
import random

import pytest

from tests.logs.support import load, real_log, refusal, write

CB = """\
1:0:0.5 | age:31 new
3:-1:0.25 'second|user:2 age:20 city=paris | time=night
| age:50

1 2:0:0.5 | age:40
"""
ADF = """\
shared |user city=paris
'shoes |item size:3
0:-1:0.8 hats|item size:1

shared |user city=rome
'shoes |item size:3
'hats |item size:1

shared |user city=rome
7:0:0.4 'hats |item size:2
|item plain
"""
EVENT = {
    "_label_cost": -1,
    "_label_Action": 3,
    "_labelIndex": 2,
    "a": [3, 1],
    "p": [0.9, 0.1],
    "c": {"user": {"age": 30}, "_multi": [{"_tag": "x"}, {"_tag": "y"}, {"_tag": "z"}]},
}


def json_lines(*events):
    return "".join(json.dumps(event) + "\n" for event in events)


def test_cb(tmp_path):
    loaded = load(write(tmp_path / "log.vw", CB))
    assert loaded.shown == ["1", "3", "2"]
    assert loaded.batch.click.tolist() == [0, 1, 0]
    assert loaded.batch.propensity.tolist() == [0.5, 0.25, 0.5]
    assert loaded.log.eligibility[loaded.batch.pattern].tolist() == [[1, 1, 1]] * 2 + [[1, 1, 0]]
    assert loaded.batch.features.to_dict(as_series=False) == {
        "age": [31, 0, 40],
        "feature.time": [None, "night", None],
        "new": [1, 0, 0],
        "user.age": [0, 40, 0],
        "user.city": [None, "paris", None],
    }
    assert "1 event" in loaded.warnings["skipped_events"]


def test_adf_takes_the_labelled_line_whatever_its_number(tmp_path):
    loaded = load(write(tmp_path / "log.vw", ADF))
    assert loaded.log.resources == ("hats", "item.plain", "shoes")
    assert loaded.shown == ["hats", "hats"]
    assert loaded.batch.propensity.tolist() == [0.8, 0.4]
    assert loaded.batch.source_row.tolist() == [0, 2]
    assert loaded.log.eligibility[loaded.batch.pattern].tolist() == [[1, 0, 1], [1, 1, 0]]
    assert loaded.batch.features["user.city"].to_list() == ["paris", "rome"]


def test_adf_without_shared_lines(tmp_path):
    loaded = load(write(tmp_path / "log.vw", "| a\n0:0:0.5 | b\n\n0:-1:0.5 | a\n| b\n"))
    assert loaded.shown == ["b", "a"]


def test_dsjson(tmp_path):
    second = EVENT | {"_label_Action": 1, "_labelIndex": 0, "_label_cost": 0, "pdrop": 0.75}
    loaded = load(write(tmp_path / "log", json_lines(EVENT, EVENT | {"_skipLearn": True}, second)))
    assert loaded.log.resources == ("x", "z")
    assert loaded.shown == ["z", "x"]
    assert loaded.batch.click.tolist() == [1, 0]
    assert loaded.batch.propensity.tolist() == [0.9, 0.1]
    assert loaded.batch.weight.tolist() == [1, 4]
    assert "_skipLearn" in loaded.warnings["skipped_events"]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1:0:0.5 | a\n0:0:0.5 | a\n", "row 2: the action is '0'"),
        ("1:1e:0.5 | a\n", "the cost is '1e'"),
        ("1:0:0.5 | a\n2:0:0.5\n", "truncated"),
        (ADF.replace("\n\n", "\n"), "blank line"),
        ("shared | u\n0:0:0.5 | a\n| a\n", "same tag or features"),
        (json_lines(EVENT | {"_labelIndex": 0}), "do not agree"),
        (json_lines(EVENT | {"pdrop": 1}), "[0, 1)"),
    ],
)
def test_malformed_events(text, cause, tmp_path):
    assert cause in refusal(write(tmp_path / "log", text))


def test_real_dsjson():
    path = real_log("vw/dsjson_cb.json")
    events = [json.loads(line) for line in path.read_text().splitlines() if line.strip()]
    loaded = load(path, time="none")
    assert loaded.shown == [e["c"]["_multi"][e["a"][0] - 1]["_tag"] for e in events]
    assert loaded.batch.propensity == pytest.approx([event["p"][0] for event in events])
    assert loaded.batch.click.tolist() == [event["o"][0]["v"] for event in events]
    assert load(real_log("vw/cb_simple_pdrop.json")).batch.weight == pytest.approx([10])


def test_cb_agrees_with_vowpal_wabbit(tmp_path):
    vowpalwabbit = pytest.importorskip("vowpalwabbit")
    rng = random.Random(0)
    lines = [
        f"{rng.randint(1, 4)}:{rng.choice([0, -1])}:{rng.uniform(0.1, 1):.3f} "
        f"|u:{rng.randint(1, 3)} x:{rng.uniform(1, 9):.2f}"
        for _ in range(50)
    ]
    theirs = vowpalwabbit.Workspace("--cb 4 --cb_force_legacy --quiet")
    examples = [theirs.parse(line) for line in lines]
    labels = [example.get_label().costs[0] for example in examples]
    loaded = load(write(tmp_path / "log.vw", "\n".join(lines)))
    assert loaded.shown == [str(label.action) for label in labels]
    assert loaded.batch.click.tolist() == [-label.cost for label in labels]
    assert loaded.batch.propensity == pytest.approx([label.probability for label in labels])
    values = [example.feature_weight("u", 0) for example in examples]
    assert loaded.batch.features["u.x"].to_list() == pytest.approx(values)


def test_dsjson_agrees_with_vowpal_wabbit():
    vowpalwabbit = pytest.importorskip("vowpalwabbit")
    path, expected = real_log("vw/dsjson_cb.json"), []
    theirs = vowpalwabbit.Workspace("--cb_explore_adf --dsjson --quiet")
    for line in filter(str.strip, path.read_text().splitlines()):
        for example in theirs.parse(line)[1:]:
            for cost in example.get_label().costs:
                expected.append((example.get_tag(), -cost.cost, cost.probability))
    loaded = load(path, time="none")
    assert list(zip(loaded.shown, loaded.batch.click, loaded.batch.propensity, strict=True)) == [
        pytest.approx(event) for event in expected
    ]


def test_adf_agrees_with_vowpal_wabbit(tmp_path):
    vowpalwabbit = pytest.importorskip("vowpalwabbit")
    rng, events = random.Random(0), []
    for _ in range(50):
        lines = [rng.choice([f"'{name} |f x", f"{name}|f x"]) for name in rng.sample("abcde", 3)]
        label = f"{rng.randrange(9)}:{rng.choice([0, -1])}:{rng.uniform(0.1, 1):.3f} "
        chosen = rng.randrange(3)
        lines[chosen] = label + lines[chosen]
        events.append("\n".join(["shared |u y", *lines]))
    theirs, expected = vowpalwabbit.Workspace("--cb_adf --quiet"), []
    for event in events:
        for example in theirs.parse(event)[1:]:
            for cost in example.get_label().costs:
                expected.append((example.get_tag(), -cost.cost, cost.probability))
    loaded = load(write(tmp_path / "log.vw", "\n\n".join(events)))
    names, clicks, propensities = map(list, zip(*expected, strict=True))
    assert loaded.shown == names
    assert loaded.batch.click.tolist() == clicks
    assert loaded.batch.propensity == pytest.approx(propensities)

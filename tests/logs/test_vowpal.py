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
    assert loaded.log.lists.table()[loaded.batch.pattern].tolist() == [[1, 1, 1]] * 2 + [[1, 1, 0]]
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
    assert loaded.log.lists.table()[loaded.batch.pattern].tolist() == [[1, 0, 1], [1, 1, 0]]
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
        (json_lines(EVENT | {"_outcomes": []}), "one cost for all"),
        (json_lines(EVENT | {"_label_ca": {}}), "continuous action"),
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


def decision(step, shared=None, actions=None, **members):
    """Every second event logs the second of two actions, and every fourth is clicked."""
    context = {"_multi": actions or [{"_tag": "A"}, {"_tag": "B"}]}
    label = {"_label_cost": -(step % 4 == 3), "_label_probability": 0.5, "_labelIndex": step % 2}
    segment = {"U": {"seg": "xy"[step // 2 % 2]}}
    return label | {"a": [1 + step % 2, 2 - step % 2], "c": (shared or segment) | context} | members


def test_text_is_a_feature_of_the_customer_or_the_name_of_an_action(tmp_path):
    path = tmp_path / "log.json"
    told = [decision(i, {"U": {"_text": "xy"[i // 2 % 2]}}) for i in range(8)]
    assert load(write(path, json_lines(*told))).batch.features["U.text"].to_list() == [*"xxyy" * 2]
    articles = [{"_text": "good news"}, {"_text": "bad news"}]
    turned = [decision(i, actions=articles[:: 1 if i < 2 else -1]) for i in range(4)]
    names = [name[5:-5] for name in load(write(path, json_lines(*turned))).shown]
    assert names == ["good", "bad", "bad", "good"]


@pytest.mark.parametrize("place", [0, 3])
def test_a_line_that_is_no_event_is_passed_over(place, tmp_path):
    lines = json_lines(*map(decision, range(6))).splitlines()
    lines.insert(place, "checkpoint 17")
    loaded = load(write(tmp_path / "log.json", "\n".join(lines)))
    assert loaded.shown == [*"ABABAB"]
    assert "1 event" in loaded.warnings["skipped_events"]


def test_tags_need_not_be_unique(tmp_path):
    actions = [{"_tag": "item", "i": {"id": name}} for name in "AB"]
    events = [decision(step, actions=actions) for step in range(4)]
    assert load(write(tmp_path / "log", json_lines(*events))).shown == ["i.id=A", "i.id=B"] * 2


def test_an_action_that_is_listed_twice_has_both_chances(tmp_path):
    twice = {"actions": [{"_tag": name} for name in "ABA"], "a": [1, 2, 3], "p": [0.5, 0.3, 0.2]}
    events = decision(0, **twice), decision(1, **twice, _label_probability=0.3)
    loaded = load(write(tmp_path / "log", json_lines(*events)))
    assert (loaded.shown, loaded.batch.propensity.tolist()) == (["A", "B"], [0.7, 0.3])


@pytest.mark.parametrize(
    "line",
    [
        "{label}'event{step}|A id={name} |U seg={segment}",
        "{label}{only}|A id={name} |U seg={segment}",
        "{label}|U seg={segment} |A id={name}",
    ],
)
def test_neither_an_events_tag_nor_its_customer_names_an_action(line, tmp_path):
    events = []
    for step in range(120):
        facts = {"step": step, "segment": "xy"[step // 2 % 2]}
        for index, name in enumerate("AB"):
            label, only = ("0:0:0.5 ", "'shown") if index == step % 2 else ("", "")
            events.append(line.format(label=label, only=only, name=name, **facts))
        events.append("")
    loaded = load(write(tmp_path / "log.vw", "\n".join(events)))
    assert loaded.shown == ["A.id=A", "A.id=B"] * 60
    assert loaded.batch.features["U.seg"].to_list() == [*"xxyy" * 30]


@pytest.mark.slow
def test_more_words_than_columns(tmp_path):
    words = (" ".join(f"w{8 * step + k}" for k in range(8)) for step in range(300))
    text = "".join(f"{1 + i % 2}:{-(i % 3 == 0)}:0.5 | {x}\n" for i, x in enumerate(words))
    path = write(tmp_path / "log.vw", text)
    bare, named = load(path, features="none"), load(path, features="w2399")
    assert (bare.log.rows, bare.batch.click.sum(), bare.warnings) == (300, 100, {})
    assert named.batch.features["w2399"].to_list() == [0] * 299 + [1]
    assert "100 commonest" in load(path).warnings["too_many_features"]


def generated_event(rng, dsjson):
    """A label and a customer's numbers, each in one of the ways that Vowpal Wabbit takes."""
    names, chosen = rng.sample("abcde", 3), rng.randrange(3)
    cost, probability = rng.choice([0, -1, 1, -0.5]), rng.choice([0.25, 0.5])
    actions = [{"_tag": name, "i": {"id": name}} for name in names]
    x = rng.randint(1, 9)
    shared = rng.choice([{"u": {"x": x}}, {"u": [{"x": x}]}, {"u": {"x": x, "_no": 3, "y": None}}])
    label = {"_label_cost": cost, "_label_probability": probability, "_label_Action": chosen + 1}
    if dsjson:
        others = [number for number in (1, 2, 3) if number != chosen + 1]
        ranking = {"a": [chosen + 1, *others], "p": [probability, *[(1 - probability) / 2] * 2]}
        return label | {"_labelIndex": chosen} | ranking | {"c": shared | {"_multi": actions}}
    if (way := rng.randrange(3)) == 0:
        return shared | {"_multi": actions} | label | {"_labelIndex": chosen}
    members = {"Action": chosen + 1, "Cost": cost, "Probability": probability}
    actions[chosen]["_label"] = members if way == 1 else f"0:{cost}:{probability}"
    return shared | {"_multi": actions}


@pytest.mark.parametrize("flag", ["--dsjson", "--json"])
def test_generated_json_agrees_with_vowpal_wabbit(flag, tmp_path):
    vowpalwabbit = pytest.importorskip("vowpalwabbit")
    rng = random.Random(0)
    text = json_lines(*(generated_event(rng, flag == "--dsjson") for _ in range(80)))
    theirs, expected = vowpalwabbit.Workspace(f"--cb_explore_adf {flag} --chain_hash --quiet"), []
    for line in text.splitlines():
        shared, *actions = theirs.parse(line)
        expected += [
            (action.get_tag(), -cost.cost, cost.probability, shared.feature_weight("u", 0))
            for action in actions
            for cost in action.get_label().costs
        ]
    loaded = load(write(tmp_path / "log.json", text))
    batch = loaded.batch
    ours = zip(loaded.shown, batch.reward, batch.propensity, batch.features["u.x"], strict=True)
    assert list(ours) == expected

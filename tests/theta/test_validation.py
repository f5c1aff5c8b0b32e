"""A Θ that was edited, in its file or in memory, is refused or else works."""

import copy
import json
import math
import zipfile
from dataclasses import replace
from datetime import datetime, timedelta

import numpy as np
import polars as pl
import pytest

import replay
from tests.support import ROOT, evaluate, make_log, refusal

ROWS = 900
RNG = np.random.default_rng(1)
EXACT = make_log(ROWS).with_columns(
    visits=RNG.integers(2, size=ROWS), time=np.arange(ROWS) + 1_700_000_000
)
EXACT = EXACT.with_columns(click_time=pl.when(click=1).then(pl.col("time")))
GROUPED = make_log(ROWS).with_columns(
    age=RNG.normal(40, 9, ROWS), reward=pl.col("click") * RNG.gamma(2, 10, ROWS)
)
FORMAT_2 = ROOT / "tests" / "released" / "format-2"
with zipfile.ZipFile(FORMAT_2 / "inputs.zip") as archive:
    RELEASED = pl.read_csv(archive.read("log.csv")).head(ROWS)
LOGS = {"exact types": EXACT, "groups and rewards": GROUPED, "format 2": RELEASED}
# The other parts are read by the same code in every kind of file.
OWN_PARTS = {
    "exact types": None,
    "groups and rewards": {"encoder", "types", "rewards"},
    "format 2": {"format", "encoder", "types"},
}

REMOVED = object()
RETYPED = [REMOVED, None, True, "text", "\ud800", 0.5, [], [[0.5]], {}, {"key": 1}]
OUT_OF_RANGE = [-1, 0, 1, 300, 10**30, 1e300, math.nan, math.inf]


@pytest.fixture(scope="module")
def thetas(tmp_path_factory):
    folder = tmp_path_factory.mktemp("theta")
    options = {"history": 1, "candidates": 2, "types": 4, "workspace": folder}
    fitted = ("exact types", "groups and rewards")
    return {name: replay.fit_theta(LOGS[name], **options) for name in fitted}


def content_of(thetas, kind):
    if kind == "format 2":
        return json.loads((FORMAT_2 / "theta.json").read_text("utf-8"))
    return thetas[kind].to_dict()


def parts_of(value, path=()):
    """The path and value of every part. The last entry of a list stands for the others."""
    if isinstance(value, dict):
        keys = list(value)
    elif isinstance(value, list) and value:
        alike = len(value) > 4 or len({type(entry) for entry in value}) == 1
        keys = [len(value) - 1] if alike and path[-1] != "features" else range(len(value))
    else:
        keys = []
    for key in keys:
        yield (*path, key), value[key]
        yield from parts_of(value[key], (*path, key))


def replacements(value):
    yield from RETYPED
    if isinstance(value, list):
        yield from (value[:-1], value + value[-1:], value * 300, value[-1:] * len(value))
    elif isinstance(value, dict):
        yield value | {"extra": math.nan}
    else:
        yield from OUT_OF_RANGE


def edited(stored, path, value):
    changed = holder = copy.copy(stored)
    for key in path[:-1]:
        holder[key] = copy.copy(holder[key])
        holder = holder[key]
    if value is REMOVED:
        del holder[path[-1]]
    else:
        holder[path[-1]] = value
    return changed


def use(theta, log, folder):
    """Everything that reads Θ, on customers that it knows and on some that it does not."""
    text = pl.selectors.string()
    customers = log.with_columns(pl.when(pl.int_range(pl.len()) % 3 == 0).then(text).name.keep())
    if set(theta.features) - set(log.columns):
        assert "lacks" in refusal(theta.assign, customers)
        return
    types = theta.assign(customers)
    assert types.shape == (len(log),)
    assert 0 <= types.min() <= types.max() < len(theta.candidates) == len(theta.shares)
    assert (repr(theta) + theta._repr_html_()).encode()
    theta.save(folder / "again.json")


@pytest.mark.parametrize("kind", LOGS)
@pytest.mark.slow
def test_every_edit_is_refused_or_works(thetas, kind, tmp_path):
    stored, file, log = content_of(thetas, kind), tmp_path / "edited.json", LOGS[kind]
    refused, accepted = 0, {}
    parts = [each for each in parts_of(stored) if each[0][0] in (OWN_PARTS[kind] or stored)]
    for path, old in parts:
        for new in replacements(old):
            file.write_text(json.dumps(edited(stored, path, new)))
            try:
                theta = replay.Theta.load(file)
            except replay.InputError as error:
                assert str(file) in str(error)
                assert "fit-theta" in str(error) or "Upgrade" in str(error)
                refused += 1
            else:
                use(theta, log, tmp_path)
                accepted[path] = theta
    assert refused > 7 * len(parts)

    # A replay is slow, so it gets only the last edit that each part let through.
    replay.fit_theta(log[100:], workspace=tmp_path / "workspace")
    for path, theta in accepted.items():
        if path[0] == "summary" and path[1] not in ("rows", "sketch", "fingerprint"):
            continue
        if set(theta.features) <= set(log.columns):
            report = evaluate(
                None, "ulwe", theta=theta, replicates=2, workspace=tmp_path / "workspace"
            )
            assert math.isfinite(report.policies[0].clicks.value), path


@pytest.mark.parametrize(
    ("path", "value", "words"),
    [
        (("shares",), REMOVED, "missing required field `shares`"),
        (("shares",), [0.5, 0.5], "`shares` has length 2, and needs 4: one entry for each type"),
        (("shares", 0), 0.9, "`shares` adds up to 1."),
        (
            ("candidates", 1, 2, 0),
            1.5,
            "`candidates[1][2][0]` is invalid (Expected `float` <= 1.0)",
        ),
        (("candidates", 1, 2, 0), math.nan, "`candidates[1][2][0]` is invalid"),
        (
            ("candidates", 1, 2, 0),
            "0.1",
            "`candidates[1][2][0]` is invalid (Expected `float`, got `str`)",
        ),
        (("resources", 2), "a", "`resources[2]` repeats `resources[0]`"),
        (
            ("model", "families", 1, 0),
            -1,
            "`model.families[1][0]` is invalid (Expected `int` >= 0)",
        ),
        (("model", "families", 1, 0), 4, "a family names a slot that the context lacks"),
        (("model", "deviations", -1, 1), 50.0, "less sure than its `prior`"),
        (("encoder", "features", 0, "kind"), "date", "`encoder.features[0].kind` is invalid"),
        (("types", "combinations", 1), ["left", 0], "`types.combinations[1]` repeats"),
        (
            ("types", "combinations", 1, 1),
            "one",
            "`types.combinations[1][1]` does not fit its feature",
        ),
        (("format",), 2, "`encoder` is invalid (Object missing required field `terms`)"),
        (("delays",), REMOVED, "missing required field `delays`"),
        (("model", "own"), REMOVED, "missing required field `own`"),
        (("model", "own", 1), [0.0], "`model.own[1]` has length 1"),
        (("encoder", "features", 1, "scael"), None, "unknown field `scael`"),
        (("summary", "own_types"), 5, "`summary.own_types` is invalid"),
        (("delays", 0), [1, 2], "`delays[0]`"),
        (("delays", 0, 1), -1, "`delays[0][1]` is invalid"),
    ],
)
def test_a_refusal_names_the_part(thetas, path, value, words, tmp_path):
    stored = edited(thetas["exact types"].to_dict(), path, value)
    (tmp_path / "theta.json").write_text(json.dumps(stored))
    assert words in refusal(replay.Theta.load, tmp_path / "theta.json")


def test_a_file_with_too_many_types_is_refused(thetas, tmp_path):
    """Its parts agree, but a replay holds a row's type in one byte."""
    stored = thetas["exact types"].to_dict()
    types = {
        "names": ["type"] * 257,
        "combinations": None,
        "slopes": [[0.0] * 257 for _ in stored["types"]["slopes"]],
        "offsets": list(range(257)),
    }
    stored |= {"types": types, "shares": [1 / 257] * 257}
    stored["candidates"] = stored["candidates"][:1] * 257
    (tmp_path / "theta.json").write_text(json.dumps(stored))
    assert "length <= 256" in refusal(replay.Theta.load, tmp_path / "theta.json")


@pytest.mark.parametrize(
    ("part", "change"),
    [
        ("candidates", lambda rates: rates[:2]),
        ("candidates", lambda rates: rates[:, :2]),
        ("candidates", lambda rates: rates[:, :, :0]),
        ("candidates", lambda rates: rates[:, :, 0]),
        ("candidates", lambda rates: rates[..., None]),
        ("candidates", lambda rates: np.tile(rates, 200)),
        ("candidates", lambda rates: rates + 1),
        ("candidates", lambda rates: np.where(rates == rates.max(), np.nan, rates)),
        ("shares", lambda shares: np.append(shares, 0.0)),
        ("shares", lambda shares: -shares),
        ("resources", lambda names: names[:2]),
        ("_types", lambda types: replace(types, offsets=[*types.offsets, 9.0])),
        ("_rewards", lambda rewards: rewards._replace(means=rewards.means[:1])),
    ],
)
def test_parts_that_disagree_cannot_be_put_together(thetas, part, change):
    theta = thetas["groups and rewards"]
    message = refusal(replace, theta, **{part: change(getattr(theta, part))})
    assert part.removeprefix("_") in message


def test_other_candidates_can_be_put_in(thetas):
    theta = thetas["exact types"]
    certain = replace(theta, candidates=np.ones((4, 3, 5), int))
    assert certain.candidates.dtype == float
    assert np.isfinite(certain.candidates_for(["a", "new"])).all()


@pytest.mark.parametrize("joined", [False, True])
def test_the_historys_delays_are_kept_by_resource(joined, tmp_path):
    """The bins end at 15, 30, 45, 60 and 90 minutes, and at 2, 3 and 4 hours."""
    minutes, bins = {"a": 1, "b": 50, "c": 180}, {"a": 0, "b": 3, "c": 7}
    times = [datetime(2024, 1, 1) + timedelta(hours=row) for row in range(ROWS)]
    log = make_log(ROWS).with_columns(time=pl.Series(times), id=np.arange(ROWS))
    delay = pl.duration(minutes=pl.col("resource").replace_strict(minutes))
    log = log.with_columns(click_time=pl.when(click=1).then(pl.col("time") + delay))
    clicks = {"clicks": log.filter(click=1).select("id", "click_time")} if joined else {}
    given = log.drop("click", "click_time") if joined else log
    replay.fit_theta(given, history=0.5, **clicks).save(tmp_path / "theta.json")
    theta = replay.Theta.load(tmp_path / "theta.json")
    for name, counts in zip(theta.resources, theta.delays, strict=True):
        expected = log.head(ROWS // 2).filter(resource=name)["click"].sum()
        assert counts[bins[name]] == counts.sum() == expected


@pytest.mark.parametrize("release", ["format-1", "format-2", "format-3"])
def test_an_earlier_format_is_saved_as_todays(thetas, release, tmp_path):
    theta, fitted = (
        replay.Theta.load(FORMAT_2.with_name(release) / "theta.json"),
        thetas["exact types"],
    )
    theta.save(tmp_path / "new.json")
    saved = json.loads((tmp_path / "new.json").read_text("utf-8"))
    assert saved["format"] == 4
    assert saved.keys() == fitted.to_dict().keys()
    assert saved["encoder"].keys() == {"features"}
    assert replay.Theta.load(tmp_path / "new.json").to_dict() == saved


def test_the_summary_keeps_fields_that_nothing_reads(thetas, tmp_path):
    stored = thetas["exact types"].to_dict()
    stored["summary"] |= {"owner": ["me"]}
    (tmp_path / "theta.json").write_text(json.dumps(stored))
    assert replay.Theta.load(tmp_path / "theta.json").to_dict() == stored

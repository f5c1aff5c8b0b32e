"""The Θ file."""

import json

import numpy as np
import pytest

import replay
from tests.support import evaluate, make_log, refusal

LOG = make_log().with_columns(age=np.random.default_rng(0).normal(40, 9, 3_000))


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("theta")
    return replay.fit_theta(LOG, history=1, workspace=folder, output=folder / "theta.json"), folder


@pytest.mark.slow
def test_a_saved_theta_gives_the_same_types_and_report(saved):
    theta, folder = saved
    loaded = replay.Theta.load(folder / "theta.json")
    assert len(set(theta.assign(LOG))) > 1
    assert np.array_equal(loaded.assign(LOG), theta.assign(LOG))
    from_file = evaluate(LOG, "ulwe", theta=folder / "theta.json")
    assert from_file.to_dict() == evaluate(LOG, "ulwe", theta=theta).to_dict()


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda stored: json.dumps(stored | {"format": 99}), "Upgrade"),
        (lambda stored: json.dumps(stored)[:500], "not a whole Θ file"),
        (lambda stored: json.dumps(stored | {"resources": ["a"]}), "not a whole Θ file"),
        (lambda stored: "[]", "not a whole Θ file"),
    ],
)
def test_a_damaged_or_newer_file_is_refused(saved, spoil, words, tmp_path):
    (tmp_path / "theta.json").write_text(spoil(saved[0].to_dict()))
    assert words in refusal(replay.Theta.load, tmp_path / "theta.json")

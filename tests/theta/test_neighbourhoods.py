"""Θ's neighbourhoods, where small clusters of customers each want their own resource."""

import numpy as np
import polars as pl
import pytest
from scipy.spatial.distance import cdist

import replay
from replay.features.neighbourhoods import nearest
from replay.logs.catalogue import Catalogue
from replay.theta.single import SingleReader
from tests.support import refusal


def clustered(rows, seed, tastes=True):
    """The log, and each row's favourite."""
    world, rng = np.random.default_rng(0), np.random.default_rng(seed)
    places, favourite = world.normal(size=(60, 3)), world.integers(3, size=60)
    cluster, shown = rng.integers(60, size=rows), rng.integers(3, size=rows)
    log = pl.DataFrame(places[cluster] + rng.normal(0, 0.03, (rows, 3)), list("uvw"), orient="row")
    click = rng.random(rows) < np.where(tastes & (shown == favourite[cluster]), 0.4, 0.1)
    return log.with_columns(
        resource=np.array(list("abc"))[shown], click=click, propensity=1 / 3
    ), favourite[cluster]


def test_the_nearest_centre_is_scipys():
    rng = np.random.default_rng(0)
    points, centres = rng.normal(size=(2_500, 4)), rng.normal(size=(2, 30, 4))
    expected = [cdist(points, each).argmin(axis=1) for each in centres]
    assert (expected == nearest(points, centres).T).all()


@pytest.mark.slow
def test_they_find_each_clusters_favourite_and_survive_the_file(tmp_path):
    replay.fit_theta(clustered(6_000, 1)[0], history=1, output=tmp_path / "theta.json")
    theta, (fresh, favourite) = replay.Theta.load(tmp_path / "theta.json"), clustered(500, 2)
    contexts = theta.contexts(fresh)
    scores = theta.model_for(Catalogue(("a", "b", "c"))).scores(contexts)
    assert (scores.argmax(axis=1) == favourite).mean() > 2 / 3  # twice chance
    assert "neighbourhood" in repr(theta)
    assert SingleReader(theta).read(fresh.row(0, named=True)).context == pytest.approx(contexts[0])

    damaged = (tmp_path / "theta.json").read_text().replace('hoods": [[[', 'hoods": [[[1, ')
    (tmp_path / "theta.json").write_text(damaged)
    assert "model.neighbourhoods" in refusal(replay.Theta.load, tmp_path / "theta.json")


@pytest.mark.slow
def test_clusters_without_tastes_of_their_own_get_none():
    theta = replay.fit_theta(clustered(6_000, 1, tastes=False)[0], history=1)
    assert "neighbourhoods" not in theta.to_dict()["model"]

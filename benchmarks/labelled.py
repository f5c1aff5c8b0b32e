"""Logs made from labelled data: a class is offered, and the right one is a click.

Every counterfactual is then known, so live runs give the truth. ``letter`` is David Slate's Letter
Recognition data (Frey and Slate, 1991; UCI Machine Learning Repository, doi:10.24432/C5ZP40), with
its classes folded to six. Name its CSV file, whose class is ``lettr``, in ``LETTER_CSV``.
"""

import os
from dataclasses import replace
from functools import cache

import numpy as np
import polars as pl
from sklearn.datasets import load_digits
from sklearn.linear_model import Ridge

from replay.simulation.scenario import Scenario
from replay.simulation.simulated_log import SimulatedLog
from replay.simulation.world import World, pick

#: The rows of each log. ``digits`` has 1,797 images, so they come more than once.
LABELLED = {"letter": 20_000, "digits": 10_000}
_UPDATES, _EXPLORATION = 10, 0.3


@cache
def labelled_data(name: str) -> tuple[np.ndarray, np.ndarray]:
    if name == "digits":
        return load_digits(return_X_y=True)
    table = pl.read_csv(os.environ["LETTER_CSV"])
    return table.drop("lettr").to_numpy().astype(float), (
        table["lettr"].rank("dense").to_numpy() - 1
    ) % 6


def labelled_log(name: str, seed: int, keys: dict[str, str]) -> tuple[World, SimulatedLog]:
    """``keys`` may set ``rows``, ``history``, ``budgets``, ``logging`` to adaptive, and the click
    rates of the ``right`` class and of a ``wrong`` one, which are otherwise 1 and 0."""
    (features, labels), rng = labelled_data(name), np.random.default_rng([seed, 5])
    rows, count = int(keys.get("rows", LABELLED[name])), int(labels.max()) + 1
    order = np.concatenate([rng.permutation(len(labels)) for _ in range(-(-rows // len(labels)))])
    x, label = features[order[:rows]], labels[order[:rows]].astype(np.int64)
    sizes = {"rows": rows, "resources": count, "types": count, "world": seed}
    terms = {"revenue": [1.0] * count, "budgets": keys.get("budgets", "none")}
    right, wrong = float(keys.get("right", 1)), float(keys.get("wrong", 0))
    rates, history = np.where(np.eye(count), right, wrong), float(keys.get("history", 0))
    world = World.of(Scenario(rates=rates.tolist(), history=history, **sizes, **terms))
    dice = np.random.default_rng([seed, 6]).random(rows)
    shown, propensity = np.zeros(rows, np.int64), np.zeros(rows)
    for part in np.array_split(np.arange(rows), _UPDATES):
        table = np.full((len(part), count), 1 / count)
        if keys.get("logging") == "adaptive" and part[0]:
            table = _EXPLORATION * table + (1 - _EXPLORATION) * _favourites(
                x, shown, dice < rates[label, shown], part, count
            )
        shown[part] = pick(table, np.arange(len(part)), rng.random(len(part)))
        propensity[part] = table[np.arange(len(part)), shown[part]]
    log, click = SimulatedLog(world, [seed, 0]), (dice < rates[label, shown]).astype(np.uint8)
    log.block = replace(log.block, type=label, resource=shown, click=click, propensity=propensity)
    log.frame = pl.DataFrame(x, [f"x{k}" for k in range(x.shape[1])], orient="row")
    log.features = dict.fromkeys(log.frame.columns, "number")
    return world, log


def _favourites(
    x: np.ndarray, shown: np.ndarray, click: np.ndarray, part: np.ndarray, count: int
) -> np.ndarray:
    """What a ridge regression on the earlier rows would offer, as indicators."""
    scores = []
    for resource in range(count):
        own = np.flatnonzero(shown[: part[0]] == resource)
        scores.append(Ridge(100).fit(x[own], click[own]).predict(x[part]))
    return np.eye(count)[np.argmax(scores, axis=0)]

"""The outcome model that reads each row's features.

It has up to three parts: the click, and the reward without and with one. Each row's predictions
come from a fit that left its fold out, and the table by type then sets their level. It never comes
from Θ.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from replay.engine.tape import PARTS, Tape
from replay.estimate.outcomes.choice import Contest
from replay.estimate.outcomes.regressors import Examples, Fitted, Linear, Regressor, Trees
from replay.estimate.resampling import FOLDS, folds_of, units_at
from replay.logs.store.stream import Rows, stream
from replay.theta.vectors import Vectoriser
from replay.utils.errors import InputError

NAMES = ("auto", "types", "linear", "trees")
# A fit sees at most this many clicks, and this many other rows for each.
_MOST_CLICKS, _OTHERS_PER_CLICK, _FEWEST_OTHERS = 30_000, 5, 4_000
_SAMPLE_CELLS = 8_000_000
# Past this many pairs of step and resource, the folds' models are not each run over every row.
_BRACKET_CELLS = 20_000_000


@dataclass(frozen=True)
class RowModel:
    """What was chosen.

    Attributes:
        kinds: The model of each part that has one.
        tested: Whether features could have been used.
        events: The informative rows that the best-informed part had, and ``size`` the vector's.
    """

    kinds: dict[str, str]
    tested: bool = False
    events: int = 0
    size: int = 0

    @property
    def name(self) -> str:
        return " and ".join(dict.fromkeys(self.kinds.values())) or "types"


def check_choice(wanted: Any) -> None:
    if isinstance(wanted, str):
        if wanted not in NAMES:
            raise InputError(f"--outcome-model is {wanted!r}. Choose from {', '.join(NAMES)}.")
    elif missing := [name for name in ("fit", "predict") if not hasattr(wanted, name)]:
        raise InputError(
            f"The outcome model has no {' or '.join(missing)} method. Give a scikit-learn "
            f"classifier or regressor, or one of {', '.join(NAMES)}."
        )


def without_fold(tape: Tape, fold: int) -> Tape:
    """The tape with every row predicted by the fit that left out ``fold``."""
    swapped = {part: tape.matrices[f"{part}-{fold}"] for part in PARTS if part in tape.matrices}
    return replace(tape, matrices=tape.matrices | swapped)


def has_fold_models(tape: Tape) -> bool:
    return any(f"{part}-0" in tape.matrices for part in PARTS)


def add_row_model(
    tape: Tape,
    log: Rows,
    start: int,
    vectoriser: Vectoriser,
    wanted: Any,
    for_learners: bool,
    fold_key: int,
    folder: Path,
) -> tuple[Tape, RowModel]:
    """Choose and cross-fit the model, and put its predictions on the tape. ``for_learners`` adds
    those of each fold's fit, which show how much a learner owes to the model's own error."""
    sample, rewards = _sample(tape, log, start, vectoriser, fold_key)
    resources, fits, kinds, events = len(log.resources), {}, {}, 0
    for part, rows, centre, scale in _parts(sample, rewards, wanted):
        contest = Contest(rows, tape.types, resources, binary=part == "rate")
        events = max(events, contest.events)
        if (model := contest.winner(wanted)) is not None:
            bounds = (1e-7, 1.0) if part == "rate" else (rows.target.min(), rows.target.max())
            fits[part] = [contest.fit(model, fold) for fold in range(FOLDS)], bounds, centre, scale
            kinds[part] = _kind(model)
    every_fold = for_learners and tape.steps * resources <= _BRACKET_CELLS

    def blocks() -> Iterator[dict[str, np.ndarray]]:
        for steps, vectors in _batches(tape, log, start, vectoriser, resources):
            types, fold = tape.column("type")[steps], folds_of(units_at(tape, steps), fold_key)
            block = {}
            for part, (models, bounds, centre, scale) in fits.items():
                block[part] = np.empty((len(steps), resources), np.float32)
                for number, model in enumerate(models):
                    own = fold == number
                    rows = np.ones(len(own), bool) if every_fold else own
                    values = _for_all(model, vectors[rows], types[rows], resources)
                    values = centre + scale * values.clip(*bounds)
                    block[part][own] = values[own[rows]]
                    if every_fold:
                        block[f"{part}-{number}"] = values
            yield block

    chosen = RowModel(kinds, True, events, vectoriser.size)
    return tape.with_matrices(blocks(), folder) if fits else tape, chosen


def _kind(model: Regressor) -> str:
    if isinstance(model, Linear | Trees):
        return type(model).__name__.lower()
    return type(vars(model)["estimator"]).__name__


def _for_all(model: Fitted, vectors: np.ndarray, types: np.ndarray, resources: int) -> np.ndarray:
    if not len(types):
        return np.zeros((0, resources))
    return np.column_stack(
        [model(vectors, types, np.full(len(types), k)) for k in range(resources)]
    )


def _batches(
    tape: Tape, log: Rows, start: int, vectoriser: Vectoriser, resources: int
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Each row's first step, and its vector."""
    row, size = 0, 4_000_000 // max(vectoriser.size, FOLDS * resources)
    for batch in log.batches(start, log.rows, vectoriser.names, size):
        rows = np.arange(row, row := row + len(batch.click))
        yield tape.first_steps(rows), vectoriser.encode(batch.features)


def _sample(
    tape: Tape, log: Rows, start: int, vectoriser: Vectoriser, fold_key: int
) -> tuple[Examples, np.ndarray | None]:
    """Rows to fit on, with their rewards. Clicks carry most of the information."""
    most = _SAMPLE_CELLS // max(vectoriser.size, 16)
    clicks = min(tape.clicks, _MOST_CLICKS, most // 2)
    others = min(max(_OTHERS_PER_CLICK * clicks, _FEWEST_OTHERS), most - clicks)
    keep = np.minimum([others / max(tape.rows - tape.clicks, 1), clicks / max(tape.clicks, 1)], 1)
    parts, rewards, row, rng = [], [], 0, np.random.default_rng(fold_key)
    for batch in stream(log, start, log.rows, vectoriser.names):
        steps = tape.first_steps(np.arange(row, row := row + len(batch.click)))
        weight = (1.0 if batch.weight is None else batch.weight) / keep[batch.click].clip(1e-300)
        if "scored" in tape.columns:
            weight = weight * (tape.column("scored")[steps] > 0)
        kept = np.flatnonzero((rng.random(len(steps)) < keep[batch.click]) & (weight > 0))
        steps = steps[kept]
        parts.append(
            Examples(
                vectoriser.encode(batch.features[kept]),
                tape.column("type")[steps],
                batch.resource[kept].astype(np.int16),
                batch.click[kept],
                weight[kept],
                folds_of(units_at(tape, steps), fold_key),
            )
        )
        rewards += [] if batch.reward is None else [batch.reward[kept]]
    sample = Examples(*map(np.concatenate, zip(*parts, strict=True)))
    return sample, np.concatenate(rewards) if rewards else None


def _parts(
    sample: Examples, rewards: np.ndarray | None, wanted: Any
) -> Iterator[tuple[str, Examples, float, float]]:
    """Each part's rows, with the centre and scale that were taken out of its target. A supplied
    classifier predicts the click, and a supplied regressor the rewards if there are any."""
    classifies, supplied = hasattr(wanted, "predict_proba"), not isinstance(wanted, str)
    if sample.target.any() and (not supplied or classifies or rewards is None):
        # Weights restore proportions. They add no information, so a click counts about once.
        weight = sample.weight / sample.weight[sample.target == 1].mean()
        yield "rate", sample._replace(weight=weight), 0.0, 1.0
    for outcome, part in enumerate(PARTS[1:]):
        own = sample.target == outcome
        if rewards is not None and not classifies and own.any() and (scale := rewards[own].std()):
            rows, centre = sample.take(own), rewards[own].mean()
            target, weight = (rewards[own] - centre) / scale, rows.weight / rows.weight.mean()
            yield part, rows._replace(target=target, weight=weight), centre, scale

"""The outcome model that reads each row's features.

Its parts are the click, and the reward and the further outcomes without and with one. Each row's
predictions come from a fit that left its fold out, and the table by type then sets their level. It
never comes from Θ.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from replay.engine.buckets import FOLDS
from replay.engine.tape import PARTS, PREDICTED, Tape
from replay.estimate.outcomes.cross_fitting import CrossFitter
from replay.estimate.outcomes.regressors import ON_QUARTER, Asked, Examples, Setting
from replay.estimate.outcomes.unlearnt import PartErrors, Unlearnt
from replay.features.encoder import Encoder
from replay.features.traits import TraitEncoder
from replay.logs.lists import Lists
from replay.logs.store.stream import Rows, rows_of, stream, stream_for_pairs
from replay.utils.errors import InputError

#: In place of a fold: the outcome model's rival.
RIVAL = FOLDS
NAMES = ("auto", "types", "linear", "trees")
# A fit sees at most this many clicks, and this many other rows for each.
_MOST_CLICKS, _OTHERS_PER_CLICK, _FEWEST_OTHERS = 30_000, 5, 4_000
# Past so many other rows, more of them take longer and say little.
_MOST_OTHERS = 90_000
_SAMPLE_CELLS = 8_000_000
# A model that teaches no learner gets this many clicks for each weight, and no fewer than those.
# Where the log has so many, this many other rows for each say the same in a smaller sample.
_CLICKS_PER_WEIGHT, _FEWEST_CLICKS, _OTHERS_WHERE_PLENTY = 125, 6_250, 2
# Past this many pairs, the folds' models are not each run over every row.
_BRACKET_CELLS = 20_000_000
_USUAL_VALUES = 10
# The model's errors are drawn for so many pairs, and for more in a catalogue, with its many limits.
_PROBED_PAIRS = 40_000, 120_000


@dataclass(frozen=True)
class RowModel:
    """What was chosen.

    Attributes:
        kinds: The model of each part that has one.
        tested: Whether features could have been used.
        events: The informative rows that the best-informed part had, and ``size`` the vector's.
        rows: How many weights a linear model has for each number of that vector.
        unread: Whether features that could say more than the types were left out.
        rival_knows_less: Whether the rival teacher is the same model on a quarter of the rows.
    """

    kinds: dict[str, str]
    tested: bool = False
    events: int = 0
    size: int = 0
    rival_knows_less: bool = False
    rows: int = 0
    unread: bool = False

    @property
    def teaches(self) -> bool:
        """Whether it models the click or the reward."""
        return any(part in self.kinds for part in PARTS)

    @property
    def name(self) -> str:
        return " and ".join(dict.fromkeys(self.kinds.values())) or "types"


def check_choice(wanted: Any) -> None:
    """That a model which is not named is an estimator."""
    missing = [name for name in ("fit", "predict") if not hasattr(wanted, name)]
    if missing and not isinstance(wanted, str):
        raise InputError(
            f"The outcome model has no {' or '.join(missing)} method. Give a scikit-learn "
            f"classifier or regressor, or one of {', '.join(NAMES)}."
        )


def with_teacher(tape: Tape, fold: int) -> Tape:
    """The tape with every row predicted by the fit that left out ``fold``, or by the RIVAL."""
    names = {part: f"{part}-{fold}" for part in PARTS if f"{part}-{fold}" in tape.matrices}
    return replace(tape, matrices=tape.matrices | {k: tape.matrices[v] for k, v in names.items()})


def other_teachers(tape: Tape) -> list[int]:
    """Those that ``with_teacher`` can give."""
    return [k for k in [*range(FOLDS), RIVAL] if any(f"{p}-{k}" in tape.matrices for p in PARTS)]


def add_row_model(
    tape: Tape,
    log: Rows,
    start: int,
    encoder: Encoder,
    wanted: Any,
    for_learners: bool,
    weighed: Sequence[int],
    folder: Path,
    jobs: int = 1,
) -> tuple[Tape, RowModel, Unlearnt | None]:
    """Choose and cross-fit the model, and put its predictions on the tape. ``for_learners`` adds
    those of each fold's fit and of a rival model, which show how much a learner owes to the
    model's own error. Of the further outcomes, only those that are ``weighed`` get a model. The
    last result is None where nothing bounds what the model misses."""
    offers, models, events = TraitEncoder.of_log(log), {}, 0
    errors: dict[str, PartErrors | None] = {}
    traits = offers.traits(log.catalogue)
    weights = encoder.vector_size * len(traits.slot_of_row) + len(traits.slot_of_offset)
    enough = max(_CLICKS_PER_WEIGHT * weights, _FEWEST_CLICKS)
    plenty = not for_learners and enough < min(tape.clicks, _MOST_CLICKS)
    size = (enough, _OTHERS_WHERE_PLENTY) if plenty else (_MOST_CLICKS, _OTHERS_PER_CLICK)
    steps = _probed_steps(tape)
    sample, rewards, further, probe = _sample(tape, log, start, encoder, offers, size, steps)
    every_fold = for_learners and tape.pairs <= _BRACKET_CELLS
    names, count = tape.further_parts, len(tape.outcomes)
    of_outcomes = (_by_click(names[k::count], sample, further[:, k]) for k in weighed)
    for part, rows in chain(_parts(sample, rewards, wanted), *of_outcomes):
        teaches = part in PARTS
        setting = Setting(encoder, tape.types, traits, binary=part == "rate", strict=not teaches)
        events = max(events, rows.events(setting.binary) if teaches else 0)
        kind = wanted if teaches or isinstance(wanted, str) else "auto"
        fitter = CrossFitter(rows, setting, kind, jobs)
        if model := fitter.fitted(every_fold and teaches):
            models[part] = model
        if fitter.can_tell:
            errors[part] = fitter.errors(probe)
        del fitter  # its designs may be large

    predicted = tuple(part for part in names if part in models)

    def blocks() -> Iterator[dict[str, np.ndarray]]:
        for folds, asked in _batches(tape, log, start, encoder, offers):
            block = {}
            for part, model in models.items():
                if every_fold and part in PARTS:
                    by_fold = model.by_each_fold(asked)
                    block[part] = by_fold[
                        folds[asked.candidates.owner], np.arange(len(asked.pairs))
                    ]
                    block |= {f"{part}-{fold}": each for fold, each in enumerate(by_fold)}
                else:
                    block[part] = model.held_out(folds, asked)
                if model.rival:
                    block[f"{part}-{RIVAL}"] = model.rival.held_out(folds, asked)
            if predicted:
                nothing = np.zeros(len(asked.pairs))
                block[PREDICTED] = np.column_stack([block.pop(part, nothing) for part in names])
            yield block

    kinds = {part: model.kind for part, model in models.items()}
    rivals = [model.rival.kind for model in models.values() if model.rival]
    # Of an attribute's many values, a model learns only those that have the clicks for it.
    sizes = traits.sizes if traits.are_names else traits.sizes.clip(max=_USUAL_VALUES)
    chosen = RowModel(
        kinds,
        True,
        events,
        encoder.vector_size,
        rivals[:1] == [ON_QUARTER],
        int(sizes @ traits.crossed),
    )
    bounded = {part: each for part, each in errors.items() if each}
    unlearnt = None
    if 0 < len(bounded) == len(errors):
        unlearnt = Unlearnt(steps, probe.candidates.owner, bounded, names)
    modelled = tape.with_matrices(blocks(), folder) if models else tape
    return replace(modelled, predicted=predicted), chosen, unlearnt


def _probed_steps(tape: Tape) -> np.ndarray:
    """Evenly spread ones, at which the model's errors are drawn."""
    count = _PROBED_PAIRS[tape.groups is not None] // int(tape.lists.lengths.max())
    return np.unique(np.linspace(0, tape.steps - 1, max(count, 50)).astype(np.int64))


def _batches(
    tape: Tape, log: Rows, start: int, encoder: Encoder, offers: TraitEncoder
) -> Iterator[tuple[np.ndarray, Asked]]:
    """Some rows' folds, and those rows with their candidates."""
    row = 0
    for batch in stream_for_pairs(log, start, log.rows, encoder.names, FOLDS):
        steps = tape.first_steps(np.arange(row, row := row + len(batch.click)))
        asked = _asked(tape, log, encoder, offers, batch.features, batch.pattern, steps)
        yield tape.column("bucket")[steps] % FOLDS, asked


def _asked(
    tape: Tape,
    log: Rows,
    encoder: Encoder,
    offers: TraitEncoder,
    features: pl.DataFrame,
    pattern: np.ndarray | None,
    steps: np.ndarray,
) -> Asked:
    candidates = tape.candidates(steps)
    pairs = offers.of_offers(log, pattern, candidates)
    return Asked(encoder.encode(features), tape.column("type")[steps], candidates, pairs)


def _sample(
    tape: Tape,
    log: Rows,
    start: int,
    encoder: Encoder,
    offers: TraitEncoder,
    size: tuple[int, int],
    probed: np.ndarray,
) -> tuple[Examples, np.ndarray | None, np.ndarray, Asked]:
    """Rows to fit on, with their rewards and further outcomes, and then the ``probed`` steps.
    ``size`` is the most clicks, and how many other rows go with each."""
    probed_rows, probes = tape.column("row")[probed] if "row" in tape.columns else probed, []
    most = _SAMPLE_CELLS // max(len(encoder.levels), 16)
    clicks = min(tape.clicks, size[0], most // 2)
    others = min(max(size[1] * clicks, _FEWEST_OTHERS), _MOST_OTHERS, most - clicks)
    keep = np.minimum([others / max(tape.rows - tape.clicks, 1), clicks / max(tape.clicks, 1)], 1)
    parts, rewards, further, row, rng = [], [], [], 0, np.random.default_rng(0)
    for batch in stream(log, start, log.rows, encoder.names):
        here = (row <= probed_rows) & (probed_rows < row + len(batch.click))
        own = probed_rows[here] - row
        pattern = None if batch.pattern is None else batch.pattern[own]
        probes.append(
            _asked(tape, log, encoder, offers, rows_of(batch.features, own), pattern, probed[here])
        )
        steps = tape.first_steps(np.arange(row, row := row + len(batch.click)))
        weight = (1.0 if batch.weight is None else batch.weight) / keep[batch.click].clip(1e-300)
        if "scored" in tape.columns:
            weight = weight * (tape.column("scored")[steps] > 0)
        kept = np.flatnonzero((rng.random(len(steps)) < keep[batch.click]) & (weight > 0))
        steps, shown = steps[kept], Lists.of_one(batch.resource[kept], len(log.resources))
        parts.append(
            Examples(
                encoder.encode(rows_of(batch.features, kept)),
                tape.column("type")[steps],
                shown.resource,
                offers.of_offers(
                    log, batch.pattern if batch.pattern is None else batch.pattern[kept], shown
                ),
                batch.click[kept],
                weight[kept],
                tape.column("bucket")[steps],
            )
        )
        rewards += [] if batch.reward is None else [batch.reward[kept]]
        further.append(batch.further[kept])
    sample = Examples(*map(np.concatenate, zip(*parts, strict=True)))
    return (
        sample,
        np.concatenate(rewards) if rewards else None,
        np.concatenate(further),
        Asked.joined(probes),
    )


def _parts(
    sample: Examples, rewards: np.ndarray | None, wanted: Any
) -> Iterator[tuple[str, Examples]]:
    """Each part's rows. A supplied classifier predicts the click, and a supplied regressor the
    rewards if there are any."""
    classifies, supplied = hasattr(wanted, "predict_proba"), not isinstance(wanted, str)
    if sample.target.any() and (not supplied or classifies or rewards is None):
        yield "rate", sample
    if not classifies:
        yield from _by_click(PARTS[1:], sample, rewards)


def _by_click(
    parts: Sequence[str], sample: Examples, amounts: np.ndarray | None
) -> Iterator[tuple[str, Examples]]:
    """The rows without a click and those with one, if their ``amounts`` vary."""
    for outcome, part in enumerate(parts):
        own = sample.target == outcome
        if amounts is not None and own.any() and amounts[own].std():
            yield part, sample.take(own)._replace(target=amounts[own])

"""From a replay window and policies to a study that can be run."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from replay.engine.replayer import Replayer
from replay.engine.tape import Tape
from replay.engine.traffic import Traffic
from replay.estimate.estimators import Estimator
from replay.estimate.outcomes.row_model import RowModel, add_row_model, check_choice
from replay.estimate.study import Case, Study
from replay.evaluation.timing import Timing
from replay.features.encoder import Encoder
from replay.features.traits import TraitEncoder
from replay.logs.lists import Lists
from replay.logs.store.stream import Rows, stream, stream_for_pairs
from replay.policies.customers import Scope
from replay.policies.feature_rows import FeatureTable
from replay.policies.working_out import WorkingOut
from replay.theta.model import Theta
from replay.trees.fitting import TreeLearner
from replay.utils.threads import fitting_on_one_thread
from ulwe import Problem

# How many values are in memory at a time: of the features as they are, and as vectors.
_PIECE_CELLS, _VECTOR_CELLS = 1_000_000, 4_000_000


@dataclass(frozen=True)
class Method:
    """How policies are taught and credited."""

    estimator: Estimator
    seed: int
    outcome_model: Any = "auto"
    timing: Timing = field(default_factory=Timing)

    def __post_init__(self) -> None:
        check_choice(self.outcome_model)


@dataclass(frozen=True)
class ReplayWindow:
    """The rows of ``log`` from ``start`` on, as recorded on ``tape`` in ``folder``."""

    log: Rows
    start: int
    theta: Theta | None
    tape: Tape
    traffic: Traffic
    folder: Path
    scope: Scope

    def candidates(self, rows: np.ndarray) -> Lists:
        """Of these rows, which count from ``start``."""
        return self.tape.candidates(self.tape.first_steps(rows))

    @property
    def finer_than_types(self) -> bool:
        """Whether the features could say more than the types do."""
        exact = self.theta is not None and self.theta.types_are_exact(self.log.features)
        return bool(self.log.features) and not (exact and not self.tape.unseen.any())


def encoder_of(log: Rows, start: int, theta: Theta | None) -> Encoder:
    """Θ's own where it fits, so that a policy is served the vector that it was scored on."""
    return (theta and theta.encoder_for(log.features)) or Encoder.of_log(log, start)


def study_of(
    window: ReplayWindow, problems: list[Problem], cases: list[Case], method: Method, jobs: int = 1
) -> tuple[Study, list[str], dict[str, Any]]:
    """The study, notes on how the features were encoded, and the last fits of users' models."""
    log, start, theta, tape = window.log, window.start, window.theta, window.tape
    click_model = theta.model_for(log.catalogue) if theta else None
    cases, fitted = _made_ready(cases, problems, window, method.timing)
    if click_model is not None:
        cases = [Case(named.given_contexts(), index) for named, index in cases]
    policies = [case.policy for case in cases]

    reads_vectors = any(policy.reads_vectors for policy in policies)
    tries_model = _tries_row_model(window, method.outcome_model)
    encoder = encoder_of(log, start, theta) if reads_vectors or tries_model else Encoder([])
    model, unlearnt = (
        RowModel({}, unread=window.finer_than_types or not log.catalogue.is_plain),
        None,
    )
    if tries_model and (encoder.levels or not log.catalogue.is_plain):
        for_learners = any(policy.learns_features for policy in policies)
        with fitting_on_one_thread():
            tape, model, unlearnt = add_row_model(
                tape,
                log,
                start,
                encoder,
                method.outcome_model,
                for_learners,
                problems[0].weighed,
                window.folder,
                jobs,
            )
    if reads_vectors and encoder.vector_size:
        tape = tape.with_matrices(_vectors(window, encoder), window.folder)
        problems = [replace(problem, vector_size=encoder.vector_size) for problem in problems]
    foreseen = any(problems[0].outcomes[k].model for k in problems[0].weighed)
    readers = [x for x in policies if x.reads_contexts or (foreseen and x.foresees_by_context)]
    if theta and click_model and readers:
        if theta.features:
            batches = stream(log, start, log.rows, theta.features)
            contexts = ({"context": theta.contexts(each.features)} for each in batches)
            tape = tape.with_matrices(contexts, window.folder)
        if click_model.traits.of_pairs:
            tape = tape.with_matrices(_pairs(window, theta.offers), window.folder)
        problems = [replace(problem, model=click_model) for problem in problems]

    features = FeatureTable() if all(x.compiled for x in policies) else _feature_table(window)
    updates = None
    if method.timing != Timing():
        updates = method.timing.updates(log, start + tape.rows_of())
    replayer = Replayer(tape, window.traffic.marks, features, updates)
    study = Study.of(
        replayer, method.estimator, window.traffic, problems, cases, method.seed, model, unlearnt
    )
    return study, [encoder.vector_note] if reads_vectors and encoder.vector_note else [], fitted


def _made_ready(
    cases: list[Case], problems: list[Problem], window: ReplayWindow, timing: Timing
) -> tuple[list[Case], dict[str, Any]]:
    """With rules and models worked out for the window's rows, and trees learnt."""
    log, start, tape = window.log, window.start, window.tape
    steps = tape.rows_of() if "row" in tape.columns else None
    updates = None if timing == Timing() else timing.updates(log, np.arange(start, log.rows))
    told = window.theta, window.scope, steps, window.candidates, updates
    working_out = WorkingOut(log, start, *told)
    trees = TreeLearner(log, start, "scored" in tape.columns, steps)
    for maker in (working_out, trees):
        cases = [Case(maker.ready(named, problems[index]), index) for named, index in cases]
    return cases, working_out.fitted


def _tries_row_model(window: ReplayWindow, wanted: Any) -> bool:
    if not window.log.catalogue.is_plain:
        return wanted != "types"
    if wanted == "auto":
        return window.finer_than_types
    return wanted != "types" and bool(window.log.features)


def _vectors(window: ReplayWindow, encoder: Encoder) -> Iterator[dict[str, np.ndarray]]:
    log, size = window.log, _VECTOR_CELLS // encoder.vector_size
    for batch in log.batches(window.start, log.rows, encoder.names, size):
        yield {"vector": encoder.vectors(encoder.encode(batch.features))}


def _pairs(window: ReplayWindow, offers: TraitEncoder) -> Iterator[dict[str, np.ndarray]]:
    log, row = window.log, 0
    for batch in stream_for_pairs(log, window.start, log.rows, width=len(offers.pairs.levels)):
        candidates = window.candidates(np.arange(row, row := row + len(batch.click)))
        yield {"pairs": offers.of_offers(log, batch.pattern, candidates)}


def _feature_table(window: ReplayWindow) -> FeatureTable:
    """What a Python policy is shown of each arrival."""
    log = window.log
    size = _PIECE_CELLS // max(len(log.features), 1)
    batches = log.batches(window.start, log.rows, list(log.features), size)
    return FeatureTable.written((batch.features for batch in batches), window.folder)

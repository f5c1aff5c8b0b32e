"""From a replay window and policies to a study that can be run."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from replay.engine.replayer import Replayer
from replay.engine.tape import Tape
from replay.engine.traffic import Traffic
from replay.estimate.estimators import Estimator
from replay.estimate.outcomes.row_model import RowModel, add_row_model, check_choice
from replay.estimate.resampling import fold_key
from replay.estimate.study import Case, Study
from replay.evaluation.timing import Timing
from replay.features.encoder import Encoder
from replay.logs.store.stream import Rows, stream
from replay.policies.customers import Scope
from replay.policies.feature_rows import FeatureTable
from replay.policies.working_out import WorkingOut
from replay.theta.model import Theta
from replay.trees.fitting import TreeLearner
from replay.utils.errors import require_whole
from replay.utils.threads import fitting_on_one_thread
from ulwe import Problem

_PIECE_CELLS = 1_000_000


@dataclass(frozen=True)
class Method:
    """How policies are taught and credited."""

    estimator: Estimator
    replicates: int
    seed: int
    outcome_model: Any = "auto"
    timing: Timing = field(default_factory=Timing)

    def __post_init__(self) -> None:
        require_whole("--replicates", self.replicates, 2, 100_000)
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
) -> tuple[Study, list[str]]:
    """The study, and notes on how the features were encoded."""
    log, start, tape, wanted = window.log, window.start, window.tape, method.outcome_model
    updates = (
        None if method.timing == Timing() else method.timing.updates(log, start + tape.rows_of())
    )
    steps = tape.rows_of() if "row" in tape.columns else None
    trees = TreeLearner(log, start, method.seed, "scored" in tape.columns, steps)
    for maker in (WorkingOut(log, start, window.theta, window.scope, steps), trees):
        cases = [Case(maker.ready(named, problems[index]), index) for named, index in cases]
    theta, model = window.theta, RowModel({})
    click_model = theta.model_for(log.resources) if theta else None
    if click_model is not None:
        cases = [Case(named.given_contexts(), index) for named, index in cases]
    policies = [case.policy for case in cases]
    reads = any(policy.reads_vectors for policy in policies)
    tries = wanted != "types" and (window.finer_than_types or (wanted != "auto" and log.features))
    encoder = encoder_of(log, start, theta) if reads or tries else Encoder([])
    if tries and encoder.levels:
        learners = any(policy.learns_features for policy in policies)
        with fitting_on_one_thread():
            inputs = tape, log, start, encoder, wanted, learners
            tape, model = add_row_model(*inputs, fold_key(method.seed), window.folder, jobs)
    if reads and encoder.vector_size:
        batches = log.batches(start, log.rows, encoder.names, 4_000_000 // encoder.vector_size)
        blocks = ({"vector": encoder.vectors(encoder.encode(each.features))} for each in batches)
        tape = tape.with_matrices(blocks, window.folder)
        problems = [replace(problem, vector_size=encoder.vector_size) for problem in problems]
    if theta and click_model and any(policy.reads_contexts for policy in policies):
        batches = stream(log, start, log.rows, theta.features)
        blocks = ({"context": theta.contexts(each.features)} for each in batches)
        tape = tape.with_matrices(blocks, window.folder)
        problems = [replace(problem, model=click_model) for problem in problems]
    shown = FeatureTable()
    if not all(policy.compiled for policy in policies):
        size = _PIECE_CELLS // max(len(log.features), 1)
        batches = log.batches(start, log.rows, list(log.features), size)
        shown = FeatureTable.written((batch.features for batch in batches), window.folder)
    replayer = Replayer(tape, window.traffic.marks, shown, updates)
    runs = method.replicates, method.seed
    study = Study.of(replayer, method.estimator, window.traffic, problems, cases, *runs, model)
    study = study.with_shortcuts(window.folder)
    return study, [encoder.vector_note] if reads and encoder.vector_note else []

"""``fit-theta``, and what ``evaluate`` shares with it."""

from numbers import Real
from typing import Any

from replay.evaluation.dataset import Dataset, load
from replay.evaluation.options import FitThetaOptions
from replay.logs.options import CheckKeywords, LogOptions
from replay.logs.store.workspace import Workspace
from replay.theta.fit_options import FitKeywords, FitOptions
from replay.theta.model import Theta
from replay.utils.errors import InputError
from replay.utils.files import check_outputs
from replay.utils.findings import gravest_first
from replay.utils.options import Options
from replay.utils.progress import Progress


def fit_into_workspace(source: Any, options: FitThetaOptions) -> Theta:
    reading, progress, history = (
        log_options_of(options),
        Progress(options.progress),
        options.history,
    )
    if not isinstance(history, Real) or not 0 < float(history) <= 1:
        raise InputError(f"--history is {history!r}. It must be above 0 and at most 1.")
    check_outputs([options.output], paths_in(source, *reading.given.values()))
    with Workspace(options.workspace) as workspace:
        log = load(workspace, source, reading, progress)
        for warning in gravest_first(log.warnings):
            progress.warn(warning)
        for note in log.notes:
            progress.say(note)
        dataset = Dataset.fit(log, float(history), fit_options_of(options), options.seed, progress)
        assert dataset.theta is not None
        if options.output is not None:
            dataset.theta.save(options.output)
        dataset.commit(workspace)
    return dataset.theta


def log_options_of(options: Options) -> LogOptions:
    return LogOptions(**options.among(CheckKeywords))


def fit_options_of(options: Options) -> FitOptions:
    return FitOptions(**options.among(FitKeywords))


def paths_in(*sources: Any) -> list[Any]:
    """What may name a file, each list taken apart."""
    return [
        path for each in sources for path in (each if isinstance(each, list | tuple) else [each])
    ]

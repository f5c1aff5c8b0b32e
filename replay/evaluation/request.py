"""What an evaluation is asked for, checked as far as that can be done before the log is loaded."""

import os
from dataclasses import dataclass
from numbers import Real
from typing import Any

from replay.estimate.estimators import parse_estimator
from replay.evaluation.loading import log_options_of, paths_in
from replay.evaluation.options import EvaluateOptions, MethodKeywords
from replay.evaluation.provenance import spelled
from replay.evaluation.study_setup import Method
from replay.evaluation.sweep import Sweep
from replay.evaluation.timing import Timing
from replay.logs.options import LogKeywords, LogOptions
from replay.policies.resolve import Entry, entries_of, with_baseline
from replay.report.earlier import promised_policy
from replay.report.report import Report
from replay.theta.fit_options import FitKeywords
from replay.theta.model import Theta
from replay.utils.addresses import scrubbed
from replay.utils.errors import InputError
from replay.utils.files import check_outputs
from replay.utils.options import declared, flag_of
from replay.utils.phrases import listed, short_names, shown


@dataclass(frozen=True)
class Request:
    """
    Attributes:
        source: The log as the user gave it. None for the workspace's.
        baseline: The name of the entry that the others are set against.
        required: That of the entry that must be shown to beat it.
        theta, earlier: What ``--theta`` and ``--against`` name, loaded.
    """

    source: Any
    entries: list[Entry]
    baseline: str | None
    required: str | None
    options: EvaluateOptions
    reading: LogOptions
    method: Method
    sweep: Sweep | None
    theta: Theta | None
    earlier: Report | None

    @classmethod
    def of(cls, source: Any, policies: Any, options: EvaluateOptions) -> "Request":
        theta, earlier = options.theta, options.against
        if not isinstance(earlier, Report | None):
            earlier = Report.load(earlier)
        entries, baseline = _compared(entries_of(policies), options, earlier)
        required = _required(entries, baseline, options.require)
        sweep = None if options.sweep is None else Sweep.parse(options.sweep)
        method = Method(
            estimator=parse_estimator(options.estimator, options.clip),
            seed=options.seed,
            outcome_model=options.outcome_model,
            timing=Timing.parse(options.update_every, options.delay),
        )
        _refuse_idle_options(source, options)
        keep = tuple(start for entry in entries for start in entry.reads)
        reading = log_options_of(options).changed(keep=keep)
        inputs = source, options.budgets, theta, options.against, *reading.given.values()
        check_outputs(outputs_of(options), paths_in(*inputs, *(entry.file for entry in entries)))
        for entry in entries:
            entry.check()
        if isinstance(theta, str | os.PathLike):
            theta = Theta.load(theta)
        return cls(
            source, entries, baseline, required, options, reading, method, sweep, theta, earlier
        )

    def flags(self, default: str | None) -> dict[str, Any]:
        """Those that repeat it on the same log and Θ, with the ``default`` that was found."""
        options = self.options
        flags: dict[str, Any] = {"policy": list(map(_as_flag, self.entries))}
        flags |= {
            k: spelled(v) for k, v in options.unusual().items() if k in declared(MethodKeywords)
        }
        return flags | {
            "baseline": options.baseline and (self.baseline or options.baseline),
            "default": default,
            "sweep": self.sweep and f"{self.sweep.parameter}={','.join(self.sweep.values)}",
            "seed": options.seed,
        }


def _compared(
    entries: list[Entry], options: EvaluateOptions, earlier: Report | None
) -> tuple[list[Entry], str | None]:
    """With the baseline's name. ``logged`` is added where a gate has no other baseline, and where
    only it can stand for what an earlier run promised."""
    promised = promised_policy(earlier).name if earlier else None
    needs_logged = promised is not None and all(each.label != promised for each in entries)
    needs_logged |= options.require is not None and options.baseline is None
    if needs_logged and not any(each.is_logged or each.label == "logged" for each in entries):
        entries = [*entries, Entry("logged", "logged")]
    return with_baseline(entries, options.baseline)


def _required(entries: list[Entry], baseline: str | None, given: str | None) -> str | None:
    """It may go by its name, its text or its short label."""
    if given is None:
        return None
    labels = short_names([each.label for each in entries])
    texts = {each.source: each.label for each in entries if isinstance(each.source, str)}
    known = {short: name for name, short in labels.items()} | texts | {x: x for x in labels}
    if given not in known:
        raise InputError(
            f"--require is {shown(given)}. Name one of the policies: {listed(labels)}."
        )
    if baseline in (None, known[given]):
        raise InputError(
            f"--require needs another policy for {shown(given)} to beat. Set --baseline."
        )
    return known[given]


def _as_flag(entry: Entry) -> str:
    text = spelled(entry.source)
    is_named = isinstance(entry.source, str) and entry.label != scrubbed(entry.source)
    return f"{entry.label}={text}" if is_named else text


def outputs_of(options: EvaluateOptions) -> list[Any]:
    return [options.json, options.html, options.trace]


def _refuse_idle_options(source: Any, options: EvaluateOptions) -> None:
    history, fitting = options.history, list(options.among(FitKeywords))
    if history is not None and not (isinstance(history, Real) and 0 <= float(history) < 1):
        raise InputError(f"--history is {history!r}. It must be at least 0 and below 1.")
    loading = [*([] if history is None else ["history"]), *options.among(LogKeywords), *fitting]
    if source is None and loading:
        flag = flag_of(loading[0])
        raise InputError(
            f"{flag} applies when a log is loaded, and none was named. Name the log, or give "
            f"{flag} to `replay fit-theta`."
        )
    if fitting and (options.theta is not None or history == 0):
        cause = "--history 0" if options.theta is None else "--theta"
        raise InputError(f"--{fitting[0]} applies when Θ is fitted. Leave it or {cause} out.")

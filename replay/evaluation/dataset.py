"""A log and its Θ: loading and fitting them, reopening them, and saying how to make them again."""

import hashlib
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from replay.evaluation.provenance import provenance, spelled
from replay.evaluation.reloading import recipe_of
from replay.logs.options import LogOptions
from replay.logs.sources.origin import changes_since
from replay.logs.store.log import Log
from replay.logs.store.sketch import last_seen, sketch
from replay.logs.store.stream import stream
from replay.logs.store.workspace import Workspace
from replay.report.plot_data import Provenance
from replay.theta.fit_options import FitOptions
from replay.theta.model import Theta, from_json, to_json
from replay.utils.addresses import is_remote
from replay.utils.errors import Notice
from replay.utils.findings import found
from replay.utils.phrases import counted, listed
from replay.utils.progress import Progress

_LISTS = ("features", "columns")
# With fewer clicks than this for each resource, even half of a log is a thin history.
_ENOUGH_CLICKS = 10


@dataclass(frozen=True)
class Dataset:
    """Rows from ``start`` on are replayed. ``recipe`` holds the flags that gave Θ and ``start``."""

    log: Log
    theta: Theta | None
    start: int
    recipe: dict[str, Any]
    warnings: tuple[Notice, ...] = ()

    @classmethod
    def fit(
        cls, log: Log, history: float, fitting: FitOptions, seed: int, progress: Progress
    ) -> "Dataset":
        if history == 0:
            return cls(log, None, 0, {"history": 0})
        start = _history_rows(log, history)
        with progress.waiting("Fitting Θ"):
            from replay.theta.fit import fit

            theta = fit(log, start, fitting, seed)
        theta = _advised(theta, log).knowing(sketch(log, start, theta.features))
        theta = theta.with_own_types(log.own_types, log.catalogue)
        recipe = {"history": float(history), **fitting.to_dict(), "seed": int(seed)}
        return cls(log, theta, start, recipe)

    @classmethod
    def under(cls, theta: Theta, source: Any, log: Log, history: float | None) -> "Dataset":
        """``log`` under a Θ that was fitted earlier, and that came from ``source``."""
        recipe = {"theta": spelled(source), "history": history}
        return cls(log, theta, _history_rows(log, history or 0.0), recipe)._past_seen_rows(theta)

    @classmethod
    def reopen(cls, workspace: Workspace, keep: tuple[str, ...], progress: Progress) -> "Dataset":
        """If its files have changed, the log is loaded again, with the columns to ``keep``."""
        log, stored, settings = workspace.current()
        theta = from_json(stored, "The workspace's Θ") if stored else None
        dataset = cls(log, theta, settings["start"], settings["recipe"])
        changed, unchecked = changes_since(log.origin)
        if changed:
            return dataset._reloaded(workspace, changed, keep, progress)
        progress.say(_describe(log))
        if unchecked:
            message = (
                f"{listed(unchecked)} could not be checked for changes since the workspace loaded "
                "it, so this report is about the rows as they were. If it has changed, run `replay "
                "fit-theta` on it again, or name it in this command."
            )
            dataset = replace(dataset, warnings=(found("unchecked_source", message),))
        return dataset._past_seen_rows(theta) if theta and "theta" in dataset.recipe else dataset

    def _reloaded(
        self, workspace: Workspace, changed: list[str], keep: tuple[str, ...], progress: Progress
    ) -> "Dataset":
        names = listed(name if is_remote(name) else Path(name).name for name in changed)
        cause, recipe = f"{names} has been written to since the workspace loaded it", self.recipe
        sources, options = recipe_of(self.log, cause)
        options = options.changed(keep=options.keep + keep)
        given = self.theta if "theta" in recipe else None
        log = load(workspace, sources, options, progress, given)
        if given is not None:
            dataset = Dataset.under(given, recipe["theta"], log, recipe["history"])
        else:
            fitting = FitOptions(**{name: recipe.get(name) for name in FitOptions().to_dict()})
            dataset = Dataset.fit(log, recipe["history"], fitting, recipe.get("seed", 0), progress)
        dataset.commit(workspace)
        finding = found("reloaded", f"{cause}, so it was loaded again.")
        return replace(dataset, warnings=(finding, *dataset.warnings))

    def _past_seen_rows(self, theta: Theta) -> "Dataset":
        """A policy that uses Θ would be scored on clicks that it knows."""
        log = self.log
        if not set(theta.features) <= set(log.features):
            return self  # it is refused for that
        stop = theta.rows_seen(log) or last_seen(log, self.start, theta.features, theta.sketch)
        if stop is None or stop >= log.rows:
            which = "some of the replayed rows, by their ids" if stop is None else "these very rows"
            message = (
                f"The history's model was fitted on {which}, so policies that use it would be "
                "scored on clicks that they know. Give a later log, or leave --theta out."
            )
            return replace(self, warnings=(*self.warnings, found("theta_saw_log", message)))
        if stop <= self.start:
            return self
        message = (
            f"The history's model was fitted on rows among the first {stop:,} of this log, so only "
            "the later ones are replayed. Totals and limits are for those."
        )
        return replace(self, start=stop, warnings=(*self.warnings, found("seen_rows", message)))

    def commit(self, workspace: Workspace) -> None:
        stored = to_json(self.theta) if self.theta else None
        workspace.commit(self.log, stored, {"start": self.start, "recipe": self.recipe})

    def provenance(self, flags: dict[str, Any]) -> Provenance:
        """How to repeat an evaluation of this log with ``flags``."""
        log = self.log
        reading = {
            name: ",".join(value) if name in _LISTS and isinstance(value, list) else value
            for name, value in log.options.items()
            if name != "seed"
        }
        facts = {
            "log": f"{', '.join(log.sources)}: {log.rows:,} rows, {self.start:,} of them history",
            **log.mapping,
        }
        if self.theta:
            sizes = map(counted, self.theta.candidates.shape, ("type", "resource", "candidate"))
            digest = hashlib.sha256(to_json(self.theta).encode()).hexdigest()
            facts["history's model"] = (
                f"{', '.join(sizes)}; its file's SHA-256 starts with {digest[:12]}"
            )
        loaded = log.options.get("seed", 0) if "shuffle" in log.options else flags["seed"]
        if (seed := self.recipe.get("seed", loaded)) == flags["seed"]:
            return provenance(facts, (["evaluate", *log.sources], reading | self.recipe | flags))
        # The workspace was filled under another seed. Without a Θ to fit, evaluate does that.
        command, quick = "fit-theta", {}
        if "seed" not in self.recipe:
            command, quick = "evaluate", {"policy": "logged", "replicates": 2, "seed": seed}
        first = [command, *log.sources], reading | self.recipe | quick
        return provenance(facts, first, (["evaluate"], flags))


def load(
    workspace: Workspace,
    source: Any,
    options: LogOptions,
    progress: Progress,
    theta: Theta | None = None,
) -> Log:
    with progress.waiting("Loading the log"):
        log = workspace.load(
            source,
            options.changed(needed=(*theta.features, *theta.offers.pairs.names) if theta else ()),
        )
    progress.say(_describe(log))
    return log


def _advised(theta: Theta, log: Log) -> Theta:
    """Θ's fit sees only the history, and advises a longer one. The whole log may rule that out."""
    if all(warning.code != "thin_history" for warning in theta.warnings):
        return theta
    clicks = 0
    for batch in stream(log, 0, log.rows):
        clicks += int(batch.click.sum())
        if clicks >= _ENOUGH_CLICKS * len(log.resources):
            return theta
    message = (
        f"The whole log has {counted(clicks, 'click')} for "
        f"{counted(len(log.resources), 'resource')}, so the history's rates are rough and lean on "
        "the overall click rate. A longer history would not mend that. Log more rows."
    )
    advised = [Notice(x.code, message) if x.code == "thin_history" else x for x in theta.warnings]
    return replace(theta, warnings=tuple(advised))


def _describe(log: Log) -> str:
    chosen = "".join(f"\n  {role}: {choice}" for role, choice in log.mapping.items())
    size = f"{counted(log.rows, 'row')}, {counted(len(log.resources), 'resource')}"
    return f"{', '.join(log.sources)}: {size}{chosen}"


def _history_rows(log: Log, history: float) -> int:
    return int(log.rows * history + 1e-6)

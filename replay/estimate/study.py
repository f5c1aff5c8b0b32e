"""Everything that a worker needs to make any run of an evaluation."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Literal, NamedTuple

import numpy as np

from replay.engine.amounts import CLICKS, REWARD
from replay.engine.crediting import Smoothing
from replay.engine.influence import Meter
from replay.engine.ledger import Held
from replay.engine.replayer import Luck, Recorder, Replayer, Resample
from replay.engine.totals import RunTotals, prices_of
from replay.engine.traffic import Traffic
from replay.estimate.benchmark.by_features import best_by_features
from replay.estimate.benchmark.groups import Groups
from replay.estimate.benchmark.headroom import Headroom, headroom_of
from replay.estimate.benchmark.sampled_plan import SampledPlan
from replay.estimate.estimators import DirectMethod, Estimator, OnPolicy
from replay.estimate.inference.worse_rates import worse_rates
from replay.estimate.outcomes.evidence import Evidence
from replay.estimate.outcomes.periods import smoothing_for
from replay.estimate.outcomes.row_model import RIVAL, RowModel, with_teacher
from replay.estimate.outcomes.table import effective, pool
from replay.estimate.outcomes.unlearnt import Unlearnt
from replay.estimate.resampling import copies_in
from replay.estimate.table_influence import TableInfluence
from replay.policies.named import NamedPolicy, default_policy
from ulwe import Problem

#: What ``logged`` is called where it runs without the limits, as it really did.
PRODUCTION = "production as it ran"
# With fewer clicks than this for each resource, a total is far from linear within its interval.
_FEW_CLICKS = 200
Kind = Literal["plain", "resampled", "blind", "rival", "fall"]


class Case(NamedTuple):
    """A policy, and the index of the problem that it faces."""

    policy: NamedPolicy
    problem: int


class Task(NamedTuple):
    """One run of each of some ``cases``. Runs with the same ``number`` have the same luck.

    | kind | the runs are |
    |---|---|
    | plain | on the log as it is |
    | resampled | on a reweighting of it, from a ``block`` of that size |
    | blind | taught by the outcome model that never saw the fold ``number`` |
    | rival | taught by the outcome model's rival |
    | fall | what is lost under the worst rates that the log allows |
    """

    kind: Kind
    number: int
    cases: tuple[int, ...]
    block: int = 0


@dataclass(frozen=True)
class Study:
    """``smoothing`` has an entry for each problem, and the first so many are ``benchmarked``.
    After the cases that were asked for come the feature benchmark of each of those, if there is a
    per-row model, and then everyone's default, if there is one. ``log`` is the log as it is.

    A catalogue has no ``groups``, since nothing is planned by type. Its limits are priced by the
    ``feature_prices`` of each problem. ``headroom`` has each problem's too, if the log bounds it.
    """

    replayer: Replayer
    estimator: Estimator
    traffic: Traffic
    groups: Groups | None
    evidence: Evidence
    table: TableInfluence
    log: Resample
    problems: list[Problem]
    smoothing: list[Smoothing]
    cases: list[Case]
    seed: int
    model: RowModel
    benchmarked: int
    feature_prices: list[np.ndarray]
    headroom: list[Headroom]

    @classmethod
    def of(
        cls,
        replayer: Replayer,
        estimator: Estimator,
        traffic: Traffic,
        problems: list[Problem],
        cases: list[Case],
        seed: int,
        model: RowModel,
        unlearnt: Unlearnt | None = None,
    ) -> "Study":
        tape, cases = replayer.tape, [*cases]
        evidence = Evidence.gather(tape, traffic)
        groups = None if problems[0].is_catalogue else Groups.of(tape, problems[0])
        by_type = evidence.table(evidence.totals, np.zeros(evidence.guess.shape))
        # Production is last, and has a problem of its own that nothing is measured against.
        has_production = cases[-1].policy.on_policy and cases[-1].policy.name == PRODUCTION
        benchmarked = len(problems) - has_production
        by_features = bool(model.kinds) or groups is None
        planned = problems[:benchmarked] if by_features or unlearnt else []
        plans = [SampledPlan(tape, problem, evidence) for problem in planned]
        for index, plan in enumerate(plans if by_features else []):
            cases.append(Case(best_by_features(plan, problems[index], groups), index))
        if problems[0].default is not None:
            cases.append(Case(default_policy(problems[0].default), 0))
        return cls(
            replayer=replayer,
            estimator=estimator.fitted(tape),
            traffic=traffic,
            groups=groups,
            evidence=evidence,
            table=TableInfluence.of(tape, evidence, traffic),
            log=evidence.resample(tape),
            problems=problems,
            smoothing=[smoothing_for(p, tape, by_type, evidence.design.outcomes) for p in problems],
            cases=cases,
            seed=seed,
            model=model,
            benchmarked=benchmarked,
            feature_prices=[] if groups else [plan.prices for plan in plans],
            headroom=[headroom_of(plan, unlearnt) for plan in plans] if unlearnt else [],
        )

    @property
    def feature_cases(self) -> slice:
        """Where the feature benchmarks are among the cases."""
        stop = len(self.cases) - (0 if self.problems[0].default is None else 1)
        return slice(
            stop - (self.benchmarked if self.model.kinds or self.groups is None else 0), stop
        )

    def estimator_of(self, case: Case) -> Estimator:
        if not case.policy.on_policy:
            return self.estimator
        tape, default = self.replayer.tape, self.problems[0].default
        return OnPolicy(model=tape.has_rewards or tape.units > 0 or default is not None)

    def has_luck(self, case: Case) -> bool:
        """Whether two runs on the same log can differ."""
        draws_lots = self.problems[case.problem].caps or self.estimator_of(case).scheme().acceptance
        return bool(draws_lots) or not case.policy.is_rule

    def reacts(self, case: Case) -> bool:
        """Whether other outcomes could lead to other offers."""
        return case.policy.learns or Meter.of(self.problems[case.problem]).columns > 0

    def may_fall(self, case: Case) -> bool:
        """Whether it may owe to the log's luck that it fills a limit on outcomes."""
        problem, clicks = self.problems[case.problem], effective(self.evidence.whole)[1].sum()
        limited = Meter.of(problem).columns > 0 and self.estimator_of(case).simulates
        return (
            case.policy.learns and limited and clicks < _FEW_CLICKS * self.evidence.guess.shape[1]
        )

    def compile(self) -> None:
        """The policies' own kernels. On a first run, another process has the loop in hand."""
        for named, problem in self.cases:
            if named.compiled and not problem:
                self.replayer.compile(named, self.problems[0])

    def compute(self, task: Task) -> list[RunTotals]:
        tape, cases = self.replayer.tape, [self.cases[index] for index in task.cases]
        if task.kind == "resampled":
            resample = self.evidence.resample(tape, copies_in(task.number, task.block))
            return [_slim(self.run(case, task.number, resample=resample)) for case in cases]
        if task.kind == "fall":
            return [self._fall(case, task.number) for case in cases]
        study = self
        if task.kind != "plain":
            tape = with_teacher(tape, RIVAL if task.kind == "rival" else task.number)
            log = self.evidence.resample(tape) if task.kind == "rival" else self.log
            study = replace(self, replayer=replace(self.replayer, tape=tape), log=log)
        return [study._with_all_influence(case, study.run(case, task.number)) for case in cases]

    def run(
        self,
        case: Case,
        number: int = 0,
        recorder: Recorder | None = None,
        resample: Resample | None = None,
    ) -> RunTotals:
        """The seed decides a policy's own luck, and a rule has none."""
        luck = Luck.of(0 if case.policy.is_rule else self.seed, number)
        problem = self.problems[case.problem]
        one_pass = partial(self.replayer.run, case.policy, problem, resample or self.log, luck)
        return self.estimator_of(case).replay(one_pass, self.smoothing[case.problem], recorder)

    def _fall(self, case: Case, number: int) -> RunTotals:
        """The outcome model alone credits both runs, which leaves little luck in the gap."""
        study, whole = replace(self, estimator=DirectMethod()), self.evidence.whole
        run, prices = study.run(case, number), prices_of(self.problems[case.problem]).profit
        click = prices[:, CLICKS] + prices[:, REWARD] * self.table.reward
        tape = self.replayer.tape
        factors = tape.by_resource(
            worse_rates(pool(whole), effective(whole)[0], tape.by_group(run.offers * click))
        )
        outcomes = [replace(each, rates=each.rates * factors) for each in self.log.outcomes]
        worse = study.run(case, number, resample=replace(self.log, outcomes=outcomes))
        return _slim(replace(run, booked=run.booked - worse.booked))

    def _with_all_influence(self, case: Case, run: RunTotals) -> RunTotals:
        estimator, table = self.estimator_of(case), self.table
        meter, scheme = Meter.of(self.problems[case.problem]), estimator.scheme()
        if scheme.model:
            unweighed = run.offers - run.matches.by_cell
            table.add_rows(run.influence, meter, self.replayer.tape, self.log.outcomes, unweighed)
        if not (scheme.on_policy or scheme.acceptance):
            table.add_unseen(run.influence, meter, self.replayer.tape, run.offers)
        influence = table.centred(run.influence)
        if estimator.normalises:
            influence = table.normalised(influence, meter, run.booked, run.matches.weight.item())
        return replace(run, influence=influence, held=Held.nothing())


def _slim(run: RunTotals) -> RunTotals:
    """What is read of a resampled run."""
    return RunTotals(
        booked=run.booked,
        profit_at=run.profit_at[-1:],
        offers=run.offers,
        used_at=run.used_at[-1:].copy(),
        ran_out=run.ran_out,
        short=run.short,
        unserved=run.unserved,
        switch=run.switch,
        by_segment=run.by_segment,
    )

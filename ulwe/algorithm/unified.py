"""Unified Learning-while-Earning (Zhang, Qin and Chou, ICML 2024), under either set of rules."""

from typing import Any

import numpy as np

from ulwe.algorithm.by_row import ByRow, corrections
from ulwe.algorithm.paper import Paper
from ulwe.algorithm.switch import Switch, SwitchState
from ulwe.algorithm.tracking import Tracking
from ulwe.limits import NEVER
from ulwe.problem import Problem
from ulwe.runtime.compiled import CompiledPolicy
from ulwe.runtime.offer import Offer

RULES = ("tracking", "paper")


class Unified(CompiledPolicy):
    """The one policy behind ``ulwe``, ``ulwe-paper``, ``lp`` and ``adv``."""

    #: Whether it may follow the LP, and whether it may use the fallback.
    plans, balances = True, True
    rules, resolves, delta = "tracking", 20, 0.05
    optimism, sharing, drift, overbook = 0.25, 1.0, 0.3, 1.0
    by, learns_contexts = "rows", True
    log_odds: np.ndarray | None = None

    @property
    def reads_contexts(self) -> bool:
        return self.by == "rows" and self.rules == "tracking"

    @property
    def takes_catalogues(self) -> bool:
        """Only the fallback does without a plan that names each resource."""
        return self.reads_contexts and self.balances

    @property
    def switch(self) -> Switch | None:
        """When and why this run switched, if it has."""
        return self.state.switch.made

    @property
    def could_switch(self) -> bool:
        """Whether this run began with a plan that it was free to leave."""
        return self.balances and (self.state.switch.step.item() == NEVER or self.switch is not None)

    @property
    def removed_at(self) -> np.ndarray:
        """The step at which each of Θ's candidates was ruled out, or NEVER; shape (n, K).
        It is empty for a run that goes by rows."""
        return self._variant.removed_at

    def prepare(self, problem: Problem, rng: np.random.Generator) -> Any:
        if self.rules not in RULES:
            raise ValueError(f"rules is {self.rules}. It must be tracking or paper")
        by_row = self.log_odds is not None or (self.reads_contexts and problem.model is not None)
        plans = self.plans and not (self.balances and by_row and problem.is_catalogue)
        switch = SwitchState.at_start(plans, self.balances)
        self._variant: ByRow | Tracking | Paper
        if self.log_odds is not None:
            self._variant = ByRow(problem, corrections(problem), switch, self, self.log_odds)
        elif by_row and problem.model is not None:
            self._variant = ByRow(problem, problem.model, switch, self)
        elif self.rules == "tracking":
            if self.balances and problem.caps and problem.limit_table.capacity.min() < np.inf:
                # A plan by type knows no pages or caps. It would count on offers that they bar,
                # and leave the limits unspent.
                switch = SwitchState.at_start(plans=False, allowed=True)
            self._variant = Tracking(problem, switch, self)
        else:
            self._variant = Paper(problem, switch)
        return self._variant.state

    def replan(self, step: int, offer: Offer) -> None:
        self._variant.replan(step, offer)

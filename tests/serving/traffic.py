"""Customers for a server, in a world whose click rates are known."""

from datetime import UTC, datetime, timedelta

import numpy as np

import replay
from tests.support import NAMES, RATES

START, MINUTE = datetime(2024, 3, 30, 12, tzinfo=UTC), timedelta(minutes=1)
LEFT = {"side": "left"}


class Traffic:
    """A customer comes each minute. Only clicks are reported, ten minutes later."""

    def __init__(self, seed=0, ages=False):
        self.ages = ages
        self.rng, self.decisions, self.clicked = np.random.default_rng(seed), [], []

    def serve(self, server, arrivals):
        for step in range(len(self.decisions), len(self.decisions) + arrivals):
            side, luck = self.rng.integers(2), self.rng.random()
            age = {"age": self.rng.normal()} if self.ages else {}
            decision = server.choose(
                {"side": ["left", "right"][side]} | age, time=START + step * MINUTE
            )
            self.decisions.append(decision)
            self.clicked.append(luck < RATES[side] @ (decision.resource == NAMES))
            if step >= 10 and self.clicked[step - 10]:
                server.learn(step - 10, click=True)
        return self

    def finish(self, server):
        """The profit, if a click on b earns 1, any other 2, and an offer of c costs 0.05."""
        for step in range(len(self.decisions) - 10, len(self.decisions)):
            server.learn(step, self.clicked[step])
        offers = np.array([each.resource for each in self.decisions])
        return (1 + (offers != "b")) @ self.clicked - 0.05 * (offers == "c").sum()


def server_of(policy, theta, budgets=None, **options):
    defaults = {"horizon": 6_000, "start": START, "wait": "15m", "journal": ":memory:"}
    return replay.Server(policy, theta, budgets, **defaults | options)


def loaded(state):
    return replay.Server.load(state, journal=":memory:")

"""What Θ expects of one offer, by which a server holds capacity back until its outcome is known."""

import math
from typing import NamedTuple

import numpy as np

from replay.serving.campaign import Campaign
from ulwe import Arrival
from ulwe._kernels import Record, quick_entry
from ulwe.beliefs.logistic import Logistic, meet, odds_of, sigmoid
from ulwe.outcomes import at_rates

# A high guess is this many standard errors up, in log odds, as the highest of Θ's candidates is.
_HIGH = 2.0


class Chances(NamedTuple):
    """The chance of a click, and a ``high`` guess of that."""

    expected: float
    high: float


class _Request(Record):
    """Room for one arrival, and for the two chances."""

    context: np.ndarray
    pairs: np.ndarray
    chances: np.ndarray


@quick_entry
def _judge(logistic: Logistic, request: _Request, resource: int) -> None:
    meet(logistic, request.context)
    odds, variance = odds_of(logistic, resource, request.pairs, 0, True)
    request.chances[0] = sigmoid(odds)
    request.chances[1] = sigmoid(odds + _HIGH * math.sqrt(variance))


class ClickChances:
    """By type. A large catalogue has only one type, so there they are the arrival's own."""

    def __init__(self, campaign: Campaign):
        problem = campaign.problem
        assert problem.candidates is not None
        self._further, self._logistic = problem.further, None
        self._mean, self._high = problem.candidates.mean(axis=2), problem.candidates.max(axis=2)
        if problem.is_catalogue and problem.model is not None:
            self._logistic = Logistic.of(problem.model)
            pairs = np.zeros((1, problem.model.traits.of_pairs), np.float32)
            self._request = _Request(np.zeros(problem.context_size, np.float32), pairs, np.zeros(2))

    def of(self, arrival: Arrival, resource: int) -> Chances:
        expected, high = (
            self._mean.item(arrival.type, resource),
            self._high.item(arrival.type, resource),
        )
        if self._logistic is not None:
            request, listed = self._request, arrival.candidates
            request.context[:] = arrival.context
            if arrival.pairs is not None:
                request.pairs[0] = arrival.pairs[
                    resource if listed is None else listed.searchsorted(resource)
                ]
            _judge(self._logistic, request, resource)
            expected, high = request.chances.tolist()
        return Chances(expected, high)

    def further(self, arrival: Arrival, resource: int, chances: Chances) -> list[float]:
        """What the offer is expected to bring of each further outcome."""
        if not self._further.size:
            return []
        return at_rates(self._further[arrival.type, resource], np.array(chances.expected)).tolist()

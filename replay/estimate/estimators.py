"""The estimators. Each is a way to credit a row and to teach the policy from it.

A row has type j, logged resource a, click y and propensity p; the policy gives probabilities π,
and w = π_a / p. Resource i is credited with

==============  ==========================================================================
``dr``          π_i q_ji + 1[a = i] w (y − q_ji) (Dudík, Langford and Li, 2011)
``ips``         1[a = i] w y (Horvitz and Thompson, 1952)
``snips``       the same, over the mean of w (Swaminathan and Joachims, 2015)
``dm``          π_i q_ji
``switch-dr``   as ``dr`` where w ≤ threshold, else as ``dm`` (Wang, Agarwal and Dudík, 2017)
``rejection``   y, on rows kept with probability w · min p (Li, Chu, Langford and Wang, 2011)
==============  ==========================================================================

``rejection`` teaches from the rows it keeps. The rest teach a 0/1 click drawn from q on every
row, so that a learner learns as fast as it would live.
"""

import math
from dataclasses import dataclass

from replay.utils.errors import InputError
from replay.utils.specs import parse_spec

NAMES = ("dr", "ips", "snips", "dm", "switch-dr", "rejection")
_SWITCH_THRESHOLD = 100.0


@dataclass(frozen=True)
class Estimator:
    """Weights above ``threshold`` are not used, and those above ``clip`` count as ``clip``."""

    name: str
    threshold: float = math.inf
    clip: float = math.inf

    @classmethod
    def parse(cls, text: str, clip: float | None) -> "Estimator":
        name, parameters = parse_spec(text)
        if name not in NAMES:
            raise InputError(f"There is no estimator {name!r}. Choose from {', '.join(NAMES)}.")
        threshold = -1.0 if name == "dm" else math.inf
        if name == "switch-dr":
            threshold = _positive("threshold", parameters.pop("threshold", _SWITCH_THRESHOLD))
        if parameters:
            raise InputError(f"Estimator {name} has no parameter {next(iter(parameters))!r}.")
        if clip is not None and name in ("dm", "rejection"):
            raise InputError(f"Estimator {name} has no weights to clip. Leave out --clip.")
        return cls(name, threshold, math.inf if clip is None else _positive("--clip", clip))

    @property
    def uses_model(self) -> bool:
        return self.name in ("dr", "dm", "switch-dr")


def _positive(name: str, value: str | float) -> float:
    try:
        if 0 < float(value) < math.inf:
            return float(value)
    except ValueError:
        pass
    raise InputError(f"{name} is {value}. It must be a number above 0.")

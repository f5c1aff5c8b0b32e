from dataclasses import dataclass, field

import numpy as np

from ulwe.algorithm.unified import Unified
from ulwe.runtime.compiled import require, require_unit


@dataclass
class ULwE(Unified):
    """An optimistic LP while the forecast of arrivals holds, and after that prices that need none.

    Zhang, Qin and Chou (2024), with rules that work at real click rates. The last five parameters
    belong to the tracking rules.

    Args:
        resolves: How often per horizon the LP is solved again on what is left, at least.
        delta: The chance allowed for ruling out a true candidate. It sets the switch's margins too.
        rules: tracking (candidates move with the evidence) or paper (they are fixed).
        optimism: How many standard errors above its estimate a click rate is hoped to be.
        sharing: How far types and resources learn from each other, from 0 to 1.
        drift: By what share a click rate may wander over the horizon; 0 forgets nothing.
        overbook: How many standard deviations of its use are added to a limit when planning.
        by: rows gives each arrival its own rates, where features say more than types; or types.
    """

    resolves: int = Unified.resolves
    delta: float = Unified.delta
    rules: str = Unified.rules
    optimism: float = Unified.optimism
    sharing: float = Unified.sharing
    drift: float = Unified.drift
    overbook: float = Unified.overbook
    by: str = Unified.by

    def __post_init__(self) -> None:
        require_unit(self.by)
        require("resolves", self.resolves, 1)
        require("delta", self.delta, 1e-12, 1)
        require("sharing", self.sharing, 0, 1)
        for name in ("optimism", "drift", "overbook"):
            require(name, getattr(self, name), 0, 10)


@dataclass
class ULwEFromRates(ULwE):
    """ULwE that starts from another model's ``log_odds`` for each pair, and learns where they err.

    Nothing says how sure that model is, so it is more optimistic than on Θ.
    """

    optimism: float = 1.0
    log_odds: np.ndarray | None = field(default=None, repr=False)

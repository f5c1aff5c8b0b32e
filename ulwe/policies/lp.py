from dataclasses import dataclass

from ulwe.algorithm.unified import Unified
from ulwe.runtime.compiled import require


@dataclass
class LP(Unified):
    """ULwE's LP protocol alone: it never switches.

    Args:
        rules: As for ulwe: tracking, calibrated or paper.
        resolves: How often per horizon the LP is solved again on what is left, at least.
    """

    rules: str = Unified.rules
    resolves: int = Unified.resolves
    balances = False

    def __post_init__(self) -> None:
        require("resolves", self.resolves, 1)

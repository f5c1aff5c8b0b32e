from dataclasses import dataclass

from ulwe.algorithm import Unified
from ulwe.compiled import require


@dataclass
class LP(Unified):
    """ULwE's LP protocol alone: it never switches.

    Args:
        rules: calibrated (those of ulwe) or paper (those of ulwe-paper).
        resolves: How often per horizon the calibrated LP is solved again on what is left.
    """

    rules: str = "calibrated"
    resolves: int = 20
    balances = False

    def __post_init__(self) -> None:
        require("resolves", self.resolves, 1)

from dataclasses import dataclass

from ulwe.algorithm import Unified
from ulwe.compiled import require


@dataclass
class ULwE(Unified):
    """ULwE with thresholds that work at real click rates.

    Args:
        resolves: How often per horizon the LP is solved again on what is left.
        delta: The chance allowed for removing a true candidate. It sets the switch's margins too.
    """

    resolves: int = 20
    delta: float = 0.05

    def __post_init__(self) -> None:
        require("resolves", self.resolves, 1)
        require("delta", self.delta, 1e-12, 1)

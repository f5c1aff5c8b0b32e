from dataclasses import dataclass

from ulwe.algorithm.unified import Unified
from ulwe.runtime.compiled import require, require_unit


@dataclass
class LP(Unified):
    """ULwE's LP protocol alone: it never switches.

    Args:
        rules: As for ulwe: tracking or paper.
        resolves: How often per horizon the LP is solved again on what is left, at least.
        by: As for ulwe: rows or types.
    """

    rules: str = Unified.rules
    resolves: int = Unified.resolves
    by: str = Unified.by
    balances = False

    def __post_init__(self) -> None:
        require_unit(self.by)
        require("resolves", self.resolves, 1)

from dataclasses import dataclass

from ulwe.algorithm.unified import Unified
from ulwe.runtime.compiled import require_unit


@dataclass
class Adv(Unified):
    """ULwE's fallback alone, from the first arrival.

    Args:
        rules: As for ulwe. Under paper, the fallback is inventory balancing.
        by: As for ulwe: rows or types.
    """

    rules: str = Unified.rules
    by: str = Unified.by
    plans = False

    def __post_init__(self) -> None:
        require_unit(self.by)

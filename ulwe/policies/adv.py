from dataclasses import dataclass

from ulwe.algorithm.unified import Unified


@dataclass
class Adv(Unified):
    """ULwE's fallback alone, from the first arrival.

    Args:
        rules: As for ulwe. Under calibrated and paper, the fallback is inventory balancing.
    """

    rules: str = Unified.rules
    plans = False

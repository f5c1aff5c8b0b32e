from dataclasses import dataclass

from ulwe.algorithm import Unified


@dataclass
class Adv(Unified):
    """ULwE's inventory balancing alone, from the first arrival.

    Args:
        rules: calibrated (those of ulwe) or paper (those of ulwe-paper).
    """

    rules: str = "calibrated"
    plans = False

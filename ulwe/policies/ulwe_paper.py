from dataclasses import dataclass

from ulwe.algorithm.unified import Unified


@dataclass
class ULwEPaper(Unified):
    """ULwE with the removal rules, switch conditions and LP as the paper prints them."""

    rules = "paper"

"""The options of a fit, and their limits."""

from dataclasses import dataclass

from replay.utils import defaults
from replay.utils.errors import require_whole

MAX_TYPES = 256
MAX_CANDIDATES = 256
MAX_DEGREE = 4


@dataclass(frozen=True)
class FitOptions:
    degree: int = defaults.DEGREE
    candidates: int = defaults.CANDIDATES
    types: int | None = None

    def __post_init__(self) -> None:
        require_whole("--degree", self.degree, 1, MAX_DEGREE)
        require_whole("--candidates", self.candidates, 1, MAX_CANDIDATES)
        if self.types is not None:
            require_whole("--types", self.types, 1, MAX_TYPES)

"""The options of a fit."""

from typing import Annotated, Any, TypedDict

from replay.utils import defaults
from replay.utils.options import Option, Options, declared

MAX_TYPES = 256
MAX_CANDIDATES = 256
MAX_DEGREE = 4


class FitKeywords(TypedDict, total=False):
    degree: Annotated[int | None, Option(default=defaults.DEGREE, whole=(1, MAX_DEGREE))]
    """The degree of Θ's polynomial in the features, from 1 to 4."""
    candidates: Annotated[int | None, Option(default=16, whole=(1, MAX_CANDIDATES))]
    """How many click models Θ draws for each resource, up to 256."""
    types: Annotated[int | None, Option(whole=(1, MAX_TYPES))]
    """The most customer types, up to 256. By default, as many as the clicks support."""


class FitOptions(Options):
    keywords = FitKeywords

    def to_dict(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in declared(FitKeywords)}

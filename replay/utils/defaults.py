"""Defaults that the commands and the Python functions share."""

from typing import Final

WORKSPACE = ".replay"
HISTORY = 0.2
DEGREE = 2
CANDIDATES = 16
ESTIMATOR = "dr"
OUTCOME_MODEL: Final = "auto"
REPLICATES = 100

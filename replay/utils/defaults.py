"""Defaults that are read in more than one place."""

WORKSPACE = ".replay"
HISTORY = 0.2
DEGREE = 2

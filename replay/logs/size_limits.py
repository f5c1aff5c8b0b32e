"""Sizes past which input is refused before memory is spent on it."""

RESOURCES = 1_000_000
CANDIDATES = 1_000
COLUMNS = 2_000
LINE_LENGTH = 10_000_000
NESTING = 16
PAIRS = 1_000_000_000
SHEET_BYTES = 1_000_000_000
IMPRESSIONS = 500_000_000
USERS = 100_000_000
RENEWALS = 10_000_000
CAP_COUNTS = 2_000_000_000
#: Further outcomes, a logged cost included.
OUTCOMES = 10

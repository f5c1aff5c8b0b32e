"""The replay window as a tape, and the loop that takes a policy through it."""

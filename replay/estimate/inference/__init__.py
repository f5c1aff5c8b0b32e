"""From many runs of a policy to its intervals, and from those to verdicts."""

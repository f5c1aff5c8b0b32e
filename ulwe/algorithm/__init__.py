"""ULwE itself. Start with ``paper.py``: the other rules are departures from it."""

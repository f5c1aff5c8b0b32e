"""Learning the ``tree`` policy from the history window."""

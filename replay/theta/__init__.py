"""Θ: candidate click models fitted on the history window, and the customer types they imply."""

"""Intervals and verdicts. Arrays go in and numbers come out, and nothing here knows a log."""

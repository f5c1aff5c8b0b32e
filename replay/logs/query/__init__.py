"""Reshaping a log with SQL before it is loaded."""

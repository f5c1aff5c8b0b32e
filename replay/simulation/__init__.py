"""Worlds with known click rates: their logs, and policies run live in them."""

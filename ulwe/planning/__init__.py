"""Deciding under limits: what an offer is worth, the LP, plans, prices and inventory balancing."""

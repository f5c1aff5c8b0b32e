"""Which column plays which role, and how its values are read."""

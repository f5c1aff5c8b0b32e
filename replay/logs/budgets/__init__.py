"""What each resource earns and what limits it."""

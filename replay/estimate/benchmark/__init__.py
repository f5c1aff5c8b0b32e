"""What regret is measured against: the best allocation by type, and by features."""

"""From what the user typed or passed to policies that the engine can run."""

"""Loading a log into the workspace, and streaming it back."""

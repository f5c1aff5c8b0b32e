"""What could be shown at each row, and with what probability."""

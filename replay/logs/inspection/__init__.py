"""What ``replay check`` reports."""

"""What describes the offers: a table of items, and a row for each candidate."""

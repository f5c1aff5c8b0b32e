"""From paths or a table in memory to one DuckDB view of unparsed columns."""

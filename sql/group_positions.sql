-- For each value of a column, its rows and its first and last position.
SELECT {{column}} AS value, count(*), min(rowid), max(rowid)
FROM store.events
GROUP BY value

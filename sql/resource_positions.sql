-- Each resource's rows, and its first and last position.
SELECT resource, count(*), min(rowid), max(rowid)
FROM store.events
GROUP BY resource
ORDER BY resource

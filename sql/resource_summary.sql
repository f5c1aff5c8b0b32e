-- Each resource's rows, clicks and first and last position.
SELECT resource, count(*), sum(click), min(rowid), max(rowid)
FROM store.events
GROUP BY resource
ORDER BY resource

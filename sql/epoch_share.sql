-- The share of a numeric time column that looks like Unix time.
SELECT count(from_epoch(value)) / greatest(count(value), 1)
FROM (SELECT {{number}} AS value FROM {{view}} WHERE fault IS NULL)

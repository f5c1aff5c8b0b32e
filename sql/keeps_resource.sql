-- Among the impressions that repeat a key: how many there are, how many have another resource than
-- the key's earlier one, and how many would if each were drawn anew.
WITH shown AS (
    SELECT {{resource}} AS resource,
        lag({{resource}}) OVER (PARTITION BY {{id}} ORDER BY source_row) AS earlier
    FROM {{view}}
    WHERE fault IS NULL AND skipped IS NULL AND {{id}} IS NOT NULL
), shares AS (
    SELECT count(*) / sum(count(*)) OVER () AS share FROM shown WHERE earlier IS NULL GROUP BY resource
)
SELECT count(earlier), count(*) FILTER (resource <> earlier),
    count(earlier) * (SELECT 1 - sum(share * share) FROM shares)
FROM shown

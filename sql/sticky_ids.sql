-- Among the rows that repeat the value of a column, in about one value in `every`: how many there
-- are, how often the resource is repeated too, and how often the propensities say it would be.
SELECT count(*), avg((resource = earlier)::INTEGER), avg(propensity)
FROM (
    SELECT resource, propensity, lag(resource) OVER (PARTITION BY {{id}} ORDER BY source_row) AS earlier
    FROM valid
    WHERE {{id}} IS NOT NULL AND hash({{id}}) % {{every}} = 0
)
WHERE earlier IS NOT NULL

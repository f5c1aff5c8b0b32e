-- Each number that the log's resources spell in just one way, with zeros to spare, and that
-- spelling. Where a number has several, each stands for itself.
SELECT CASE WHEN count(*) OVER (PARTITION BY number) = 1 THEN number ELSE name END, name
FROM (
    SELECT name, number_name(name) AS number
    FROM (SELECT DISTINCT {{name}} AS name FROM {{view}} WHERE name IS NOT NULL)
)
QUALIFY name <> number
LIMIT {{most}}

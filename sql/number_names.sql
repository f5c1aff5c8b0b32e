-- Each number that the log's resources spell in just one way, and that spelling.
SELECT number_name(name) AS number, min(name)
FROM (SELECT DISTINCT {{name}} AS name FROM {{view}} WHERE name IS NOT NULL LIMIT {{most}})
GROUP BY number
HAVING count(*) = 1

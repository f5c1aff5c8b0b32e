-- When each resource was first and last logged.
SELECT resource, min(time), max(time)
FROM parsed
WHERE resource IS NOT NULL AND fault IS NULL AND skipped IS NULL
GROUP BY resource
LIMIT {{most}}

-- The rows that the format passes over, and those that are malformed: how many, and the first.
SELECT skipped IS NOT NULL AS passed_over, count(*), min(source_row)
FROM {{view}}
WHERE fault IS NOT NULL OR skipped IS NOT NULL
GROUP BY passed_over
ORDER BY passed_over DESC

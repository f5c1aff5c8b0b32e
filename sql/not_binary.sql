-- Finds a number other than 0 and 1 in a column, if there is one.
SELECT 1 FROM {{view}} WHERE fault IS NULL AND skipped IS NULL AND {{value}} NOT IN (0, 1) LIMIT 1

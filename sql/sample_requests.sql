-- All the candidates of about one request in `every`.
CREATE OR REPLACE TABLE sample AS FROM candidates WHERE hash(pattern) % {{every}} = 0
ORDER BY source_row

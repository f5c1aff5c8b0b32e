-- The rows that repeat an earlier row's id, among about one id in `every`, and one of those rows.
-- Sampling by id keeps all copies of an id together, in bounded memory.
SELECT coalesce(sum(copies - 1), 0), min(last_row)
FROM (
    SELECT count(*) AS copies, max(source_row) AS last_row
    FROM {{view}}
    WHERE {{id}} IS NOT NULL AND hash({{id}}) % {{every}} = 0
    GROUP BY {{id}}
    HAVING copies > 1
)

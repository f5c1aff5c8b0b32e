-- Joins a table of features to the log. Rows that repeat one another exactly count once.
CREATE TABLE by_key AS
SELECT {{their_key}} AS key, {{columns}}, min(source_row) AS their_row, count(*) AS copies
FROM raw_features
WHERE key IS NOT NULL
GROUP BY ALL;

CREATE TABLE raw AS
SELECT log.*, {{names}}, their_row IS NOT NULL AS matched
FROM {{view}} AS log
LEFT JOIN (FROM by_key QUALIFY their_row = min(their_row) OVER (PARTITION BY key)) ON {{our_key}} = key
ORDER BY source_row;

-- The exact repeats; the keys with different rows, and one such row; the log's rows without a match,
-- and the first of them.
SELECT * FROM (SELECT coalesce(sum(copies - 1), 0) FROM by_key),
    (SELECT count(*), min(later) FROM (
        SELECT max(their_row) AS later FROM by_key GROUP BY key HAVING count(*) > 1
    )),
    (SELECT count(*), min(source_row) FROM raw WHERE NOT matched AND fault IS NULL);

-- Counts of a feature's values in each block of time, on a fixed sample of rows. Numbers fall
-- in up to five bands of equal size, and all but the ten commonest categories are pooled.
WITH sampled AS (
    SELECT rowid * {{blocks}} // {{rows}} AS block, {{feature}} AS value
    FROM events
    WHERE hash(rowid) % {{every}} = 0
), levels AS (
    SELECT
        value,
        CASE
            WHEN value IS NULL THEN -1
            WHEN {{numeric}} AND count(*) OVER () > 10
                THEN floor(5 * (sum(count(*)) OVER (ORDER BY value) - 1) / sum(count(*)) OVER ())
            ELSE least(row_number() OVER (ORDER BY count(*) DESC, value), 11)
        END::INTEGER AS level
    FROM sampled
    GROUP BY value
)
SELECT block, level, count(*)
FROM sampled JOIN levels ON sampled.value IS NOT DISTINCT FROM levels.value
GROUP BY block, level

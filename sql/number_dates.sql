-- Which dates a column of numbers could be, by its first rows: the share that reads as 2024030100
-- does, whatever its hour; whether all are a spreadsheet's days from 1995 to 2050; whether all read
-- with a two-digit year; what follows the year if all have it after the day and month; an example.
-- The last two need enough different values to rule out Unix times that fit by chance.
WITH numbers AS (
    SELECT
        value,
        CASE WHEN value = trunc(value) THEN digits END AS digits,
        -- A number has lost the 0 that it started with.
        CASE WHEN value = trunc(value) THEN repeat('0', length(digits) % 2) || digits END AS padded,
        count(*) AS rows
    FROM (
        SELECT {{number}} AS value, {{digits}} AS digits FROM {{view}} WHERE fault IS NULL
        LIMIT 200000
    )
    WHERE value IS NOT NULL
    GROUP BY ALL
)
SELECT
    sum(rows) FILTER (
        length(digits) IN (8, 10, 12, 14, 17) AND from_compact(digits[:8]) IS NOT NULL
    ) / sum(rows),
    bool_and(value BETWEEN 34700 AND 54789),
    bool_and(length(digits) = 10 AND try_strptime(digits, '%y%m%d%H%M') IS NOT NULL)
        AND (min(value) > 2e9 OR (count(*) >= 20 AND count(DISTINCT digits[:8]) > 1)),
    CASE
        WHEN bool_and(coalesce(
            length(padded) IN (8, 10, 12, 14)
            AND year(try_strptime(rpad(padded, 14, '0'), ['%d%m%Y%H%M%S', '%m%d%Y%H%M%S']))
                BETWEEN 1990 AND 2100,
            false
        )) AND (max(length(padded)) = 8 OR count(DISTINCT padded[:10]) >= 3)
        THEN left('%H%M%S', max(length(padded)) - 8)
    END,
    min(digits)
FROM numbers
